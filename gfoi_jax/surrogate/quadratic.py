"""Quadratics: fit them to points, and minimise one within a ball."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import dot, library

# The shifts of the Hessian that are tried, as shares of one that is sure to be enough.
_SHIFTS = np.logspace(-12, 0, 145, dtype=np.float32)


class Quadratic(NamedTuple):
    """u ↦ level + slope·u + ½·uᵀ·hessian·u. Each field has a leading axis of outputs."""

    level: Any
    slope: Any
    hessian: Any

    @classmethod
    def fit(cls, points: Any, targets: Any, variances: Any) -> tuple[Self, Any]:
        """Minimise Σ residual²/variance + ‖hessian − its mean curvature‖²/4, for each column.
        Those minima, or *misfits*, are returned too.

        With small variances and enough points, that is weighted least squares. With too few, it
        is the roundest quadratic through them. The points should be about 1 long, and one with an
        infinite variance is ignored.

        The Hessian is a sum of the points' outer products, so there is one unknown for each point.
        The cost then follows the number of points, whatever the dimension.
        """
        xp, (count, size) = library(points, targets, variances), points.shape
        eps, is_used = float(jnp.finfo(points.dtype).eps), (variances < np.inf)[:, None]
        points, targets = xp.where(is_used, points, 0), xp.where(is_used, targets, 0)
        squares = (points * points).sum(axis=1)
        # The terms that are not penalised. Their tiny ridge serves points that lie in a plane.
        free = xp.concatenate([is_used.astype(points.dtype), points, squares[:, None]], axis=1)
        ridge = xp.concatenate(
            [
                xp.where(is_used[:, 0], variances + 256 * eps * (squares**2 + 0.01), 1),
                xp.full(size + 2, -(eps ** (2 / 3)), points.dtype),
            ]
        )
        top = xp.concatenate([dot(points, points.T) ** 2, free], axis=1)
        bottom = xp.concatenate([free.T, xp.zeros((size + 2, size + 2), points.dtype)], axis=1)
        padding = xp.zeros((size + 2, targets.shape[1]), points.dtype)
        system = xp.concatenate([top, bottom]) + xp.diag(ridge)
        solution = xp.linalg.solve(system, xp.concatenate([targets, padding])).T
        outer = dot(solution[:, None, :count] * points.T, points)
        hessian = 2 * (outer + solution[:, -1, None, None] * xp.eye(size, dtype=points.dtype))
        misfits = (solution[:, :count] * targets.T).sum(axis=1)
        return cls(solution[:, count], solution[:, count + 1 : -1], hessian), misfits

    def __call__(self, points: Any) -> Any:
        """Shaped points × outputs."""
        secants = self.slope[:, None] + dot(points, self.hessian) / 2
        return (secants * points).sum(axis=-1).T + self.level


class Bowl(NamedTuple):
    """One quadratic along its own `axes`, which are rows. The `curvatures` rise."""

    axes: Any
    slopes: Any
    curvatures: Any

    @classmethod
    def of(cls, slope: Any, hessian: Any) -> Self:
        curvatures, columns = library(slope, hessian).linalg.eigh(hessian)
        return cls(columns.T, dot(slope, columns), curvatures)

    @property
    def blur(self) -> Any:
        """A curvature under this may be rounding."""
        xp, limits = library(self.slopes), jnp.finfo(self.slopes.dtype)
        size = xp.abs(self.slopes).max() + xp.abs(self.curvatures).max()
        return float(limits.eps) ** 0.75 * size + float(limits.tiny)

    def least_within(self, radius: Any) -> Any:
        """The step to the minimum within this distance, or within a sixth less."""
        return dot(-self.slopes / self.damped(radius), self.axes)

    def damped(self, radius: Any) -> Any:
        """Positive curvatures, raised until they put the minimum within this distance."""
        xp, (_, slopes, curvatures) = library(self.slopes), self
        convex = xp.maximum(curvatures - xp.minimum(curvatures[0], 0), self.blur)
        enough = xp.sqrt((slopes * slopes).sum()) / radius
        raised = convex + enough * _SHIFTS[:, None]
        return raised[xp.argmax(((slopes / raised) ** 2).sum(axis=1) <= 1.001 * radius**2)]
