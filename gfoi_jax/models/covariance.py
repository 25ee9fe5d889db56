"""The covariance of a fit's parameters, from the slopes J of its m residuals.

For a sum of squares it is s²·(JᵀJ)⁻¹ with s² = Σr²/(m − d), as in SciPy's `curve_fit`. For a robust
loss with the influence function ψ, s² is Σψ²/(m − d) over the square of the mean of ψ′ (Huber,
*Robust Statistics*, 1981, section 7.6), which is the same thing if ψ(r) = r.

A singular value of J that is no larger than J's own error means that the data do not determine
that direction. It works in NumPy and in JAX.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import dot, library
from gfoi_jax.models.projection import lengths
from gfoi_jax.trials.loss import Loss

# A singular value counts as 0 up to this many times the estimate of its error.
_SAFETY = 8
# ψ′ is averaged over this many median residuals, times m^(−1/3), to each side.
_BANDWIDTH = 3.0


def covariance(slopes: Any, errors: Any, held: Any, residuals: Any, loss: Loss) -> tuple[Any, Any]:
    """The standard errors, and the matrix of correlations. Their product could overflow.

    A parameter that the data do not determine has an error of +inf, and NaN for its correlations.
    With no residual to spare, every free parameter has an error of +inf.

    Args:
        slopes: Jᵀ, with a row for each parameter.
        errors: The relative error of each of those rows.
        held: Rows that are the normals of the directions in which the parameters cannot move.
    """
    xp, units = library(slopes, held), lengths(slopes)
    eps = float(jnp.finfo(slopes.dtype).eps)
    normals = held / units
    _, sizes, normals = xp.linalg.svd(normals / lengths(normals)[:, None], full_matrices=False)
    normals *= (is_held := sizes > eps**0.5)[:, None]
    free = xp.eye(len(units), dtype=units.dtype) - dot(normals.T, normals)
    # The normals stand in as well determined directions, and are projected out again below.
    jacobian = xp.concatenate([dot((slopes / units[:, None]).T, free), normals])
    _, values, axes = xp.linalg.svd(xp.linalg.qr(jacobian, mode="r"))

    floors = _SAFETY * (xp.linalg.norm(axes * errors, axis=1) + eps)
    is_known = values > floors
    # A parameter is undetermined if it takes part in such a direction. An error in J turns a
    # singular vector by up to that error over the next singular value, so less is only chance.
    chance = (floors * ~is_known).max() / xp.where(is_known, values, np.inf).min()
    shares = xp.linalg.norm(axes * ~is_known[:, None], axis=0)
    is_undetermined = shares > xp.minimum(chance, 0.1 / len(units) ** 0.5)

    root = dot(axes * xp.where(is_known, 1 / values, 0)[:, None], free)
    spreads = xp.linalg.norm(root, axis=0) * (xp.diag(free) > 64 * eps)
    root = xp.where(spreads > 0, root / spreads, 0)
    deviation = _deviation(residuals, is_known.sum() - is_held.sum(), loss)
    stderr = xp.where(spreads > 0, deviation * spreads / units, 0)
    correlations = xp.where(is_undetermined | is_undetermined[:, None], np.nan, dot(root.T, root))
    return xp.where(is_undetermined, np.inf, stderr), correlations


def _deviation(residuals: Any, rank: Any, loss: Loss) -> Any:
    """The s of the module's docstring, for a fit with `rank` free parameters."""
    xp, count, sizes = library(residuals, rank), len(residuals), abs(residuals)
    spare = (count - rank).astype(residuals.dtype)
    # A robust fit may pass through `rank` of the points, which then say nothing of the noise.
    is_spare = xp.argsort(xp.argsort(sizes)) >= rank
    median = xp.sort(sizes)[xp.minimum((count + rank) // 2, count - 1)]
    slopes = loss.curvatures(residuals, _BANDWIDTH * count ** (-1 / 3) * median)
    slope = xp.where(is_spare & xp.isfinite(slopes), slopes, is_spare).sum() / spare
    influences = loss.weights(residuals) * residuals
    size = lengths(influences[None])[0] * (sizes.max() > 0)
    return xp.where((spare > 0) & (slope > 0), size / spare**0.5 / slope, np.inf)
