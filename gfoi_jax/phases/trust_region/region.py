"""The trust region, and the evaluations about it. It works in NumPy and in JAX.

A *row of outputs* holds a point's value, its constraints and its residuals. Each equality is two
constraints, one for each sign. A row that is empty or not valid holds +inf.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import clip, dot, library

# The shape tends to the Hessian to this power, which lies between a ball in the first units and a
# level set. Level sets themselves reach too far along a valley that bends.
_POWER = -0.35
# In each step the shape goes this share of the way there, and the way counts as at most this long.
_RATE, _MAX_LOG_STRETCH = 0.1, 3.0
# A fit's time grows as the cube of the points, which is why there are no more than this.
_MAX_POINTS = 256
# The model gets this many points for each coefficient. With 1, BBOB's ellipsoids take far longer.
_SURPLUS = 1.5
# With residuals, their slopes give most of the curvature. This many points for each axis will do.
_POINTS_PER_AXIS = 4


class Point(NamedTuple):
    """An evaluation: a raveled point and its row of outputs. With leading axes, several."""

    x: Any
    outputs: Any


class Region(NamedTuple):
    """The points centre + u·root with |u| ≤ 1.

    Attributes:
        whitening: Takes a change of the point to its u.
        prior: Each coordinate's first scale. It is 0 for one that the bounds fix.
        hessians: The last model's, in the variable u, for the value and each constraint.
        penalty: What the merit charges for lying one radius outside the constraints.
    """

    root: Any
    whitening: Any
    prior: Any
    hessians: Any
    penalty: Any

    @property
    def is_fixed(self) -> Any:
        return self.prior == 0

    def resized(self, factor: Any) -> "Region":
        root, whitening, prior, hessians, penalty = self
        return Region(
            factor * root, whitening / factor, prior, factor**2 * hessians, factor * penalty
        )

    def stretched(self, axes: Any, factors: Any) -> "Region":
        """Stretch it by a factor along each row of the orthogonal matrix `axes`."""
        is_free = ~self.is_fixed
        matrix = dot(axes.T * factors, axes) * is_free * is_free[:, None]
        hessians = dot(matrix, dot(self.hessians, matrix))
        root = dot(matrix, self.root)
        return self._replace(root=root, whitening=inverse(root), hessians=hessians)

    def reshaped(self, x: Any, hessian: Any) -> "Region":
        """The same volume, a little narrower where the Hessian at `x` curves more.

        A power of a Hessian depends on the units, so it is taken in those of each coordinate's
        size. That gives the `wanted` shape, whose axes in u say how to stretch the present one.
        """
        xp, eps = library(self.root), float(jnp.finfo(self.root.dtype).eps)
        units = xp.maximum(self.prior, abs(x) / 4)[:, None] * self.whitening
        units /= abs(units).max()
        curvatures, vectors = _eigh(dot(units, dot(hessian / abs(hessian).max(), units.T)))
        curvatures = xp.maximum(abs(curvatures), 64 * eps * abs(curvatures).max())
        wanted = dot((vectors * curvatures**_POWER).T, units)
        wanted = dot(wanted.T, wanted)
        variances, axes = _eigh(wanted + xp.diag(self.is_fixed * xp.trace(wanted) / len(x)))
        logs = xp.log(xp.maximum(variances, eps * variances[-1])) / 2
        logs = clip(logs - logs.mean(), -_MAX_LOG_STRETCH, _MAX_LOG_STRETCH)
        logs = xp.where(xp.isnan(logs), 0, logs)
        return self.stretched(axes.T, xp.exp(_RATE * (logs - logs.mean())))


class Nearby(NamedTuple):
    """The evaluations that the model is fitted to. `is_new` marks those since the last fit."""

    x: Any
    outputs: Any
    is_new: Any

    @classmethod
    def empty(cls, like: Point, has_residuals: bool) -> Self:
        xp, size = library(like), len(like.x)
        wanted = (
            _POINTS_PER_AXIS * size if has_residuals else _SURPLUS * (size + 1) * (size + 2) / 2
        )
        count = max(min(int(wanted), _MAX_POINTS), 2 * size) + 3
        outputs = xp.full((count, len(like.outputs)), np.inf, like.outputs.dtype)
        return cls(xp.zeros((count, size), like.x.dtype), outputs, xp.zeros(count, bool))

    @property
    def is_valid(self) -> Any:
        return self.outputs[:, 0] < np.inf

    def including(self, new: Point, centre: Any, whitening: Any) -> "Nearby":
        """Add a stack of evaluations. The old ones that lie furthest from the centre make room."""
        xp = library(self, new)
        rows = Nearby(*new, xp.ones(len(new.x), bool))
        both = Nearby(*(xp.concatenate(pair) for pair in zip(self, rows, strict=True)))
        distances = xp.linalg.norm(dot(both.x - centre, whitening), axis=1)
        order = xp.lexsort((distances, ~both.is_new & (distances > 0), ~both.is_valid))
        return Nearby(*(array[order[: len(self.x)]] for array in both))

    def only_at(self, x: Any) -> "Nearby":
        """Forget the evaluations of every other point."""
        is_kept = (self.x == x).all(axis=1)[:, None]
        return self._replace(outputs=library(x).where(is_kept, self.outputs, np.inf))


def inverse(root: Any) -> Any:
    """The columns are scaled first, since each has its own units. A fixed coordinate's is 0."""
    xp, sizes = library(root), abs(root).max(axis=0)
    sizes = xp.where(sizes > 0, sizes, np.inf)
    scaled = root / sizes
    left, widths, right = xp.linalg.svd(xp.where(xp.isfinite(scaled), scaled, 0))
    is_kept = np.arange(len(root)) < (sizes < np.inf).sum()
    return dot(right.T / xp.where(is_kept & (widths > 0), widths, np.inf), left.T) / sizes[:, None]


def _eigh(matrix: Any) -> Any:
    xp = library(matrix)
    return xp.linalg.eigh(xp.where(xp.isfinite(matrix).all(), matrix, 0))
