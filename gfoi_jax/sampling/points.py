"""`Points`: some rows of a point set, as a family sees them."""

from typing import Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from gfoi_jax.core.matrices import matmul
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
        scales = scale * jnp.array([[1], [-1]], self.base_normal.dtype)
        return self._interleave(centre + scales * self.base_normal[:, None])

    def weighted_sum(self, weights: jax.Array) -> jax.Array:
        """`weights @ normal`, at half the cost for mirrored pairs."""
        weights = weights.astype(self.base_normal.dtype)
        if self.paired:
            pairs = jnp.pad(weights, (0, self.size % 2)).reshape(-1, 2)
            weights = pairs[:, 0] - pairs[:, 1]
        return matmul(weights, self.base_normal)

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

    def _interleave(self, pairs: jax.Array) -> jax.Array:
        return pairs.reshape(2 * len(pairs), -1)[: self.size]
