"""A covariance whose time and memory are linear in d: a diagonal, and a few learnt directions.

It is D·(I + VᵀV)·D, as in VkD-CMA (Akimoto and Hansen, 2016). A step adds the shape path to V as
one more row, makes the rows orthogonal again, and drops the shortest.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import Array, clip, library
from gfoi_jax.core.matrices import eigenvectors, matmul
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

    directions: Array

    @classmethod
    def of(cls, stds: Array) -> Self:
        shape = min(NUM_DIRECTIONS, len(stds)), len(stds)
        return cls(stds, library(stds).zeros(shape, stds.dtype))

    def apply(self, normal: Array) -> Array:
        return self._stretched(normal) * self.array

    def solve(self, steps: Array, units: Array) -> Array:
        """By Woodbury's identity, since `widened` leaves rows that are not orthogonal."""
        xp, rows = library(self.directions, steps), self.directions
        stretched = super().solve(steps, units)
        inner = xp.diag(self._divisors) + matmul(rows, rows.T)
        along = matmul(matmul(stretched, rows.T), xp.linalg.pinv(inner, hermitian=True))
        return stretched - matmul(along, rows)

    def rank_mu_sum(self, weights: Array, normal: Array) -> RankMuSum:
        along = matmul(weights, matmul(normal, self.directions.T) ** 2)
        return super().rank_mu_sum(weights, normal)._replace(shape=divide(along, self._squares))

    def learnt(self, update: CovarianceUpdate) -> Self:
        xp = library(self.directions, update.path)
        logs, squares, rate = update.axis_logs, self._squares, _PATH_FACTOR * update.rank_one
        growth = _LENGTH_SHARE * update.axis_mu * (update.rank_mu_sum.shape - update.total) - rate
        # Beside a longer one, the other directions would be lost to rounding.
        wanted = clip((1 + squares) * xp.exp(growth) - 1, 0, 1 / jnp.finfo(squares.dtype).eps)
        kept = self.directions * xp.sqrt(divide(wanted, squares))[:, None]
        rows = xp.concatenate([kept, xp.sqrt(rate) * self._stretched(update.path)[None]])
        # A valley stays where it is while the axes change their scales.
        rows *= xp.exp(logs.mean() - logs)
        turn = eigenvectors(matmul(rows, rows.T))
        directions = matmul(turn[:, 1:].T, rows).astype(self.directions.dtype)
        return super().learnt(update)._replace(directions=directions)

    def reset(self, stds: Array, kept: float) -> Self:
        new = super().reset(stds, kept)._replace(directions=kept**0.5 * self.directions)
        return new._replace(array=new.array / np.sqrt(1 + np.sum(new.directions**2) / len(stds)))

    def variances(self, units: Array) -> Array:
        return super().variances(units) * (1 + (self.directions**2).sum(axis=-2))

    def widened(self, stretches: Array | None, stds: Array) -> Self:
        new, xp = super().widened(stretches, stds), library(self, stretches, stds)
        kept = 0 if stretches is None else self.array * stretches
        shares = kept / xp.where(new.array > 0, new.array, 1)
        return new._replace(directions=self.directions * shares[..., None, :])

    @property
    def _squares(self) -> Any:
        return (self.directions**2).sum(axis=-1)

    def _stretched(self, normal: Any) -> Any:
        """z·√(I + VᵀV)."""
        along = matmul(normal, self.directions.T) / self._divisors
        return normal + matmul(along, self.directions)

    @property
    def _divisors(self) -> Any:
        """The vector c for which √(I + VᵀV) is I + Vᵀ·diag(1/c)·V."""
        return 1 + library(self.directions).sqrt(1 + self._squares)
