"""The Wishart family, on symmetric positive definite matrices.

A candidate is X = Y/ν, with Y ~ Wishart(ν, Σ) and ν = 1/γ. So E X = Σ, and var X_ij is
γ·(Σ_ij² + Σ_ii·Σ_jj). By Bartlett's decomposition Y = (L·A)(L·A)ᵀ, where Σ = L·Lᵀ and A is lower
triangular, with normal numbers under its diagonal and χ(ν − i) numbers on it.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.core.matrices import grams
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.base import Family, Mean, inherits
from gfoi_jax.families.schedules import Gamma, check_gamma, gamma_at, power_schedule
from gfoi_jax.families.tilt import Tilt
from gfoi_jax.sampling import Points, gamma_variates
from gfoi_jax.space.start import as_start


class Wishart(Family):
    """Symmetric positive definite d × d matrices. `x0` is the first mean, Σ.

    So that rounding cannot make a candidate singular, its diagonal is raised by 4·d rounding units,
    and its eigenvalues by ε² times its trace, where ε is that unit.

    Args:
        gamma: 1/ν, a number or a schedule under 1/(d − 1). A candidate differs from Σ by a share of
            about √gamma. The default is min(0.2, 0.5/d) / (1 + n)^0.9.
    """

    gamma: Gamma | None = None

    def __post_init__(self) -> None:
        if self.gamma is not None:
            self._set(gamma=check_gamma(self.gamma))

    @property
    def can_locate(self) -> bool:
        return inherits(type(self), Wishart, "statistics") or super().can_locate

    def prepare(self, x0: PyTree) -> PyTree:
        matrix = as_start(x0)
        shape = getattr(matrix, "shape", None)
        if shape is None or not (matrix.size == 1 or shape == shape[:1] * 2):
            raise ValueError(
                f"x0 must be a square matrix, not {shape or 'a pytree'}. For several, use Product."
            )
        size = math.isqrt(matrix.size)
        with jax.ensure_compile_time_eval():
            first = gamma_at(self._schedule(size), jnp.zeros((), jnp.int32))
        if not checks.is_traced(first) and float(first) * (size - 1) >= 1:
            raise ValueError(
                f"gamma={float(first):.3g} is too large for {size}x{size} matrices: a Wishart "
                f"needs gamma < 1/(d-1) = {1 / (size - 1):.3g}. Leave gamma unset for a schedule "
                "that fits."
            )
        if not checks.is_traced(matrix):
            _check_matrix(matrix.reshape(size, size))
        return (matrix + matrix.T) / np.array(2, matrix.dtype)

    def variates(self, params: Mean) -> jax.ShapeDtypeStruct:
        size = math.isqrt(params.mean.size)
        count = size * (size - 1) // 2 + size * gamma_variates.NUM_INPUTS
        return jax.ShapeDtypeStruct((count,), jnp.promote_types(params.mean.dtype, jnp.float32))

    def dispersion(self, params: Mean, count: jax.Array) -> jax.Array:
        gamma = gamma_at(self._schedule(math.isqrt(params.mean.size)), count)
        return gamma.astype(self.variates(params).dtype)

    def sample(self, params: Mean, gamma: jax.Array, points: Points) -> jax.Array:
        size, normal, uniform = math.isqrt(params.mean.size), points.normal, points.uniform
        # The numbers that matter most take the first columns, which are Sobol's best.
        split = size * (size + 1) // 2
        gamma = jnp.maximum(gamma, 1e-30)
        shapes = (1 / gamma - jnp.arange(size, dtype=gamma.dtype)) / 2

        def inputs(numbers: jax.Array) -> jax.Array:
            joined = jnp.concatenate([numbers[:, :size], numbers[:, split:]], axis=1)
            return joined.reshape(points.size, -1, size).swapaxes(0, 1)

        chi = jnp.sqrt(2 * gamma_variates.draw(shapes, inputs(normal), inputs(uniform)))
        entries = jnp.concatenate([chi, normal[:, size:split], jnp.zeros_like(chi[:, :1])], axis=1)
        # Aᵀ, so that the product with L is one large matrix product and not N small ones.
        places = np.full((size, size), split)
        places[np.diag_indices(size)] = np.arange(size)
        places[np.triu_indices(size, 1)] = np.arange(size, split)
        mean = params.mean.reshape(size, size)
        root = jnp.linalg.cholesky(_floored(mean.astype(gamma.dtype), mean.dtype)) * jnp.sqrt(gamma)
        factors = jnp.matmul(entries[:, places], root.T, precision="highest")
        x = grams(factors)
        x = _floored((x + x.mT) / 2, mean.dtype)
        return x.astype(mean.dtype).reshape(points.size, *params.mean.shape)

    def statistics(self, params: Mean, points: Points, x: jax.Array, weights: jax.Array) -> Any:
        # Not about the mean, as by default: only a sum with no subtraction stays positive definite.
        dtype = self.variates(params).dtype
        return jnp.tensordot(weights.astype(dtype), x.astype(dtype), 1, precision="highest")

    def project(self, params: Mean, gamma: jax.Array, statistics: Any, tilt: Tilt) -> Mean:
        mean = ((statistics + statistics.T) / 2).astype(params.mean.dtype)
        is_usable = (tilt.least < jnp.inf) & jnp.all(
            jnp.abs(mean) < jnp.finfo(mean.dtype).max / 1e4
        )
        return Mean(jnp.where(is_usable, mean, params.mean))

    def _schedule(self, size: int) -> Gamma:
        return power_schedule(min(0.2, 0.5 / size), 0.9) if self.gamma is None else self.gamma


def _floored(matrices: jax.Array, dtype: np.dtype) -> jax.Array:
    """Matrices that stay positive definite when they are rounded to `dtype`."""
    size, limits = matrices.shape[-1], jnp.finfo(dtype)
    eps, diagonal = float(limits.eps), jnp.diagonal(matrices, axis1=-2, axis2=-1)
    floor = eps**2 * diagonal.sum(axis=-1, keepdims=True) + float(limits.tiny) / eps
    return (
        matrices
        + jnp.eye(size, dtype=matrices.dtype) * (4 * size * eps * diagonal + floor)[..., None]
    )


def _check_matrix(matrix: np.ndarray) -> None:
    wide = matrix.astype(float)
    skew = np.abs(wide - wide.T)
    if skew.max() > 100 * float(jnp.finfo(matrix.dtype).eps) * np.abs(wide).max():
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise ValueError(
            f"x0 is not symmetric: x0[{i}, {j}] is {wide[i, j]:g}, x0[{j}, {i}] is {wide[j, i]:g}."
        )
    try:
        np.linalg.cholesky(wide)
    except np.linalg.LinAlgError:
        least = np.linalg.eigvalsh(wide)[0]
        raise ValueError(
            f"x0 is not positive definite: its least eigenvalue is {least:g}."
        ) from None
