"""A number of samples that is chosen at run time, so that one program serves several rounds.

Arrays with an entry for each candidate are padded to the greatest size. The candidates themselves
are made, evaluated and summed in blocks of the least size, and only as many as are in use.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.pytree import Node, static

Numbers = TypeVar("Numbers")


class PaddedSizes(Node):
    """`num_sizes` sizes that double from the even `least`. N is least·2^`doublings`."""

    doublings: jax.Array | np.int32
    least: int = static()
    num_sizes: int = static()

    @property
    def sizes(self) -> list[int]:
        return [self.least << doublings for doublings in range(self.num_sizes)]

    @property
    def capacity(self) -> int:
        return self.sizes[-1]

    @property
    def num_blocks(self) -> jax.Array:
        return jnp.left_shift(jnp.int32(1), self.doublings)

    @property
    def size(self) -> jax.Array:
        return self.least * self.num_blocks

    @property
    def is_used(self) -> jax.Array:
        """False for the padding."""
        return jnp.arange(self.capacity, dtype=jnp.int32) < self.size

    def look_up(self, function: Callable[[int], Numbers], dtype: np.dtype) -> Numbers:
        """`function(size)`, for a function that works on the host and gives a pytree of numbers."""
        results = [function(size) for size in self.sizes]
        table = np.array([jax.tree.leaves(result) for result in results], dtype)
        row = jax.lax.dynamic_index_in_dim(table, self.doublings, keepdims=False)
        return jax.tree.unflatten(jax.tree.structure(results[0]), jnp.unstack(row))
