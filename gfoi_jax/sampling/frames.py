"""Turn a few points apart, until they are nearly orthogonal or cover all directions evenly.

With a handful of points in a few dimensions, even Sobol's leave some directions out. Orthogonal
ones help an evolution strategy (Wang, Emmerich and Bäck, 2014). Each point keeps its length, so it
still has mean 0 and covariance I, but it is no longer exactly normal.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import library
from gfoi_jax.core.matrices import along, matmul
from gfoi_jax.core.pytree import select
from gfoi_jax.sampling.point_sets import Request, Sobol, Stored
from gfoi_jax.sampling.points import Points

# In more dimensions, or with more points, Sobol's are even enough as they are.
MAX_DIMENSION, MAX_SAMPLES_A_DIMENSION = 32, 6
_NUM_ITERATIONS = 3


class Frame(Stored):
    """Sobol points, turned apart."""

    @classmethod
    def suits(cls, request: Request) -> bool:
        size = request.variates.size
        least = cls.size(request) if request.padded is None else request.padded.least
        return 1 < size <= MAX_DIMENSION and least <= MAX_SAMPLES_A_DIMENSION * size

    @classmethod
    def draw(cls, key: jax.Array, request: Request) -> Self:
        size = cls.size(request)
        normal = Sobol.draw(key, request).rows(0, size).base_normal
        return cls(_turned_apart(normal, len(normal)), size, request.antithetic, request.variates)


class PaddedFrame(Frame):
    """Mirrored points with padding: a `Frame` at the small sizes, and `plain` ones above."""

    plain: Sobol
    is_turned: jax.Array

    @classmethod
    def draw(cls, key: jax.Array, request: Request) -> Self:
        padded, plain = request.padded, Sobol.draw(key, request)
        assert padded is not None
        limit = MAX_SAMPLES_A_DIMENSION * request.variates.size
        most = max(size for size in padded.sizes if size <= limit)
        normal = jnp.where(padded.is_used[:most:2, None], plain.rows(0, most).base_normal, 0)
        turned = _turned_apart(normal, jnp.minimum(padded.size, most) // 2)
        return cls(turned, padded.capacity, True, request.variates, plain, padded.size <= most)

    def rows(self, start: int | jax.Array, size: int) -> Points:
        turned, plain = super().rows(start, size), self.plain.rows(start, size)
        return select(self.is_turned, turned, plain)


def _turned_apart(normal: jax.Array, count: int | jax.Array) -> jax.Array:
    """Newton-Schulz steps towards the polar factor, which need only matrix products.

    The rows after the first `count` are zero, and stay so.
    """

    def squares(rows: jax.Array) -> jax.Array:
        return along(jnp.add, rows**2, axis=1)[:, None] + 1e-30

    def reach(gram: jax.Array) -> jax.Array:
        return along(jnp.maximum, along(jnp.add, abs(gram), axis=1), axis=0)

    def turn(rows: jax.Array) -> jax.Array:
        squared = squares(rows)
        units = rows / np.sqrt(squared) if xp is np else rows * jax.lax.rsqrt(squared)
        wide = units if is_wide else units.T
        gram = matmul(wide, wide.T)
        # Under this bound on the largest eigenvalue, no direction can flip.
        bound = reach(gram)
        if not (is_wide or isinstance(count, int)):
            # Few rows have the tighter bound that they would have without the padding.
            bound = xp.where(count <= size, reach(matmul(units[:size], units[:size].T)), bound)
        wide = wide - matmul(gram, wide) / (1.5 * xp.maximum(least_bound, bound))
        return wide if is_wide else wide.T

    def written_out(rows: jax.Array) -> jax.Array:
        for _ in range(_NUM_ITERATIONS):
            rows = turn(rows)
        return rows

    def in_a_loop(rows: jax.Array) -> jax.Array:
        """A CPU compiles this sooner. On an accelerator each turn would launch more kernels."""
        return jax.lax.fori_loop(0, _NUM_ITERATIONS, lambda _, rows: turn(rows), rows)

    xp, size = library(normal), normal.shape[1]
    is_wide, least_bound = (
        len(normal) <= size,
        xp.maximum(2, 2 * count / size).astype(normal.dtype),
    )
    if xp is np:
        turned = written_out(normal)
    else:
        turn = jax.jit(turn)  # One trace then serves every turn on every platform.
        turned = jax.lax.platform_dependent(normal, cpu=in_a_loop, default=written_out)
    return turned * xp.sqrt(squares(normal) / squares(turned))
