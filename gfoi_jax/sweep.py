"""Work through a step's candidates: all at once, or a chunk at a time.

A chunk is made from the step's point set when it is needed, once to be evaluated and once more to
be summed. Memory then grows with the chunk, not with N.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gfoi_jax.pytree import PyTree
from gfoi_jax.sampling import Points
from gfoi_jax.state import Batch


class Chunk(NamedTuple):
    """Consecutive candidates, from number `start`."""

    start: int | jax.Array
    points: Points
    x: PyTree

    def share(self, tree: PyTree) -> PyTree:
        """This chunk's part of arrays that have an entry for each of the N candidates."""
        size = self.points.size
        return jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, self.start, size), tree)

    def pick(self, index: jax.Array) -> PyTree:
        """Candidate number `index` if it is here, or else zeros, to be summed over chunks."""
        index = index - self.start
        here = (index >= 0) & (index < self.points.size)

        def row(leaf: jax.Array) -> jax.Array:
            found = jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False)
            return jnp.where(here, found, jnp.zeros_like(found))

        return jax.tree.map(row, self.x)


@dataclasses.dataclass(frozen=True)
class Sweep:
    """A way through one batch.

    Attributes:
        batch: The candidates. With several chunks its `x` goes unread, so it is never computed.
        sample: Makes candidates from points.
        chunk_size: The most to hold at a time.
    """

    batch: Batch
    sample: Callable[[Points], PyTree]
    chunk_size: int

    def map(self, function: Callable[[Chunk], PyTree]) -> PyTree:
        """Join the results, which have one entry for each candidate of a chunk."""
        return self._run(lambda chunk: (None, function(chunk)))[1]

    def sum(self, function: Callable[[Chunk], PyTree]) -> PyTree:
        """Add the results up."""
        return self._run(lambda chunk: (function(chunk), None))[0]

    def _run(self, function: Callable[[Chunk], tuple[PyTree, PyTree]]) -> tuple[PyTree, PyTree]:
        point_set, size = self.batch.point_set, self.chunk_size
        if size >= point_set.num_samples:
            return function(Chunk(0, self.batch.points, self.batch.x))
        if point_set.antithetic and size > 1:
            size -= size % 2
        num_chunks, left_over = divmod(point_set.num_samples, size)

        @jax.jit(static_argnums=1)
        def visit(start: jax.Array, size: int) -> tuple[PyTree, PyTree]:
            points = point_set.rows(start, size)
            return function(Chunk(start, points, self.sample(points)))

        def accumulate(total: PyTree, start: jax.Array) -> tuple[PyTree, PyTree]:
            sums, entries = visit(start, size)
            return jax.tree.map(jnp.add, total, sums), entries

        starts = size * jnp.arange(num_chunks + 1, dtype=jnp.int32)
        zeros = jax.tree.map(jnp.zeros_like, visit.eval_shape(starts[0], size)[0])
        total, entries = jax.lax.scan(accumulate, zeros, starts[:-1])
        entries = jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), entries)
        if left_over:
            sums, rest = visit(starts[-1], left_over)
            total = jax.tree.map(jnp.add, total, sums)
            entries = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), entries, rest)
        return total, entries
