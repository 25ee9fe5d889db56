"""The distinct minima that a run's restarts and rounds have reached.

Each restart leaves at most one *ending* in each round: the point at which its search came to rest,
or the answer that its verification confirmed. A search that was cut short or given up leaves none.
Two endings are the same minimum if, in every coordinate, they lie within the radius of either.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.arrays import library, row_of
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.axes import Axes
from gfoi_jax.phases.state import SearchState, Setup, Verified
from gfoi_jax.phases.status import Status, is_settled
from gfoi_jax.run.result import Minima

# A radius is this many of the search's last standard deviations, which tolerances and plateaus
# leave wide. But a search can also collapse on a lucky rounding error, far narrower than its own
# error is. So the radius is at least this share of the coordinate's first scale.
_NUM_STDS, _SHARE_OF_SCALE = 8, 1 / 32
# Two values are the same within this share of their size, or of the gain from the start.
_SAME_VALUE = 1e-5
# Endings are first told apart by at most this many coordinates, each of which takes a sort.
_MAX_SORTS = 32


class Ending(NamedTuple):
    """A point `x` with its `value`. `radius` is a vector of `Axes`, and is 0 for an integer."""

    x: PyTree
    value: Any
    radius: Any
    is_verified: Any


class News(NamedTuple):
    """What a phase has shown of a restart's ending in this round.

    With neither flag set it has shown nothing new, and the restart keeps any ending that it has.

    Attributes:
        is_found: Whether `ending` takes the place of that one.
        is_refuted: Whether the restart is left with none.
    """

    ending: Ending
    is_found: Any
    is_refuted: Any

    @classmethod
    def after_phase(cls, setup: Setup, state: SearchState) -> Self:
        """For a search whose answers are verified, in NumPy or in JAX."""
        verified, best, termination = state.verified, state.archive.best, state.termination
        assert verified is not None
        assert state.scales is not None
        axes, first = setup.axes(state), state.scales.first
        xp, least = library(first), _SHARE_OF_SCALE * first
        radius = xp.maximum(_NUM_STDS * axes.stds, least)
        # On level ground a search may have spread far beyond its best point's well.
        is_stalled = termination.status == Status.STALLED
        radius = xp.where(is_stalled, xp.minimum(radius, first), radius)
        # The run that verified the answer was widened on purpose, so its width says nothing.
        has_verdict = (verified.num_runs > 0) & (best.value >= verified.value)
        radius = xp.where(axes.is_integer, 0, xp.where(has_verdict, least, radius))

        # A search that was given up while it still gained has not come to rest.
        is_idle = state.step.count - termination.last_gain > setup.criteria.patience
        is_at_rest = is_settled(termination.status)
        is_at_rest &= ~is_stalled | is_idle | termination.is_on_plateau
        # It may also have come to rest somewhere else than at its best point.
        is_there = (abs(axes.ravel(best.x) - axes.ravel(state.step.mean)) <= radius).all()
        is_confirmed = is_settled(verified.status)
        is_rejected = ~is_confirmed & (verified.status != Status.RUNNING)
        # A slow search has crawled on from any point at which it had seemed to rest.
        is_slow = termination.status == Status.SLOW
        is_feasible = best.violation == 0
        return cls(
            Ending(best.x, best.value, radius, has_verdict),
            is_found=is_feasible & xp.where(has_verdict, is_confirmed, is_at_rest & is_there),
            is_refuted=is_feasible & xp.where(has_verdict, is_rejected, is_slow),
        )


class Endings(NamedTuple):
    """A run's endings, in the order of their rounds and restarts. It has at least one.

    Attributes:
        places: A row for each ending, with the numbers of its round and its restart.
        each: The endings, stacked.
    """

    places: np.ndarray
    each: Ending

    def in_order(self) -> "Endings":
        return row_of(self, np.lexsort(self.places.T[::-1]))


def updated(old: Endings | None, round: int, restarts: Sequence[int], news: News) -> Endings | None:
    """The endings after the stacked news of these restarts, whose numbers must ascend."""
    if not (news.is_found | news.is_refuted).any():
        return old
    numbers = np.array(restarts, np.int64)
    new = Endings(np.stack([np.full_like(numbers, round), numbers], axis=1), news.ending)
    if old is None:
        return row_of(new, news.is_found) if news.is_found.any() else None
    # For each old ending, the row of its restart's news, if it has any.
    rows = np.searchsorted(numbers, old.places[:, 1]).clip(max=len(numbers) - 1)
    has_news = (old.places == new.places[rows]).all(axis=1)
    # A verified ending keeps the radius with which its search first came to rest.
    keeps_radius, radius = has_news & new.each.is_verified[rows], new.each.radius.copy()
    radius[rows[keeps_radius]] = old.each.radius[keeps_radius]
    new = new._replace(each=new.each._replace(radius=radius))
    is_outdated = has_news & (news.is_found | news.is_refuted)[rows]
    parts = row_of(old, ~is_outdated), row_of(new, news.is_found)
    both = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    return both.in_order() if len(both.places) else None


def not_refuted(endings: Ending, verified: Verified, start_value: Any) -> Ending:
    """If verification has rejected the answer, leave out the other endings of the same value.

    They lie on the same asymptote, or in the same blur of the floats.
    """
    if verified.status == Status.RUNNING or is_settled(verified.status):
        return endings
    gain = start_value - verified.value if start_value < np.inf else 0
    greatest = verified.value + _SAME_VALUE * max(np.abs(verified.value), gain)
    return row_of(endings, endings.is_verified | (endings.value > greatest))


def of_answer(x: PyTree, value: Any, is_verified: bool, is_minimum: bool) -> Minima:
    """The answer as the only minimum, or no minimum at all."""
    one = Minima(
        arrays.stacked([x]), np.array([value], float), np.ones(1, int), np.array([is_verified])
    )
    return row_of(one, slice(int(is_minimum)))


def distinct(endings: Ending, axes: Axes) -> Minima:
    """Each minimum once, as the best of its stacked endings. `axes` views their points."""
    endings = row_of(endings, np.lexsort((~endings.is_verified, endings.value)))
    size = len(endings.value)
    leaders = _leaders(endings, axes) if size > 1 else np.arange(size)
    counts = np.bincount(leaders, minlength=size)
    is_verified = np.bincount(leaders[endings.is_verified], minlength=size) > 0
    return row_of(Minima(endings.x, endings.value.astype(float), counts, is_verified), counts > 0)


def _leaders(endings: Ending, axes: Axes) -> np.ndarray:
    """For each ending, the number of the first one of its minimum.

    The first that is left takes all those near it. That goes on in every cluster at once.
    """
    vectors, radii = axes.vectors(endings.x), endings.radius
    leaders = np.arange(len(vectors))
    left, clusters = _clusters(vectors, radii, _choices(endings.x, vectors, axes))
    while len(left):
        _, starts, own = np.unique(clusters, return_index=True, return_inverse=True)
        first = left[starts][own]
        is_near = abs(vectors[left] - vectors[first]) <= np.maximum(radii[left], radii[first])
        is_same = is_near.all(axis=1) | (left == first)
        leaders[left[is_same]] = first[is_same]
        left, clusters = left[~is_same], clusters[~is_same]
    return leaders


def _choices(x: PyTree, vectors: np.ndarray, axes: Axes) -> np.ndarray:
    """A number for each of the stacked points, which is the same if their bits and choices are."""
    # `Axes.points` repeats the leaves that are no axes' along a new first axis, which shows them.
    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(axes.points(vectors[:1], x)), strict=True)
    rests = [leaf for leaf, made in pairs if made.ndim > leaf.ndim and leaf.size]
    if not rests:
        return np.zeros(len(vectors), int)
    table = np.hstack([np.ascontiguousarray(a.reshape(len(a), -1)).view(np.uint8) for a in rests])
    return np.unique(table.view(f"V{table.shape[1]}").ravel(), return_inverse=True)[1]


def _clusters(
    vectors: np.ndarray, radii: np.ndarray, clusters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Split numbered clusters wherever a coordinate has a gap that no radius reaches into.

    The result is the rows that are not then alone, with the numbers of their clusters.
    """
    rows = np.arange(len(vectors))
    for axis in range(min(vectors.shape[1], _MAX_SORTS)):
        # The margin covers the rounding of a distance.
        centres, reach = vectors[rows, axis].astype(float), 1.001 * radii[rows, axis].astype(float)
        # An end that is NaN, as from an infinite centre and radius, reaches everywhere.
        ends = np.append(np.fmax(centres - reach, -np.inf), np.fmin(centres + reach, np.inf))
        # Go through the intervals' ends in order. A cluster is over when none of them is open.
        order = np.lexsort((ends, np.tile(clusters, 2)))
        opens = order < len(rows)
        is_over = np.where(opens, 1, -1).cumsum() == 0
        clusters = np.empty(len(rows), int)
        clusters[order[opens]] = is_over.cumsum()[opens]
        is_shared = np.bincount(clusters)[clusters] > 1
        rows, clusters = rows[is_shared], clusters[is_shared]
        if not len(rows):
            break
    return rows, clusters
