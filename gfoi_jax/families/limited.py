"""A covariance whose time and memory are linear in d: a diagonal, and a few learnt directions.

It is D·(I + VᵀV)·D, as in VkD-CMA (Akimoto and Hansen, 2016). A step adds the shape path to V as
one more row, makes the rows orthogonal again, and drops the shortest.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import library
from gfoi_jax.core.matrices import matmul
from gfoi_jax.core.outliers import divide
from gfoi_jax.families.covariance import CovarianceUpdate, Diagonal, RankMuSum

NUM_DIRECTIONS = 8
# The path teaches this many times as fast as it would a full matrix. Like that rate it must fall as
# 1/d², or the path's own noise grows into directions.
_PATH_FACTOR = 2.0
# A direction's length is learnt at this share of an axis's rate.
_LENGTH_SHARE = 1 / 3


class Limited(Diagonal):
    """`array` is D. The rows of V, `directions`, are orthogonal and in its units."""

    directions: jax.Array

    @classmethod
    def of(cls, stds: jax.Array) -> Self:
        return cls(stds, jnp.zeros((min(NUM_DIRECTIONS, len(stds)), len(stds)), stds.dtype))

    def apply(self, normal: jax.Array) -> jax.Array:
        return self._stretched(normal) * self.array

    def rank_mu_sum(self, weights: jax.Array, normal: jax.Array) -> RankMuSum:
        along = matmul(weights, matmul(normal, self.directions.T) ** 2)
        return super().rank_mu_sum(weights, normal)._replace(shape=divide(along, self._squares))

    def learnt(self, update: CovarianceUpdate) -> Self:
        logs, squares, rate = update.axis_logs, self._squares, _PATH_FACTOR * update.rank_one
        growth = _LENGTH_SHARE * update.axis_mu * (update.rank_mu_sum.shape - update.total) - rate
        # Beside a longer one, the other directions would be lost to rounding.
        wanted = jnp.clip((1 + squares) * jnp.exp(growth) - 1, 0, 1 / jnp.finfo(logs.dtype).eps)
        kept = self.directions * jnp.sqrt(divide(wanted, squares))[:, None]
        rows = jnp.concatenate([kept, jnp.sqrt(rate) * self._stretched(update.path)[None]])
        # A valley stays where it is while the axes change their scales.
        rows *= jnp.exp(logs.mean() - logs)
        turn = jnp.linalg.eigh(matmul(rows, rows.T), symmetrize_input=False).eigenvectors
        return super().learnt(update)._replace(directions=matmul(turn[:, 1:].T, rows))

    def reset(self, stds: jax.Array, kept: float) -> Self:
        new = super().reset(stds, kept)._replace(directions=kept**0.5 * self.directions)
        return new._replace(array=new.array / np.sqrt(1 + np.sum(new.directions**2) / len(stds)))

    def variances(self, units: jax.Array) -> jax.Array:
        return super().variances(units) * (1 + (self.directions**2).sum(axis=-2))

    def widened(self, stretches: jax.Array | None, stds: jax.Array) -> Self:
        new, xp = super().widened(stretches, stds), library(self, stretches, stds)
        kept = 0 if stretches is None else self.array * stretches
        shares = kept / xp.where(new.array > 0, new.array, 1)
        return new._replace(directions=self.directions * shares[..., None, :])

    @property
    def _squares(self) -> Any:
        return (self.directions**2).sum(axis=-1)

    def _stretched(self, normal: Any) -> Any:
        """z·√(I + VᵀV). It works in NumPy too."""
        xp = library(self, normal)
        times = np.matmul if xp is np else matmul
        along = times(normal, self.directions.T) / (1 + xp.sqrt(1 + self._squares))
        return normal + times(along, self.directions)
