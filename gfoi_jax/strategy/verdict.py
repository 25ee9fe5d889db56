"""The verdict on an answer: its status, and whether it is a success. It works in NumPy and JAX."""

from typing import Any

import numpy as np

from gfoi_jax.core.arrays import Array, Count, Flag, Real, library
from gfoi_jax.phases.regression.evidence import CLEARLY
from gfoi_jax.phases.state import SearchState, Setup, Verified
from gfoi_jax.phases.status import Status, first_case, is_decisive, is_settled
from gfoi_jax.strategy.noise import MeanEstimate


def status_of(
    setup: Setup,
    value: Array,
    violation: Array,
    ending: Any,
    is_flat: Flag,
    verified: Verified | None,
    stderr: Real,
) -> Array:
    """The number of the `Status` that an answer gets.

    Args:
        value: The answer's value, with its `violation`.
        ending: The status of the search that found it, which is RUNNING if the budget ended it.
        is_flat: Whether all the values that the search saw were equal.
        verified: How far verification has got, or None if this search has no verification.
        stderr: The standard error of `value`, which must be clearly under the target to meet it.
    """
    if verified is not None:
        # A search that has settled on an answer has not ended until that answer is verified.
        xp = library(value, ending)
        unverified = xp.where(is_settled(ending), Status.RUNNING, ending)
        is_covered = (value >= verified.value) & ~is_decisive(ending)
        ending = xp.where(is_covered, verified.status, unverified)
    cases = [
        (value == np.inf, Status.NO_VALID_VALUE),
        (~(violation <= 0), Status.INFEASIBLE),
        (is_decisive(ending), ending),
        (value + CLEARLY * stderr <= setup.target, Status.TARGET),
        (ending != Status.RUNNING, ending),
        (is_flat, Status.FLAT),
    ]
    return first_case(cases, Status.BUDGET)


def noisy_ending(setup: Setup, state: SearchState, estimate: MeanEstimate | None) -> Array:
    """The ending of a noisy search, which is RUNNING if the budget cut it short of a verdict.

    The regression must have found a minimum, and the final draws in `estimate` must not be clearly
    worse than the start.
    """
    ending, evidence, scales = setup.status(state), state.evidence, state.scales
    if evidence is None or scales is None:
        return ending
    xp, is_sound = library(ending), np.False_
    if estimate is not None:
        error = xp.hypot(estimate.stderr, scales.baseline.stderr(estimate.deviation))
        is_sound = (estimate.value <= scales.baseline.value + CLEARLY * error) & (error < np.inf)
    has_ended = evidence.has_ended(setup.has_noisy_budget)
    cases = [
        (~is_settled(ending), ending),
        (
            evidence.status == Status.CONVERGED,
            xp.where(is_sound, Status.CONVERGED, Status.UNCONFIRMED),
        ),
        (has_ended | (evidence.status == Status.FLAT), evidence.status),
    ]
    return first_case(cases, Status.RUNNING)


def is_success(setup: Setup, status: Count, has_ended_before: bool = False) -> Flag:
    """A search that was meant to end by itself has failed if the budget cut it short.

    `has_ended_before` says that an earlier round of a search with no verification did end.
    """
    is_complete = (status == Status.BUDGET) & (setup.criteria.ends_by_budget or has_ended_before)
    has_ended = is_settled(status) | is_complete
    return (status == Status.TARGET) | (has_ended & (setup.target == -np.inf))
