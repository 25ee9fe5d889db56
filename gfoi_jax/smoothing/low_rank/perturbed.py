"""`Perturbed`: an array of one candidate's, held as a shared base and thin factors."""

import functools
from collections.abc import Callable, Iterable
from typing import Self

import jax
import jax.numpy as jnp

from gfoi_jax.core.pytree import Node, static
from gfoi_jax.smoothing import rounding


class Perturbed(Node):
    """The array gain·(base + Σ_r Π_k factors[k][r]).

    A factor has the axis of the rank, and then the base's axes, with a length of 1 on those along
    which it does not vary. So a matrix has factors shaped (r, m, 1) and (r, 1, n), and what moves
    the base's axes moves theirs. The gain is a scale of the candidate's own. It is kept apart, so
    that all candidates can still share the base.

    Attributes:
        leaf: The number of the parameter that it comes from.
    """

    base: jax.Array
    factors: tuple[jax.Array, ...]
    leaf: int = static()
    gain: jax.Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    @property
    def saves_nothing(self) -> bool:
        """Whether a factor has grown as large as the array."""
        return any(factor.shape[1:] == self.shape for factor in self.factors)

    def along(self, axes: Iterable[int]) -> frozenset[int]:
        """The numbers of the factors that vary along any of these axes."""
        return frozenset(
            number
            for axis in axes
            for number, factor in enumerate(self.factors)
            if factor.shape[1 + axis] > 1
        )

    def moved(self, base: jax.Array, move: Callable[[jax.Array], jax.Array]) -> Self:
        """With a new base, and `move` done to each rank of each factor."""
        return self._replace(base=base, factors=tuple(map(jax.vmap(move), self.factors)))

    def dense(self) -> jax.Array:
        return self.joined(self.base, jnp.sum(product(self.factors), axis=0))

    def joined(self, shared: jax.Array, change: jax.Array) -> jax.Array:
        """What a linear map makes of the array, from what it made of the base and the factors."""
        dtype = jnp.promote_types(shared.dtype, change.dtype)
        total = shared.astype(dtype) + change.astype(dtype)
        total = total if self.gain is None else total * self.gain.astype(dtype)
        if rounding.is_narrow(shared.dtype):
            return rounding.at_random(total, shared.dtype, self.factors[0].ravel()[0])
        return total.astype(shared.dtype)


def product(factors: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.multiply, factors)
