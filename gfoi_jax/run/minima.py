"""The distinct minima that a run's restarts and rounds have reached.

Each restart leaves at most one *ending* in each round: the point at which its search came to rest,
or the answer that its verification confirmed. A search that was cut short or given up leaves none.
Two endings are the same minimum if, in every coordinate, they lie within the radius of either.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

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


class Ending(NamedTuple):
    """A point `x` with its `value`. `radius` is a vector of `Axes`, and is 0 for an integer."""

    x: PyTree
    value: Any
    radius: Any
    is_verified: Any

    @classmethod
    def after_phase(cls, setup: Setup, search: SearchState, old: Self | None) -> Self | None:
        """A restart's ending in this round, now that it has finished a phase.

        The result is `old` if the phase has shown nothing new, and None if it has refuted `old`.
        """
        verified, best = search.verified, search.archive.best
        if verified is None or search.scales is None or best.violation != 0:
            return old
        axes, least = setup.axes(search), _SHARE_OF_SCALE * search.scales.first
        radius = np.where(axes.is_integer, 0, np.maximum(_NUM_STDS * axes.stds, least))
        has_verdict = verified.num_runs and best.value >= verified.value
        if has_verdict:
            # The run that verified the answer was widened on purpose, so its width says nothing.
            radius = np.where(axes.is_integer, 0, least) if old is None else old.radius
            is_pending = verified.status == Status.RUNNING
            confirmed = cls(best.x, best.value, radius, np.True_)
            return old if is_pending else confirmed if is_settled(verified.status) else None
        termination = search.termination
        if termination.status == Status.SLOW:
            return None  # It crawled on from any point at which it had seemed to rest.
        if termination.status == Status.STALLED:
            # A search that was given up while it still gained has not come to rest.
            is_idle = search.step.count - termination.last_gain > setup.criteria.patience
            if not (is_idle or termination.is_on_plateau):
                return old
            # On level ground it may have spread far beyond its best point's well.
            radius = np.minimum(radius, search.scales.first)
        # It may also have come to rest somewhere else than at its best point.
        is_there = (abs(axes.ravel(best.x) - axes.ravel(search.step.mean)) <= radius).all()
        is_at_minimum = is_there and is_settled(termination.status)
        return cls(best.x, best.value, radius, np.False_) if is_at_minimum else old


def not_refuted(endings: Iterable[Ending], verified: Verified, start_value: Any) -> list[Ending]:
    """If verification has rejected the answer, leave out the other endings of the same value.

    They lie on the same asymptote, or in the same blur of the floats.
    """
    if verified.status == Status.RUNNING or is_settled(verified.status):
        return list(endings)
    gain = start_value - verified.value if start_value < np.inf else 0
    greatest = verified.value + _SAME_VALUE * max(abs(verified.value), gain)
    return [ending for ending in endings if ending.is_verified or ending.value > greatest]


def distinct(endings: Iterable[Ending], axes: Axes | None, like: PyTree) -> Minima:
    """Each minimum once, as the best of its endings. `like` is a point, and `axes` views it.

    `axes` may be None if there is at most one ending.
    """
    ordered = sorted(endings, key=lambda ending: (ending.value, not ending.is_verified))
    groups = [[0]] * len(ordered) if axes is None or len(ordered) < 2 else _groups(ordered, axes)
    firsts = [ordered[group[0]] for group in groups]

    def stacked(leaf: Any, *rows: Any) -> np.ndarray:
        return np.array(rows, leaf.dtype).reshape(len(rows), *leaf.shape)

    return Minima(
        x=jax.tree.map(stacked, like, *(ending.x for ending in firsts)),
        fun=np.array([ending.value for ending in firsts], float),
        count=np.array([len(group) for group in groups], int),
        verified=np.array([any(ordered[n].is_verified for n in group) for group in groups], bool),
    )


def _groups(endings: list[Ending], axes: Axes) -> list[np.ndarray]:
    """The numbers of each minimum's endings. The first that is left takes all those near it."""
    vectors = np.array([axes.ravel(ending.x) for ending in endings])
    radii = np.array([ending.radius for ending in endings])
    # With its adaptive coordinates made alike, what is left of a point is its bits and choices.
    rests = (jax.tree.leaves(axes.points(vectors[:1], ending.x)) for ending in endings)
    choices = np.array([hash(b"".join(leaf.tobytes() for leaf in rest)) for rest in rests])
    groups, left = [], np.arange(len(endings))
    while len(left):
        is_near = abs(vectors[left] - vectors[left[0]]) <= np.maximum(radii[left], radii[left[0]])
        is_same = is_near.all(axis=1) & (choices[left] == choices[left[0]])
        is_same[0] = True
        groups.append(left[is_same])
        left = left[~is_same]
    return groups
