"""`Points`: some rows of a point set, as a family sees them."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from gfoi_jax.core.pytree import Node, static
from gfoi_jax.sampling import words


class Points(Node):
    """The randomness of `size` candidates, one row each.

    A family reads `normal` or `uniform`, two views of the same numbers, and makes candidates
    from them. It pays only for the view that it reads.
    """

    base_normal: jax.Array
    base_uniform: jax.Array
    # The number of the first row, within the step.
    start: int | jax.Array
    size: int = static()
    # If so, only the even rows are stored, and each odd row mirrors the one before it.
    paired: bool = static()

    @classmethod
    def from_words(cls, base: jax.Array, start: int | jax.Array, size: int, paired: bool) -> Self:
        return cls(words.to_normal(base), words.to_uniform(base), start, size, paired)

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
        if not self.paired:
            return self.base_uniform
        base = self.base_uniform
        mirrored = 1 - jnp.maximum(base, jnp.finfo(base.dtype).epsneg)
        return self._interleave(jnp.stack([base, mirrored], axis=1))

    def around(self, centre: jax.Array | float, scale: jax.Array | float) -> jax.Array:
        """`centre + scale * normal`, without writing out the mirrored rows."""
        if not self.paired:
            return centre + scale * self.base_normal
        signs = jnp.array([1, -1], self.base_normal.dtype)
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
        return jnp.tensordot(self._net(weights), self.base_normal, 1, precision="highest")

    def pooled(self, weights: jax.Array) -> jax.Array:
        """The weight of each stored row, with that of its mirror added."""
        if not self.paired:
            return weights
        pairs = jnp.pad(weights, (0, self.size % 2)).reshape(-1, 2)
        return pairs[:, 0] + pairs[:, 1]

    @property
    def base_indices(self) -> jax.Array:
        """The stored rows' numbers, within the step."""
        return self.start + jnp.arange(0, self.size, 2 if self.paired else 1)

    def columns(self, start: int, stop: int, dtype: DTypeLike) -> Self:
        """Some of the columns."""
        limits = jnp.finfo(dtype)
        uniform = self.base_uniform[:, start:stop].astype(dtype)
        return self._replace(
            base_normal=self.base_normal[:, start:stop].astype(dtype),
            base_uniform=jnp.clip(uniform, limits.tiny, 1 - limits.epsneg),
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
        pairs = jnp.pad(weights, (0, self.size % 2)).reshape(-1, 2)
        return pairs[:, 0] - pairs[:, 1]

    def _interleave(self, pairs: jax.Array) -> jax.Array:
        return jax.lax.collapse(pairs, 0, 2)[: self.size]
