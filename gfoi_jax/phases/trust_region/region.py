"""The trust region, and the evaluations about it.

A point has d coordinates, of which k are free. A *row of outputs* holds its value, its m
constraints and its residuals. Each equality is two constraints, one for each sign. A row that is
not valid holds +inf. All arrays are float64, whatever the objective's precision is. They are in
C's order, as a checkpoint restores them, since the order changes how products are rounded.
"""

from typing import NamedTuple, Self

import numpy as np

_EPS = np.finfo(float).eps
# The shape tends to the Hessian to this power, which lies between a ball in the first units and a
# level set. Level sets themselves reach too far along a valley that bends.
_POWER = -0.35
# In each step the shape goes this share of the way there, so that one poor fit does little harm.
_RATE = 0.1
# The log of an axis's way there counts as at most this, since a flat direction's has no end.
_MAX_LOG_STRETCH = 3.0
# A fit's time grows as the cube of the points, which is why there are no more than this.
_MAX_POINTS = 256
# The model gets this many points for each coefficient. With 1, BBOB's ellipsoids take far longer.
_SURPLUS = 1.5
# With residuals, their slopes give most of the curvature. This many points for each axis will do.
_POINTS_PER_AXIS = 4


class Sample(NamedTuple):
    """A raveled point (d,) and its row of outputs. With a leading axis, several of them."""

    x: np.ndarray
    outputs: np.ndarray


class Ellipsoid(NamedTuple):
    """The points centre + u·root with |u| ≤ 1, and what is measured in the variable u.

    Attributes:
        root: (k, d). The column of a fixed coordinate is 0.
        whitening: Takes a change of the point to its u (d, k).
        prior: Each coordinate's first scale (d,). It is 0 for one that is fixed.
        hessians: The last model's, for the value and each constraint (1 + m, k, k).
        penalty: What the merit charges for lying one radius outside the constraints.
    """

    root: np.ndarray
    whitening: np.ndarray
    prior: np.ndarray
    hessians: np.ndarray
    penalty: float

    @classmethod
    def along_axes(cls, prior: np.ndarray, radius: float, num_constraints: int) -> Self:
        """`radius` is in units of the first scales."""
        is_free = prior > 0
        axes = np.eye(len(prior))[is_free]
        radii = radius * prior[is_free]
        hessians = np.zeros((1 + num_constraints, len(radii), len(radii)))
        whitening = np.ascontiguousarray(axes.T / radii)
        return cls(radii[:, None] * axes, whitening, prior, hessians, 0.0)

    @property
    def widths(self) -> np.ndarray:
        """How far it reaches in each coordinate (d,)."""
        return np.hypot.reduce(self.root, axis=0, initial=0)

    def resized(self, factor: float) -> "Ellipsoid":
        return Ellipsoid(
            root=factor * self.root,
            whitening=self.whitening / factor,
            prior=self.prior,
            hessians=factor**2 * self.hessians,
            penalty=factor * self.penalty,
        )

    def stretched(self, axes: np.ndarray, factors: np.ndarray) -> "Ellipsoid":
        """Stretch it by a factor along each row of the orthogonal matrix `axes`."""
        stretch = (axes.T * factors) @ axes
        root = stretch @ self.root
        is_free = self.prior > 0
        whitening = np.zeros_like(self.whitening)
        try:
            whitening[is_free] = np.linalg.inv(root[:, is_free])
        except np.linalg.LinAlgError:  # Rounding would flatten it.
            return self
        hessians = stretch @ self.hessians @ stretch
        return Ellipsoid(root, whitening, self.prior, hessians, self.penalty)

    def reshaped(self, x: np.ndarray, hessian: np.ndarray) -> "Ellipsoid":
        """The same volume, a little narrower where the Hessian (k, k) at `x` curves more.

        A power of a Hessian depends on the units, so it is taken in those of each coordinate's
        size. That gives the `wanted` shape, whose axes in u say how to stretch the present one.
        """
        sizes = np.maximum(self.prior, abs(x) / 4)
        units = (sizes[:, None] * self.whitening)[self.prior > 0]
        units /= abs(units).max()
        hessian = units @ (hessian / abs(hessian).max()) @ units.T
        if not 0 < abs(hessian).max() < np.inf:
            return self
        curvatures, vectors = np.linalg.eigh(hessian)
        curvatures = abs(curvatures)
        curvatures = np.maximum(curvatures, 64 * _EPS * curvatures.max())
        wanted = (vectors * curvatures**_POWER).T @ units
        variances, axes = np.linalg.eigh(wanted.T @ wanted)
        logs = _centred(np.log(np.maximum(variances, _EPS * variances[-1])) / 2)
        logs = _centred(np.minimum(np.maximum(logs, -_MAX_LOG_STRETCH), _MAX_LOG_STRETCH))
        return self.stretched(axes.T, np.exp(_RATE * logs))


class SampleSet(NamedTuple):
    """The n valid evaluations that the model is fitted to.

    Attributes:
        x: (n, d).
        outputs: A row for each.
        is_new: Whether each has come since the last fit (n,).
        capacity: The most that are kept.
    """

    x: np.ndarray
    outputs: np.ndarray
    is_new: np.ndarray
    capacity: int

    @classmethod
    def empty(cls, size: int, num_outputs: int, has_residuals: bool) -> Self:
        if has_residuals:
            wanted = _POINTS_PER_AXIS * size
        else:
            wanted = int(_SURPLUS * (size + 1) * (size + 2) / 2)
        # There is always room for the centre and a pair of probes along each axis.
        capacity = max(min(wanted, _MAX_POINTS), 2 * size) + 3
        return cls(np.empty((0, size)), np.empty((0, num_outputs)), np.empty(0, bool), capacity)

    def including(self, new: Sample, centre: np.ndarray, whitening: np.ndarray) -> "SampleSet":
        """Add valid evaluations. The old ones that lie furthest from the centre make room."""
        both = SampleSet(
            x=np.concatenate([self.x, new.x]),
            outputs=np.concatenate([self.outputs, new.outputs]),
            is_new=np.concatenate([self.is_new, np.ones(len(new.x), bool)]),
            capacity=self.capacity,
        )
        if len(both.x) <= self.capacity:
            return both
        moves = (both.x - centre) @ whitening
        squares = np.vecdot(moves, moves)
        may_go = ~both.is_new & (squares > 0)
        return both._rows(np.lexsort((squares, may_go))[: self.capacity])

    def fitted(self) -> "SampleSet":
        """The same evaluations, of which none is new any more."""
        return SampleSet(self.x, self.outputs, np.zeros(len(self.x), bool), self.capacity)

    def is_at(self, x: np.ndarray) -> np.ndarray:
        """Which evaluations are of this point (n,)."""
        return (self.x == x).all(axis=1)

    def only_at(self, x: np.ndarray) -> "SampleSet":
        """Forget the evaluations of every other point."""
        return self._rows(self.is_at(x))

    def _rows(self, rows: np.ndarray) -> "SampleSet":
        return SampleSet(self.x[rows], self.outputs[rows], self.is_new[rows], self.capacity)


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.sum() / len(values)
