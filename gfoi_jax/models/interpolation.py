"""Quadratics that pass through nearby evaluations, for any number of outputs at once.

About the centre, each output is taken to be its Taylor series,

    y(u) = y(0) + g·u + ½·uᵀ(H₀ + ΔH)u + a cubic term,

where H₀ is the last model's Hessian. ΔH and the cubic term get Gaussian priors, and g gets none.
Without the cubic term, the posterior mean is Powell's least-change interpolant (NEWUOA, 2006). With
it, a distant point counts for less, so the set of points needs no upkeep. The covariance
of g does not depend on the outputs. It says which direction the points leave in most doubt, and so
does the work of Powell's Lagrange polynomials.

The coordinates u are whitened, and the trust region is |u| ≤ 1. It works in NumPy and in JAX.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import dot, library

# The cubic term is expected to match the quadratic one at this many trust radii.
_REACH = 50
# The share of the cubic term's variance that stands for higher terms, and so is each point's own.
_UNEXPLAINED = 0.3
# A point's error is also this share of its change of value. So the steep walls of a narrow valley,
# if they are not quite quadratic, do not drown its floor. BBOB's ellipsoids need that.
_RELATIVE_ERROR = 0.01


class Interpolation(NamedTuple):
    """What a fit needs to know of the points. Each row's equation is divided by its |u|².

    Attributes:
        directions: Each point's u over its length. A row that is not used is 0.
        factors: 1/|u|², or 0 for such a row.
        cholesky: The factor of the rows' covariance, once they have been multiplied by `scales`.
        left: With `certainties` and `axes`, the singular value decomposition of the whitened
            equations for g. The error of g along a row of `axes` goes as 1/certainty.
    """

    directions: Any
    factors: Any
    scales: Any
    cholesky: Any
    left: Any
    certainties: Any
    axes: Any

    @classmethod
    def of(cls, moves: Any, is_used: Any, is_fixed: Any, finest: Any, rises: Any) -> Self:
        """`moves` holds each point's u. Under the distance `finest`, rounding hides a slope.

        `rises` are the points' values, less the centre's.
        The slope along a coordinate that `is_fixed` counts as known.
        """
        xp, eps = library(moves, is_used), float(jnp.finfo(moves.dtype).eps)
        lengths = xp.linalg.norm(moves, axis=1)
        is_used &= (lengths > eps * finest) & (lengths > eps) & (lengths < eps**-0.75)
        lengths = xp.where(is_used, lengths, 1)
        directions = xp.where(is_used[:, None], moves / lengths[:, None], 0)
        cosines, reaches = dot(directions, directions.T), lengths / _REACH
        bends = xp.where(is_used, abs(rises) / lengths**2, np.inf)
        usual = xp.sort(bends)[is_used.sum() // 2]
        steepness = xp.where(is_used & (usual > 0), xp.fmin(bends / usual, 1 / eps**0.5), 0)
        own = _UNEXPLAINED * reaches**2 + (finest / lengths) ** 4
        own += (_RELATIVE_ERROR * steepness) ** 2
        scales = (1 + reaches**2 + own) ** -0.5
        kernel = cosines**2 * (1 + reaches[:, None] * reaches * cosines) * scales[:, None] * scales
        ridge = xp.where(is_used, own * scales**2 + 16 * len(moves) * eps, 1)
        cholesky = xp.linalg.cholesky(kernel + xp.diag(ridge))
        equations = _solved(cholesky, directions * (scales / lengths)[:, None])
        known = xp.diag(is_fixed * (1 + abs(equations).max()))
        left, certainties, axes = xp.linalg.svd(
            xp.concatenate([equations, known]), full_matrices=False
        )
        least = 16 * eps * xp.maximum(certainties[0], 1)
        left, certainties = left * (certainties > least), xp.maximum(certainties, least)
        factors = is_used / lengths**2
        return cls(directions, factors, scales, cholesky, left[: len(moves)], certainties, axes)

    @property
    def resolution(self) -> Any:
        """The step of a finite difference that is as wrong as the fit's least certain slope."""
        return 1 / self.certainties[-1]

    def doubts(self, moves: Any) -> Any:
        """For each move, how uncertain the slope leaves the change that it makes."""
        return library(moves).linalg.norm(dot(moves, self.axes.T) / self.certainties, axis=1)

    def jacobian(self, changes: Any) -> Any:
        """The slopes alone, shaped d × outputs. The time is in proportion to the outputs."""
        operator = _solved(self.cholesky, self.left, transposed=True).T * self.scales * self.factors
        return dot(dot(self.axes.T / self.certainties, operator), changes)

    def fit(self, changes: Any, hessians: Any) -> tuple[Any, Any]:
        """Each output's gradient and Hessian, from its column of `changes` and its H₀."""
        directions, scales = self.directions, self.scales[:, None]
        expected = (dot(directions, hessians) * directions).sum(axis=-1).T / 2
        seen, expected = (
            _solved(self.cholesky, scales * part)
            for part in (changes * self.factors[:, None], expected)
        )
        kept = _shares_kept(self._beyond_slopes(seen), self._beyond_slopes(expected))
        targets = seen - kept * expected
        weights = scales * _solved(self.cholesky, self._beyond_slopes(targets), transposed=True)
        updates = 2 * dot(weights.T[:, None, :] * directions.T, directions)
        gradients = dot(dot(targets.T, self.left) / self.certainties, self.axes)
        return gradients, kept[:, None, None] * hessians + updates

    def _beyond_slopes(self, targets: Any) -> Any:
        """The part of some whitened columns that no gradient explains."""
        return targets - dot(self.left, dot(self.left.T, targets))


def _shares_kept(seen: Any, expected: Any) -> Any:
    """For each output, the share of H₀ that fits best. Without it, one huge value would spoil the
    Hessian long after its point had gone."""
    xp, sizes = library(seen), abs(expected).max(axis=0)
    shares = (seen / sizes * expected / sizes).sum(axis=0) / ((expected / sizes) ** 2).sum(axis=0)
    return xp.where(shares < 1, xp.maximum(shares, 0), 1)


def _solved(lower: Any, columns: Any, transposed: bool = False) -> Any:
    """Solve with a lower triangular matrix, or with its transpose."""
    if library(lower, columns) is not np:
        return jax.scipy.linalg.solve_triangular(lower, columns, int(transposed), lower=True)
    from scipy.linalg import get_lapack_funcs

    # SciPy's `solve_triangular` takes five times as long to check its small arguments.
    return get_lapack_funcs("trtrs", (lower, columns))(lower, columns, 1, int(transposed))[0]
