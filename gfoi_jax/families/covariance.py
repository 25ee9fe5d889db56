"""The adaptive family's covariance, held as a factor A: a candidate is mean + z·A, for normal z.

No step forms or factorises the covariance AᵀA. An update AᵀA → Aᵀ(I + Δ)A is made as
A → (I + Δ/2)·A, which agrees to first order (Beyer and Sendhoff, 2017). It takes matrix products
only, so it costs the same under `vmap`. AᵀA cannot lose its positive definiteness to rounding, and
A has only the square root of its condition number, which lets float32 go twice as many digits.
"""

import abc
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import Array, library, once, where_needed
from gfoi_jax.core.matrices import along, matmul, triangular_factor
from gfoi_jax.core.outliers import divide
from gfoi_jax.core.pytree import Node
from gfoi_jax.families.rates import MAX_SMALL

# The path lags. Uncapped, a coordinate that has drifted would go on widening until it overshot.
_MAX_PATH_SQUARE = 9.0


class RankMuSum(NamedTuple):
    """Sums over normal vectors z with signed weights, as far as a factor needs them.

    Attributes:
        axes: Σ w·z², entry by entry.
        shape: What the factor learns beyond a scale for each axis.
    """

    axes: Any = None
    shape: Any = None


class CovarianceUpdate(NamedTuple):
    """The terms of one step's update of the covariance, and their rates. See `Rates`.

    Attributes:
        total: The sum of the weights.
        path: The shape path.
        path_variance: The variance that it has if the ranks are random.
    """

    rank_mu_sum: RankMuSum
    total: Array
    path: Array
    path_variance: Array
    rank_mu: Array
    rank_one: Array
    axis_mu: Array
    axis_one: Array

    @property
    def axis_logs(self) -> Array:
        """The log of each axis's stretch."""
        drift = library(self.path).minimum(self.path**2, _MAX_PATH_SQUARE) - self.path_variance
        return (self.axis_mu * (self.rank_mu_sum.axes - self.total) + self.axis_one * drift) / 2


class Factor(Node, abc.ABC):
    """A square root of the covariance."""

    array: Array

    @classmethod
    @abc.abstractmethod
    def of(cls, stds: Array) -> Self:
        """The factor of independent coordinates."""

    @abc.abstractmethod
    def apply(self, normal: Array) -> Array:
        """z·A, for each row z."""

    @abc.abstractmethod
    def solve(self, steps: Array, units: Array) -> Array:
        """Undo `apply`. The steps are 0 in a fixed coordinate, and `units` is as in `variances`."""

    @abc.abstractmethod
    def rank_mu_sum(self, weights: Array, normal: Array) -> RankMuSum:
        """The sums over the rows z."""

    @abc.abstractmethod
    def learnt(self, update: CovarianceUpdate) -> Self:
        """The factor after a step, but for the step size."""

    def stretched(self, stretches: Array) -> Self:
        """The factor of this one's draws, times a number for each coordinate."""
        return self._replace(array=stretches.astype(self.array.dtype) * self.array)

    @abc.abstractmethod
    def reset(self, stds: Array, kept: float) -> Self:
        """A factor as large as `of(stds)`, whose covariance has this share of the present shape.

        It works in NumPy.
        """

    @abc.abstractmethod
    def variances(self, units: Array) -> Array:
        """Each coordinate's variance in these units, without which its square could overflow."""

    @abc.abstractmethod
    def widened(self, stretches: Array | None, stds: Array) -> Self:
        """The factor of this one's draws times `stretches`, plus independent ones with `stds`.

        None keeps nothing. Like `variances`, it works in NumPy too, and there with leading axes.
        """


class Full(Factor):
    """A d × d factor, which can follow a valley in any direction."""

    @classmethod
    def of(cls, stds: Array) -> Self:
        return cls(library(stds).diag(stds))

    def apply(self, normal: Array) -> Array:
        return once(matmul(normal, self.array))

    def solve(self, steps: Array, units: Array) -> Array:
        """A fixed coordinate makes A singular, so this gives the shortest z."""
        xp, stds = library(self.array, steps), units * self.variances(units) ** 0.5
        cutoff = len(stds) * jnp.finfo(stds.dtype).eps
        inverse = xp.linalg.pinv(xp.nan_to_num(divide(self.array, stds)), rtol=cutoff)
        return matmul(divide(steps, stds), inverse)

    def rank_mu_sum(self, weights: Array, normal: Array) -> RankMuSum:
        axes = matmul(weights, normal**2) if len(self.array) > MAX_SMALL else None
        return RankMuSum(axes, matmul(once(weights * normal.T), self.apply(normal)))

    def learnt(self, update: CovarianceUpdate) -> Self:
        """The diagonal of Δ may be learnt faster than the rest. Being in units of A, its noise
        does little harm to a valley along no axis."""
        path, rank_one = update.path[None], update.rank_one
        outer = matmul(rank_one * path.T, self.apply(path))
        gained = update.rank_mu * update.rank_mu_sum.shape + outer
        lost = rank_one * update.path_variance + update.rank_mu * update.total
        array = (1 - lost / 2) * self.array + gained / 2
        if update.rank_mu_sum.axes is not None:
            array *= library(array).exp(update.axis_logs)[:, None]
        return self._replace(array=once(array.astype(self.array.dtype)))

    def reset(self, stds: Array, kept: float) -> Self:
        shape = _in_units(self.array, stds)
        blend = kept * shape.T @ shape + (1 - kept) * np.eye(len(stds), dtype=stds.dtype)
        return self._replace(array=np.linalg.cholesky(blend).T * stds)

    def variances(self, units: Array) -> Array:
        squares = (self.array / units[..., None, :]) ** 2
        return squares.sum(-2) if library(squares) is np else along(jnp.add, squares, axis=0)

    def widened(self, stretches: Array | None, stds: Array) -> Self:
        xp = library(self, stretches, stds)
        own = stds[..., None] * xp.eye(stds.shape[-1], dtype=stds.dtype)
        if stretches is None:
            return self._replace(array=own)

        def joined() -> Array:
            rows = xp.concatenate([self.array * stretches[..., None, :], own], axis=-2)
            units = xp.abs(rows).max(axis=-2, keepdims=True)
            return triangular_factor(rows / xp.where(units > 0, units, 1)) * units

        return self._replace(array=where_needed(xp.any(stretches > 0, axis=-1), joined, own))


class Diagonal(Factor):
    """A scale for each coordinate, as in sep-CMA-ES (Ros and Hansen, 2008)."""

    @classmethod
    def of(cls, stds: Array) -> Self:
        return cls(stds)

    def apply(self, normal: Array) -> Array:
        return normal * self.array

    def solve(self, steps: Array, units: Array) -> Array:
        return steps / library(self.array).where(self.array == 0, 1, self.array)

    def rank_mu_sum(self, weights: Array, normal: Array) -> RankMuSum:
        return RankMuSum(matmul(weights, normal**2))

    def learnt(self, update: CovarianceUpdate) -> Self:
        # Only the faster rates of many dimensions could take a first-order update past 0.
        logs = update.axis_logs
        return self.stretched(library(logs).exp(logs) if len(logs) > MAX_SMALL else 1 + logs)

    def reset(self, stds: Array, kept: float) -> Self:
        blend = kept * _in_units(self.array, stds) ** 2 + (1 - kept)
        return self._replace(array=np.sqrt(blend) * stds)

    def variances(self, units: Array) -> Array:
        return (self.array / units) ** 2

    def widened(self, stretches: Array | None, stds: Array) -> Self:
        kept = 0 if stretches is None else self.array * stretches
        return self._replace(array=library(self, stds).hypot(kept, stds))


def _in_units(array: Any, stds: Any) -> Any:
    """A factor relative to `stds`, scaled so that the coordinates that can move have variance 1
    on average. A factor that has lost its shape, to zeros or to overflow, gives zeros."""
    moves = stds > 0
    array = np.where(moves, array / stds, 0)
    array /= np.abs(array).max()
    array *= np.sqrt(moves.sum().astype(array.dtype) / np.sum(array**2))
    return np.where(np.isfinite(array), array, 0)
