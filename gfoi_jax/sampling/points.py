"""`Points`: some rows of a point set, as a family sees them."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from gfoi_jax.core.arrays import Real, clip, library
from gfoi_jax.core.matrices import matmul
from gfoi_jax.core.pytree import Node, static
from gfoi_jax.sampling import words


class Points(Node):
    """The randomness of `size` candidates, one row each.

    A family reads `normal` or `uniform`, two views of the same numbers, and makes candidates
    from them. It pays only for the view that it reads.
    """

    base_normal: jax.Array
    # None in NumPy, which has no compiler to drop a view that nobody reads.
    base_uniform: Any
    # The number of the first row, within the step.
    start: int | jax.Array
    size: int = static()
    # If so, only the even rows are stored, and each odd row mirrors the one before it.
    paired: bool = static()

    @classmethod
    def from_words(cls, base: jax.Array, start: int | jax.Array, size: int, paired: bool) -> Self:
        uniform = None if library(base) is np else words.to_uniform(base)
        return cls(words.to_normal(base), uniform, start, size, paired)

    @classmethod
    def from_normal(cls, base: jax.Array, start: int | jax.Array, size: int, paired: bool) -> Self:
        uniform = None if library(base) is np else words.normal_cdf(base)
        return cls(base, uniform, start, size, paired)

    @classmethod
    def of_blocks(cls, blocks: list[Self]) -> Self:
        """The same rows in several arrays, of any shapes. They are read through `blocks`."""
        each = zip(*((block.base_normal, block.base_uniform) for block in blocks), strict=True)
        return blocks[0]._replace(**dict(zip(("base_normal", "base_uniform"), each, strict=True)))

    @property
    def blocks(self) -> list[Self]:
        """Undo `of_blocks`."""
        each = zip(self.base_normal, self.base_uniform, strict=True)
        return [self._replace(base_normal=a, base_uniform=b) for a, b in each]

    @property
    def normal(self) -> jax.Array:
        """Shaped `(size, num_variates)`. Each row is distributed as N(0, I)."""
        return self.around(0.0, 1.0)

    @property
    def uniform(self) -> jax.Array:
        """Shaped `(size, num_variates)`. Each row is uniform on the open unit cube."""
        base = self.base_uniform
        if base is None:
            base = _inside(words.normal_cdf(self.base_normal))
        if not self.paired:
            return base
        xp = library(base)
        mirrored = 1 - xp.maximum(base, jnp.finfo(base.dtype).epsneg)
        return self._interleave(xp.stack([base, mirrored], axis=1))

    def around(self, centre: Real, scale: Real) -> Any:
        """`centre + scale * normal`, without writing out the mirrored rows."""
        if not self.paired:
            return centre + scale * self.base_normal
        signs = library(self.base_normal).array([1, -1], self.base_normal.dtype)
        scales = scale * signs.reshape(2, *(1,) * (self.base_normal.ndim - 1))
        return self._interleave(centre + scales * self.base_normal[:, None])

    @property
    def unmirrored(self) -> jax.Array:
        """`normal` with the odd rows negated, so that both of a mirrored pair are alike."""
        if not self.paired:
            return jax.vmap(jnp.multiply)(self.base_normal, self._signs)
        return self._interleave(jnp.repeat(self.base_normal[:, None], 2, axis=1))

    def unmirrored_weights(self, weights: jax.Array) -> jax.Array:
        """The stored rows' weights, in a sum over products of `normal` and `unmirrored`."""
        return self._net(weights) * self._signs

    def weighted_sum(self, weights: jax.Array) -> jax.Array:
        """`weights @ normal`, at half the cost for mirrored pairs."""
        net = self._net(weights)
        if library(net, self.base_normal) is np:
            return net @ self.base_normal
        if self.base_normal.ndim == 2:
            return matmul(net, self.base_normal)
        return jnp.tensordot(net, self.base_normal, 1, precision="highest")

    def pooled(self, weights: jax.Array) -> jax.Array:
        """The weight of each stored row, with that of its mirror added."""
        if not self.paired:
            return weights
        pairs = self._in_pairs(weights)
        return pairs[:, 0] + pairs[:, 1]

    @property
    def base_indices(self) -> jax.Array:
        """The stored rows' numbers, within the step."""
        return self.start + jnp.arange(0, self.size, 2 if self.paired else 1)

    def columns(self, start: int, stop: int, dtype: DTypeLike) -> Self:
        """Some of the columns."""
        uniform = self.base_uniform
        return self._replace(
            base_normal=self.base_normal[:, start:stop].astype(dtype),
            base_uniform=None if uniform is None else _inside(uniform[:, start:stop].astype(dtype)),
        )

    def block(self, start: int, shape: tuple[int, ...]) -> Self:
        """The columns from `start`, in this shape."""

        def cut(base: jax.Array) -> Any:
            return base[:, start : start + math.prod(shape)].reshape(len(base), *shape)

        return self._replace(base_normal=cut(self.base_normal), base_uniform=cut(self.base_uniform))

    @property
    def _signs(self) -> jax.Array:
        return (1 - 2 * (self.base_indices % 2)).astype(self.base_normal.dtype)

    def _net(self, weights: jax.Array) -> jax.Array:
        """The weight of each stored row, less that of its mirror."""
        weights = weights.astype(self.base_normal.dtype)
        if not self.paired:
            return weights
        pairs = self._in_pairs(weights)
        return pairs[:, 0] - pairs[:, 1]

    def _in_pairs(self, weights: jax.Array) -> jax.Array:
        """A row for each pair. The last of an odd number has a mirror of no weight."""
        return (library(weights).pad(weights, (0, 1)) if self.size % 2 else weights).reshape(-1, 2)

    def _interleave(self, pairs: jax.Array) -> jax.Array:
        return pairs.reshape(2 * len(pairs), *pairs.shape[2:])[: self.size]


def _inside(uniform: jax.Array) -> jax.Array:
    """Uniform numbers that are never 0 or 1."""
    limits = jnp.finfo(uniform.dtype)
    return clip(uniform, limits.tiny, 1 - limits.epsneg)
