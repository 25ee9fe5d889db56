"""Turn a few points apart, until they are nearly orthogonal or cover all directions evenly.

With a handful of points in a few dimensions, even Sobol's leave some directions out. Orthogonal
ones help an evolution strategy (Wang, Emmerich and Bäck, 2014). Each point keeps its length, so it
still has mean 0 and covariance I, but it is no longer exactly normal.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

from gfoi_jax.products import matmul
from gfoi_jax.sampling.point_sets import PointSet, Request, Sobol
from gfoi_jax.sampling.points import Points

# In more dimensions, or with more points, Sobol's are even enough as they are.
MAX_DIMENSION, MAX_SAMPLES_A_DIMENSION = 32, 6
_NUM_ITERATIONS = 3


class Frame(PointSet):
    """Sobol points, turned apart. `seed` holds them all, or the first of each mirrored pair."""

    @classmethod
    def suits(cls, request: Request) -> bool:
        size = request.variates.size
        return 1 < size <= MAX_DIMENSION and cls.size(request) <= MAX_SAMPLES_A_DIMENSION * size

    @classmethod
    def draw(cls, key: jax.Array, request: Request) -> Self:
        size = cls.size(request)
        normal = Sobol.draw(key, request).rows(0, size).base_normal
        return cls(_turned_apart(normal), size, request.antithetic, request.variates)

    def rows(self, start: int | jax.Array, size: int) -> Points:
        stride = 2 if self.antithetic else 1
        normal = jax.lax.dynamic_slice_in_dim(self.seed, start // stride, -(-size // stride))
        normal *= jnp.where(start % stride, -1, 1).astype(normal.dtype)
        return Points(normal, ndtr(normal), start, size, self.antithetic and size > 1)


def _turned_apart(normal: jax.Array) -> jax.Array:
    """Newton-Schulz steps towards the polar factor, which need only matrix products."""

    def squares(rows: jax.Array) -> jax.Array:
        return jnp.sum(rows**2, axis=1, keepdims=True) + 1e-30

    def turn(_: jax.Array, rows: jax.Array) -> jax.Array:
        units = rows * jax.lax.rsqrt(squares(rows))
        wide = units if count <= size else units.T
        gram = matmul(wide, wide.T)
        # Under this bound on the largest eigenvalue, no direction can flip.
        bound = jnp.maximum(2 * max(1, count / size), jnp.abs(gram).sum(axis=1).max())
        wide -= matmul(gram, wide) / (1.5 * bound)
        return wide if count <= size else wide.T

    count, size = normal.shape
    turned = jax.lax.fori_loop(0, _NUM_ITERATIONS, turn, normal)
    return turned * jnp.sqrt(squares(normal) / squares(turned))
