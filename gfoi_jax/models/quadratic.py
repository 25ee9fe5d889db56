"""Fit a quadratic to points, and minimise a quadratic within a ball.

With fewer points than coefficients, the fit is the interpolant whose Hessian has the least
Frobenius distance to a multiple of the identity, in the manner of Powell's NEWUOA (2006). The
minimum within a ball is the trust-region subproblem, solved by shifting the Hessian's eigenvalues.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import Array, Real, absolute, dot, library
from gfoi_jax.core.pytree import Node

# The shifts of the Hessian that are tried, as shares of a shift that is sure to be large enough.
_SHIFTS = np.logspace(-12, 0, 145, dtype=np.float32)


class Quadratic(Node):
    """u ↦ constant + gradient·u + ½·uᵀ·hessian·u, for several outputs, in NumPy or in JAX.

    Attributes:
        constant: (outputs,).
        gradient: (outputs, d).
        hessian: (outputs, d, d), or (outputs, d) for diagonals.
    """

    constant: Array
    gradient: Array
    hessian: Array

    @classmethod
    def fit(cls, points: Array, targets: Array, variances: Array) -> tuple[Self, Array]:
        """Fit each column of `targets`, and return the quadratics with their misfits.

        The misfit, which the fit minimises, is Σ residual²/variance + ‖hessian − c·I‖²/4, where c
        is free. With small variances and enough points, this is weighted least squares. The points
        should have a length of about 1. A point with an infinite variance is ignored.

        The optimal hessian − c·I is a weighted sum of the points' outer products, so the linear
        system has one unknown for each point, and its cost does not depend on the dimension.
        """
        xp = library(points, targets, variances)
        count, size = points.shape
        eps = float(jnp.finfo(points.dtype).eps)
        is_used = (variances < np.inf)[:, None]
        points, targets = xp.where(is_used, points, 0), xp.where(is_used, targets, 0)
        squares = (points * points).sum(axis=1)
        # The constant, the gradient and c have no penalty. They get a tiny ridge all the same,
        # without which points that lie in a plane would make the system singular.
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

    def __call__(self, points: Array) -> Array:
        """The values at one point (d,) or at several (n, d), with a last axis of outputs."""
        # A quadratic's mean slope along a line is its slope at the middle.
        return (self.gradient_at(points / 2) * points[..., None, :]).sum(axis=-1) + self.constant

    def gradient_at(self, points: Array) -> Array:
        """The gradients at one point (d,) or at several (n, d), with last axes of outputs and d."""
        if self.hessian.ndim == 2:
            return self.gradient + points[..., None, :] * self.hessian
        return self.gradient + dot(points, self.hessian).swapaxes(0, -2)

    def weighted_hessian(self, weights: Array) -> Array:
        """The Hessian of a weighted sum of the outputs, such as a Lagrangian."""
        return dot(self.hessian.T, weights).T


class Eigendecomposition(NamedTuple):
    """One quadratic in the basis of its Hessian's eigenvectors.

    Attributes:
        vectors: The eigenvectors, as rows.
        slopes: The gradient's component along each eigenvector.
        curvatures: The eigenvalues, in rising order.
    """

    vectors: Array
    slopes: Array
    curvatures: Array

    @classmethod
    def of(cls, gradient: Array, hessian: Array) -> Self:
        curvatures, columns = library(gradient, hessian).linalg.eigh(hessian)
        return cls(columns.T, dot(gradient, columns), curvatures)

    @property
    def rounding(self) -> Array:
        """The size under which a curvature may be nothing but rounding error."""
        limits = jnp.finfo(self.slopes.dtype)
        size = absolute(self.slopes).max() + absolute(self.curvatures).max()
        return float(limits.eps) ** 0.75 * size + float(limits.tiny)

    def least_within(self, radius: Real) -> Array:
        """The step to the minimum in a ball. The shifts lie on a grid, so a step that should reach
        the ball's surface can be up to a sixth shorter."""
        return dot(-self.slopes / self.shifted(radius), self.vectors)

    def shifted(self, radius: Real) -> Array:
        """The curvatures, raised until they are positive and Newton's step fits in the ball."""
        xp = library(self.slopes)
        _, slopes, curvatures = self
        convex = xp.maximum(curvatures - xp.minimum(curvatures[0], 0), self.rounding)
        enough = xp.sqrt((slopes * slopes).sum()) / radius
        raised = convex + enough * _SHIFTS[:, None]
        return raised[xp.argmax(((slopes / raised) ** 2).sum(axis=1) <= 1.001 * radius**2)]
