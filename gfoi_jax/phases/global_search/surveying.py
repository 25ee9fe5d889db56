"""What a search with a global phase does besides: it keeps a survey of its evaluations.

Each function leaves a search of local scope as it is, so that such a search can be traced.
"""

from typing import NamedTuple

import jax
import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.models import acquisition
from gfoi_jax.phases.global_search.cube import Cube
from gfoi_jax.phases.state import BayesianState, Scope, SearchState, Setup
from gfoi_jax.trials.evaluation import Evaluations
from gfoi_jax.trials.survey import SPACING, Survey, distances

# After an evolution, the trust region gets this many starts for each sample of the next evolution.
# A descent that finds no new minimum uses up several starts.
_STARTS_PER_SAMPLE = 2


class Surroundings(NamedTuple):
    """Evaluations about a start, as vectors of `Axes`, and the scales at which they surround it."""

    x: np.ndarray
    outputs: np.ndarray
    scales: np.ndarray


def cube_of(setup: Setup, state: SearchState) -> Cube:
    return Cube(setup.stepper.family, state.step.params)


def can_descend(setup: Setup, state: SearchState) -> bool:
    """Whether the trust region may start again."""
    has_starts = state.starts_left is not None and state.starts_left > 0
    return bool(has_starts) and not setup.stepper.noisy


def with_first_survey(setup: Setup, state: SearchState) -> SearchState:
    if setup.scope == Scope.LOCAL:
        return state
    size = cube_of(setup, state).size
    state = state._replace(survey=Survey.empty(size))
    if setup.scope == Scope.MULTISTART:
        return state
    start = jax.device_get(setup.stepper.family.mode(state.step.params))
    if state.scales is not None:
        (start,) = arrays.rows(setup.axes(state).points(state.scales.start[None], start))
    zero = np.int64(0)
    beliefs = BayesianState(start, acquisition.first_logs(size), zero, zero)
    return state._replace(beliefs=beliefs)


def with_last_survey(setup: Setup, new: SearchState, last: SearchState) -> SearchState:
    """A later round takes over the survey, with a note of where the `last` round ended."""
    if (survey := last.survey) is None:
        return new
    if last.archive.best.value < np.inf:
        survey = survey.with_visit(
            cube_of(setup, last).vectors(arrays.stacked([last.archive.best.x]))[0]
        )
    if new.starts_left is not None and last.step.count > 0:
        # Either kind of round may be the one that suits the loss, so descents get their turn again.
        new = new._replace(
            starts_left=np.int32(_STARTS_PER_SAMPLE * setup.stepper.batch_size(new.step))
        )
    return new._replace(survey=survey, beliefs=last.beliefs)


def with_surveyed(setup: Setup, state: SearchState, evaluations: Evaluations) -> SearchState:
    if state.survey is None:
        return state
    rows = cube_of(setup, state).vectors(evaluations.x), np.asarray(evaluations.banded_table())
    return state._replace(survey=state.survey.including(*rows, bool(setup.stepper.noisy)))


def surroundings(setup: Setup, state: SearchState, x: np.ndarray) -> Surroundings | None:
    """For a descent from the vector `x`, the survey's points that are no better than it.

    It is None if those are too few, or if the descent needs outputs that the survey does not keep.
    """
    if state.survey is None or not state.has_only_inequalities or state.survey.size <= 2 * len(x):
        return None
    (lower, upper), (known, outputs) = setup.axes(state).limits, state.survey.rows
    ranges = upper - lower
    (gaps,) = distances((x - lower)[None] / np.where(ranges > 0, ranges, 1), known)
    if gaps[own := gaps.argmin()] > SPACING or len(known) - own <= 2 * len(x):
        return None
    radius = np.sort(gaps)[len(x) + 1]
    scales = np.minimum(max(radius, SPACING) * ranges, setup.axes(state).widest)
    return Surroundings(lower + known[own + 1 :] * ranges, outputs[own + 1 :], scales)
