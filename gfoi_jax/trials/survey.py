"""`Survey`: the evaluations of all rounds, thinned to map the whole box. It is NumPy alone.

A point's *isolation* is its distance from the nearest better point (Preuss, 2010). It is small on a
slope or in a cluster, and large at the best point of each basin. So it says both which points to
forget first, and where a search is most likely to find a new minimum.
"""

from typing import NamedTuple, Self

import numpy as np

from gfoi_jax.trials.evaluation import ranking

# A Gaussian process's time grows as the cube of the points.
CAPACITY = 256
# When it is full, this many points stay, so that it is thinned only now and then.
_KEPT = 224
# Of two points that are nearer than this in the unit cube, only the better one is kept.
SPACING = 1e-3
# This share of the points, which have the least room about them, cannot be a round's start.
_CROWDED = 0.75


class Survey(NamedTuple):
    """Its arrays have a fixed size, as a checkpoint needs. The first `size` rows are in use.

    Attributes:
        x: The points, in the unit cube.
        outputs: Each point's value and then its constraints. They are +inf if it is not valid.
        visits: The points at which the latest rounds began or ended, and then +inf.
    """

    x: np.ndarray
    outputs: np.ndarray
    size: np.ndarray
    visits: np.ndarray

    @classmethod
    def empty(cls, num_variables: int) -> Self:
        x, outputs = np.zeros((CAPACITY, num_variables)), np.zeros((CAPACITY, 1))
        return cls(x, outputs, np.zeros((), int), x + np.inf)

    @property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and the outputs that are in use, best first."""
        return self.x[: self.size], self.outputs[: self.size]

    def widened(self, num_constraints: int) -> Self:
        """Make room for the constraints. No point has been valid until their number is known."""
        return self._replace(outputs=np.full((CAPACITY, 1 + num_constraints), np.inf))

    def including(self, x: np.ndarray, outputs: np.ndarray, is_noisy: bool) -> Self:
        """Add evaluations. With noise the better of two is mere luck, so near points all stay."""
        new = self
        outputs = np.maximum(outputs, np.finfo(float).min)  # A constraint of −inf simply holds.
        outputs = np.where(np.isfinite(outputs).all(axis=1, keepdims=True), outputs, np.inf)
        for first in range(0, len(x), CAPACITY):
            part = slice(first, first + CAPACITY)
            new = new._merged(x[part], outputs[part], 0 if is_noisy else SPACING)
        return new

    def with_visit(self, vector: np.ndarray) -> Self:
        return self._replace(visits=np.vstack([vector, self.visits[:-1]]))

    def leaders(self) -> np.ndarray:
        """The points that are more isolated than most, best first."""
        x, _ = self.rows
        gaps = isolation(x)
        return x[gaps >= np.median(gaps)]

    def most_promising(self) -> np.ndarray:
        """The best of the points that lie furthest from every better point and every visit."""
        x, _ = self.rows
        gaps = np.minimum(isolation(x), distances(x, self.visits).min(axis=1))
        return x[np.argmax(gaps >= np.sort(gaps)[int(_CROWDED * len(x))])]

    def _merged(self, new_x: np.ndarray, new_outputs: np.ndarray, spacing: float) -> Self:
        x, outputs = map(np.concatenate, zip(self.rows, (new_x, new_outputs), strict=True))
        violations = np.where(outputs[:, 0] < np.inf, outputs[:, 1:].max(axis=1, initial=0), np.inf)
        order = ranking(outputs[:, 0], violations)
        x, outputs, is_kept = x[order], outputs[order], np.ones(len(x), bool)
        (new,) = np.nonzero(order >= self.size)
        places, others = np.nonzero(distances(x[new], x) < spacing)
        is_kept[np.maximum(new[places], others)[new[places] != others]] = False
        x, outputs = x[is_kept], outputs[is_kept]
        if len(x) > CAPACITY:
            kept = np.sort(np.argsort(-isolation(x), stable=True)[:_KEPT])
            x, outputs = x[kept], outputs[kept]
        room = ((0, CAPACITY - len(x)), (0, 0))
        return type(self)(np.pad(x, room), np.pad(outputs, room), np.array(len(x)), self.visits)


def isolation(x: np.ndarray) -> np.ndarray:
    """Each point's distance from the nearest better one, for points that are sorted best first."""
    return np.where(np.tri(len(x), k=-1, dtype=bool), distances(x, x), np.inf).min(axis=1)


def distances(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist

    return cdist(one, other)
