"""What a search with a global phase does besides: it keeps a survey, and passes the turn on.

Each function leaves a search of local scope as it is, so that such a search can be traced.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.models import acquisition
from gfoi_jax.phases.global_search.cube import Cube
from gfoi_jax.phases.state import Beliefs, Scope, SearchState, Setup, Turn
from gfoi_jax.trials.archive import as_table
from gfoi_jax.trials.evaluation import Outputs
from gfoi_jax.trials.survey import SPACING, Survey, distances

# After an evolution, the trust region gets this many starts for each sample of the next evolution.
# A descent that finds no new minimum uses up several starts.
_STARTS_PER_SAMPLE = 2


class Surroundings(NamedTuple):
    """Evaluations about a start, as vectors of `Axes`, and the scales at which they surround it."""

    x: np.ndarray
    outputs: np.ndarray
    scales: np.ndarray


def cube_of(setup: Setup, search: SearchState) -> Cube:
    return Cube(setup.stepper.family, search.step.params)


def can_descend(setup: Setup, search: SearchState) -> bool:
    """Whether the trust region may take another turn."""
    has_starts = search.starts_left is not None and search.starts_left > 0
    return has_starts and not setup.stepper.noisy


def is_plain(search: SearchState) -> bool:
    """Whether there are no residuals and no equalities, neither of which the survey keeps."""
    return search.archive.best.residuals is None and not search.num_equalities


def with_first_turn(setup: Setup, search: SearchState) -> SearchState:
    """The first round opens with the Bayesian search, or else as if there were no survey."""
    if setup.scope == Scope.LOCAL:
        return search
    size = cube_of(setup, search).size
    search = search._replace(survey=Survey.empty(size))
    if setup.scope == Scope.MULTISTART:
        turn = Turn.EVOLUTION if search.starts_left is None else Turn.DESCENT
        return search._replace(turn=np.int32(turn))
    start = jax.device_get(setup.stepper.family.mode(search.step.params))
    if search.scales is not None:
        (start,) = arrays.rows(setup.axes(search).points(search.scales.start[None], start))
    zero = np.int64(0)
    beliefs = Beliefs(start, acquisition.first_logs(size), zero, zero)
    return search._replace(turn=np.int32(Turn.SURVEY), beliefs=beliefs)


def with_next_turn(setup: Setup, new: SearchState, last: SearchState) -> SearchState:
    """A later round opens with the global phase, which knows where the `last` round ended."""
    if (survey := last.survey) is None:
        return new
    if last.archive.best.value < np.inf:
        survey = survey.with_visit(
            cube_of(setup, last).vectors(arrays.stacked([last.archive.best.x]))[0]
        )
    if new.starts_left is not None and last.may_evolve:
        # Either kind of round may be the one that suits the loss, so descents get their turn again.
        new = new._replace(
            starts_left=np.int32(_STARTS_PER_SAMPLE * setup.stepper.batch_size(new.step))
        )
    return new._replace(survey=survey, turn=np.int32(Turn.SURVEY), beliefs=last.beliefs)


def after_failed_descent(search: SearchState, starts_left: Any) -> SearchState:
    """On a small budget the Bayesian search goes on, and may try these further descents."""
    if search.beliefs is not None and is_plain(search):
        return search._replace(turn=np.int32(Turn.SURVEY), starts_left=starts_left)
    return search if search.turn is None else search._replace(turn=np.int32(Turn.EVOLUTION))


def with_surveyed(setup: Setup, search: SearchState, x: PyTree, outputs: Outputs) -> SearchState:
    if search.survey is None:
        return search
    rows = cube_of(setup, search).vectors(x), as_table(outputs)
    return search._replace(survey=search.survey.including(*rows, bool(setup.stepper.noisy)))


def surroundings(setup: Setup, search: SearchState, x: np.ndarray) -> Surroundings | None:
    """For a descent from the vector `x`, the survey's points that are no better than it.

    It is None if those are too few, or if the descent needs outputs that the survey does not keep.
    """
    if search.survey is None or not is_plain(search) or search.survey.size <= 2 * len(x):
        return None
    (lower, upper), (known, outputs) = setup.axes(search).limits, search.survey.rows
    ranges = upper - lower
    (gaps,) = distances((x - lower)[None] / np.where(ranges > 0, ranges, 1), known)
    if gaps[own := gaps.argmin()] > SPACING or len(known) - own <= 2 * len(x):
        return None
    radius = np.sort(gaps)[len(x) + 1]
    scales = np.minimum(max(radius, SPACING) * ranges, setup.axes(search).widest)
    return Surroundings(lower + known[own + 1 :] * ranges, outputs[own + 1 :], scales)
