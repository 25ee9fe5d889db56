"""The covariance of a fit's parameters, from the slopes J of its m residuals.

For a sum of squares it is s²·(JᵀJ)⁻¹ with s² = Σr²/(m − d), as in SciPy's `curve_fit`. For a robust
loss with the influence function ψ, s² is Σψ²/(m − d) over the square of the mean of ψ′ (Huber,
*Robust Statistics*, 1981, section 7.6), which is the same thing if ψ(r) = r.

JᵀJ is inverted with a ridge T of the size of its own error, which gives M. Taking the ridge away
again adds M·T·M to first order. If that is much of a parameter's variance, the data do not
determine the parameter. It works in NumPy and in JAX.
"""

import numpy as np

from gfoi_jax.core.arrays import Array, dot, library
from gfoi_jax.models import normal_equations
from gfoi_jax.models.normal_equations import MAX_ERROR, MAX_RIDGE_SHARE
from gfoi_jax.models.projection import lengths
from gfoi_jax.trials.loss import Loss

# ψ′ is averaged over this many median residuals, times m^(−1/3), to each side.
_BANDWIDTH = 3.0
# The equalities fix a parameter if they leave it no more than this many ridges of variance.
_FIXED = 16


def covariance(
    slopes: Array, errors: Array, normals: Array, residuals: Array, loss: Loss
) -> tuple[Array, Array]:
    """The standard errors, and the matrix of correlations. Their product could overflow.

    A parameter that the data do not determine has an error of +inf, and NaN for its correlations.
    With no residual to spare, every parameter that can move has an error of +inf.

    Args:
        slopes: Jᵀ, with a row for each parameter. The squares of its entries must not overflow.
        errors: The relative error of each of those rows.
        normals: For each equality, a row of its slopes.
    """
    xp = library(slopes, normals)
    is_usable = errors < MAX_ERROR
    products = normal_equations.products(xp.where(is_usable[:, None], slopes, 0))
    identity = np.eye(len(slopes), dtype=slopes.dtype)
    units = xp.where(is_usable, xp.sqrt((products * identity).sum(axis=0)), 1)
    ridge = normal_equations.ridge_for(xp.where(is_usable, errors, 0), len(residuals))
    matrix = products / units / units[:, None]
    inverse = _inverse(matrix + identity * ridge, normals / units, ridge.min())

    correction = normal_equations.products(inverse * xp.sqrt(ridge))
    variances, added = (xp.stack([inverse, correction]) * identity).sum(axis=1)
    is_fixed = (len(normals) > 0) & (abs(variances) <= _FIXED * ridge.min())
    is_undetermined = ~(added <= MAX_RIDGE_SHARE * variances) & ~is_fixed
    spreads = xp.sqrt(variances + added)
    correlations = (inverse + correction) / spreads / spreads[:, None]
    spreads = variances / xp.sqrt(variances - added)  # This sums the higher orders too.
    correlations = xp.where(is_fixed | is_fixed[:, None], 0, correlations)
    correlations = xp.where(is_undetermined | is_undetermined[:, None], np.nan, correlations)

    # Each direction that the data determine adds 1 to this trace.
    rank = xp.round((inverse * matrix).sum())
    stderr = xp.where(is_fixed, 0, _deviation(residuals, rank, loss) * spreads / units)
    return xp.where(is_undetermined, np.inf, stderr), correlations


def _inverse(matrix: Array, normals: Array, slack: Array) -> Array:
    """The inverse within the directions that the equalities leave, from Lagrange's conditions.

    Each equality has this much slack, so that one may repeat another.
    """
    xp, size, count = library(matrix, normals), len(matrix), len(normals)
    if count:
        normals = normals / lengths(normals)[:, None]
        corner = -slack * xp.eye(count, dtype=matrix.dtype)
        matrix = xp.block([[matrix + dot(normals.T, normals), normals.T], [normals, corner]])
    return -normal_equations.swept(matrix, size + count)[:size, :size]


def _deviation(residuals: Array, rank: Array, loss: Loss) -> Array:
    """The s of the module's docstring, for a fit with `rank` free parameters."""
    xp, count, sizes = library(residuals, rank), len(residuals), abs(residuals)
    spare, slope = count - rank, 1
    if loss.name != "linear":
        # A robust fit may pass through `rank` of the points, which then say nothing of the noise.
        is_spare = xp.argsort(xp.argsort(sizes)) >= rank
        median = xp.sort(sizes)[xp.clip((count + rank.astype(np.int32)) // 2, 0, count - 1)]
        slopes = loss.curvatures(residuals, _BANDWIDTH * count ** (-1 / 3) * median)
        slope = xp.where(is_spare & xp.isfinite(slopes), slopes, is_spare).sum() / spare
    size = xp.sqrt(((loss.weights(residuals) * residuals) ** 2).sum())
    return xp.where((spare > 0) & (slope > 0), size / spare**0.5 / slope, np.inf)
