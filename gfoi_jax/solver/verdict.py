"""Judge an answer: its status, and whether it is a success. It works in NumPy and in JAX."""

from typing import Any, NamedTuple

import jax
import numpy as np

from gfoi_jax.core.arrays import library
from gfoi_jax.core.checks import is_traced
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.solver.status import Status
from gfoi_jax.solver.stopping import Rules, is_decisive, is_settled
from gfoi_jax.step.objective import Evaluate, Outputs


class Evidence(NamedTuple):
    """What is known of an answer.

    Attributes:
        ending: The status with which the rules ended its search, which is RUNNING if they did not.
        is_flat: Whether all the values that were seen are equal.
        assured: Values from this one up have been checked, or None if the search has no check.
        verdict: The status that the check gave them.
    """

    value: Any
    violation: Any
    ending: Any
    is_flat: Any
    assured: Any = None
    verdict: Any = None


def status_of(evidence: Evidence, rules: Rules) -> Any:
    """The number of a `Status`."""
    value, violation, ending, is_flat, assured, verdict = evidence
    xp = library(evidence, rules)
    if assured is not None:
        unchecked = xp.where(is_settled(ending), Status.RUNNING, ending)
        ending = xp.where((value >= assured) & ~is_decisive(ending), verdict, unchecked)
    cases = [
        (value == np.inf, Status.NO_VALID_VALUE),
        (xp.logical_not(violation <= 0), Status.INFEASIBLE),
        (is_decisive(ending), ending),
        (value <= rules.target, Status.TARGET),
        (ending != Status.RUNNING, ending),
        (is_flat, Status.FLAT),
    ]
    status = np.int32(Status.BUDGET)
    for holds, outcome in reversed(cases):
        status = xp.where(holds, xp.asarray(outcome, np.int32), status)
    return status


def is_success(status: Any, rules: Rules, has_ended_before: bool = False) -> Any:
    """A search that was meant to end by itself has failed if the budget cut it short, unless an
    earlier round did end."""
    is_complete = (status == Status.BUDGET) & (rules.persists or has_ended_before)
    has_ended = is_settled(status) | is_complete
    return (status == Status.TARGET) | (has_ended & (rules.target == -np.inf))


def draws(objective: Evaluate, x: PyTree, noise_keys: jax.Array) -> Outputs:
    """A stack of points under each key: shaped keys × points."""
    return jax.lax.map(lambda key: objective(x, key), noise_keys)


def averaged(drawn: Outputs) -> tuple[Any, Any]:
    """Each point's mean over its valid `draws`, or +inf if it has none, and its violation."""
    drawn = drawn if is_traced(drawn) else jax.device_get(drawn)
    xp = library(drawn)
    values = xp.asarray(drawn.values, float)
    counts = xp.sum(values < np.inf, axis=0)
    total = xp.sum(values, axis=0, where=values < np.inf)
    means = xp.where(counts, total / xp.maximum(counts, 1), np.inf)
    if drawn.constraints is None:
        return means, xp.zeros_like(means)
    return means, xp.max(xp.asarray(drawn.constraints)[0], axis=-1, initial=0)
