"""`Guides`: a bounded sample of the front so far, from which every new point takes its bearings.

A guide's *place* is its vector of objectives, with the front's best values at 0 and its worst at 1.
All decisions are made from places, so the user's units do not matter. Until a feasible point turns
up, the guides are the points with the least violation.
"""

import functools
from typing import Any, Self

import numpy as np

from gfoi_jax.multiobjective.evaluations import VectorEvaluations, is_nondominated
from gfoi_jax.multiobjective.variables import Variables

# The front is thinned to this many points, which bounds the time that steering by it takes.
MAX_GUIDES = 1_024
# Of more new points on the front than this, only a sample has its gains worked out.
_MAX_JUDGED = 256
# A point that is a thousand times worse in one objective than it is better in another may be far
# from the true front, and still be hard to dominate. It does not count towards the scale.
_LEAST_TRADE_OFF = 1e-3
# Places beyond this add nothing to the hypervolume that is sought.
_REFERENCE = 1.1


class Guides:
    """It does not change. `merged` gives the next.

    Attributes:
        ideal: The least value of each objective.
        scale: The range of each objective over the front. Where that is 0 it is an earlier range,
            or +inf if the objective has never varied.
    """

    def __init__(
        self, front: VectorEvaluations, last_scale: np.ndarray, variables: Variables
    ) -> None:
        self.front, self.values, self._variables = front, front.values, variables
        self.size, self.ideal = front.size, front.values.min(axis=0)
        self.scale = _ranges(self.values, self.ideal, last_scale)
        places = self.places_of(self.values)
        is_proper = is_nondominated(places + _LEAST_TRADE_OFF * places.sum(axis=1, keepdims=True))
        if is_proper.sum() > len(self.scale):
            self.scale = _ranges(self.values[is_proper], self.ideal, self.scale)
        self.places = self.places_of(self.values)

    @classmethod
    def of(cls, first: VectorEvaluations, variables: Variables) -> Self:
        """From evaluations of which at least one is valid."""
        values = first.values[first.violations < np.inf]
        scale = _ranges(values, values.min(axis=0), np.full(values.shape[1], np.inf))
        return cls(first.take(first.best()), scale, variables)

    @functools.cached_property
    def vectors(self) -> np.ndarray:
        return self._variables.vectors(self.front.rows)

    def places_of(self, values: np.ndarray) -> np.ndarray:
        return np.clip(np.nan_to_num((values - self.ideal) / self.scale), -1e30, 1e30)

    def merged(
        self, new: VectorEvaluations, rng: np.random.Generator
    ) -> tuple["Guides", np.ndarray]:
        """The guides after these evaluations, and about how much each of them has gained."""
        every = VectorEvaluations.joined([self.front, new])
        best = every.best()
        newcomers, gains = best[best >= self.size] - self.size, np.zeros(new.size)
        if not len(newcomers) and (self.scale < np.inf).all():
            return self, gains
        stride = 1 + len(newcomers) // _MAX_JUDGED
        gains[newcomers[::stride]] = stride * self._gains(new.take(newcomers[::stride]))
        if len(best) > MAX_GUIDES:
            best = best[_thinned(self.places_of(every.values[best]), rng)]
        scale = self.scale
        if not (scale < np.inf).all():
            scale = np.where(scale < np.inf, scale, Guides.of(every, self._variables).scale)
        return Guides(every.take(best), scale, self._variables), gains

    def parents(self, count: int, rng: np.random.Generator, among: Any = True) -> np.ndarray:
        """The numbers of some guides, drawn by the volume of the gaps beside them."""
        ends = np.cumsum(self._gaps * among)
        return np.searchsorted(ends[:-1], ends[-1] * rng.random(count))

    def mates(self, parents: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For each parent a guide next to it. Past an end of the front, it is the parent itself."""
        return self._mates[parents, rng.integers(self._mates.shape[1], size=len(parents))]

    def near(self, parents: np.ndarray, reach: Any, rng: np.random.Generator) -> np.ndarray:
        """For each parent, one of about `reach` guides that are nearest to it."""
        if len(self.scale) == 2:
            order = np.argsort(self.values[:, 0])
            reach = np.minimum(reach, self.size)
            first = np.clip(np.argsort(order)[parents] - reach // 2, 0, self.size - reach)
            return order[(first + reach * rng.random(len(parents))).astype(int)]
        # Otherwise it is the end of a random walk from mate to mate.
        for move in range(1 + int(np.max(reach)) // 8):
            parents = np.where(move <= reach / 8, self.mates(parents, rng), parents)
        return parents

    def extent(self, centre: np.ndarray, units: np.ndarray) -> float:
        """How far from this vector the nearer guides lie, up to 1 of these units. A lone guide
        has a hundredth."""
        moves = np.nan_to_num((self.vectors - centre) / units)
        return min(float(np.quantile(np.sqrt((moves**2).mean(axis=1)), 0.3)), 1) or 0.01

    def _gains(self, newcomers: VectorEvaluations) -> np.ndarray:
        """The hypervolume that each adds: how far it lies ahead of the nearest guides, times the
        area that they leave to it. Before any is feasible, the share of violation that it saves."""
        if (violation := self.front.violations[0]) > 0:
            return 1 - newcomers.violations / violation
        places, count = self.places_of(newcomers.values), len(self.scale)
        distances, near = self._nearest(places, 2 * count)
        leads = (self.places[near] - places[:, None]).max(axis=2).min(axis=1)
        leads = np.clip(np.minimum(leads, (_REFERENCE - places).min(axis=1)), 0, 1)
        return leads * np.clip(distances[:, :2].max(axis=1), leads, 1) ** (count - 1)

    def _nearest(self, places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        return self._tree.query(places, range(1, min(count, self.size) + 1))

    @functools.cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.places, balanced_tree=False)

    @functools.cached_property
    def _mates(self) -> np.ndarray:
        """Two objectives put the guides in a line, whose neighbours also span the widest gaps."""
        if len(self.scale) > 2:
            return self._nearest(self.places, 2 * len(self.scale) + 1)[1][:, self.size > 1 :]
        order = np.argsort(self.values[:, 0])
        padded = np.concatenate([order[:1], order, order[-1:]])
        return np.column_stack([padded[:-2], padded[2:]])[np.argsort(order)]

    @functools.cached_property
    def _gaps(self) -> np.ndarray:
        """For each guide, the volume of the gaps beside it. An end also has the room beyond it."""
        count, sides = len(self.scale), self.places[self._mates] - self.places[:, None]
        if count == 2:
            gaps = np.sqrt(abs(sides).prod(axis=2)).sum(axis=1)
            gaps[self.values.argmin(axis=0)] += 2 * gaps.mean()
        elif count == 3:
            import moocore

            within = np.minimum(self.places, 0.99 * _REFERENCE)
            gaps = np.cbrt(abs(moocore.hv_contributions(within, ref=[_REFERENCE] * 3)))
        else:  # Exact contributions to the hypervolume would take seconds.
            gaps = sides.max(axis=2).mean(axis=1)
        gaps = np.minimum(gaps, 1) * np.where((self.places > _REFERENCE).any(axis=1), 0.1, 1)
        return gaps**count + 1e-300


def _ranges(values: np.ndarray, ideal: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    ranges = values.max(axis=0) - ideal
    return np.where(ranges > 0, ranges, otherwise)


def _thinned(places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The numbers of the ends, and of the foremost place in each cell of a grid over the front."""
    count, order = places.shape[1] - 1, np.argsort(places.sum(axis=1))
    across = (places - places.mean(axis=1, keepdims=True))[order, 1:]
    num_cells, wanted = 4 * MAX_GUIDES ** (1 / count), 0.8 * MAX_GUIDES
    while True:
        cells = np.floor(across * num_cells + rng.random(count)) @ 4_099.0 ** np.arange(count)
        if len(first := np.unique(cells, return_index=True)[1]) <= wanted:
            return np.union1d(order[first], places.argmin(axis=0))
        num_cells *= 0.95 * (wanted / len(first)) ** (1 / count)
