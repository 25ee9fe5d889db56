"""Work through a step's candidates: all at once, a chunk at a time, or a share on each device.

A chunk is made from the step's point set when it is needed, once to be evaluated and once more to
be summed. Memory then grows with the chunk, not with N, and no candidate ever leaves its device.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from gfoi_jax import devices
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

    def pick(self, tree: PyTree, index: jax.Array) -> PyTree:
        """Candidate number `index`'s row if it is here, or else zeros, to be summed over chunks."""
        index = index - self.start
        here = (index >= 0) & (index < self.points.size)

        def row(leaf: jax.Array) -> jax.Array:
            found = jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False)
            return jnp.where(here, found, jnp.zeros_like(found))

        return jax.tree.map(row, tree)


# Gives a chunk's sums, and arrays with an entry for each of its candidates.
Visit: TypeAlias = Callable[[Chunk], tuple[PyTree, PyTree]]


@dataclasses.dataclass(frozen=True)
class Sweep:
    """A way through one batch.

    Attributes:
        batch: The candidates. With several chunks its `x` goes unread, so it is never computed.
        sample: Makes candidates from points.
        chunk_size: The most to hold at a time.
        mesh: The devices to share the candidates, which must all be making this sweep.
    """

    batch: Batch
    sample: Callable[[Points], PyTree]
    chunk_size: int
    mesh: Mesh | None

    def map(self, function: Callable[[Chunk], PyTree]) -> PyTree:
        """Join the results, which have one entry for each candidate of a chunk."""
        return self._run(lambda chunk: (None, function(chunk)))[1]

    def sum(self, function: Callable[[Chunk], PyTree]) -> PyTree:
        """Add the results up."""
        return self._run(lambda chunk: (function(chunk), None))[0]

    def _run(self, function: Visit) -> tuple[PyTree, PyTree]:
        size = self.batch.point_set.num_samples
        if self.mesh is not None:
            return self._over_devices(function, self.mesh)
        if self.chunk_size < size:
            return self._in_chunks(function, 0, size)
        return function(Chunk(0, self.batch.points, self.batch.x))

    def _over_devices(self, function: Visit, mesh: Mesh) -> tuple[PyTree, PyTree]:
        """The first devices take a full share each. One may take less, and any others rest."""
        size, place = self.batch.point_set.num_samples, devices.index(mesh)
        share = -(-size // mesh.size)
        share += self._splits_a_pair(share)
        num_full, left_over = divmod(size, share)

        def work(count: int) -> tuple[PyTree, PyTree]:
            if not count:
                return jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: work(share)))
            sums, entries = self._in_chunks(function, share * place, count)
            return sums, jax.tree.map(
                lambda a: jnp.pad(a, [(0, share - count)] + [(0, 0)] * (a.ndim - 1)), entries
            )

        if num_full == mesh.size:
            sums, entries = work(share)
        else:
            works = [functools.partial(work, count) for count in (share, left_over, 0)]
            sums, entries = jax.lax.switch(place - num_full + 1, works)
        return devices.summed(mesh, sums), devices.joined(mesh, size, entries)

    def _in_chunks(
        self, function: Visit, first: int | jax.Array, count: int
    ) -> tuple[PyTree, PyTree]:
        @jax.jit(static_argnums=1)
        def visit(start: jax.Array, size: int) -> tuple[PyTree, PyTree]:
            points = self.batch.point_set.rows(start, size)
            return function(Chunk(start, points, self.sample(points)))

        if count <= self.chunk_size:
            return visit(first, count)
        size = self.chunk_size - self._splits_a_pair(self.chunk_size)
        num_chunks, left_over = divmod(count, size)

        def accumulate(total: PyTree, start: jax.Array) -> tuple[PyTree, PyTree]:
            sums, entries = visit(start, size)
            return jax.tree.map(jnp.add, total, sums), entries

        starts = first + size * jnp.arange(num_chunks + 1, dtype=jnp.int32)
        zeros = jax.tree.map(jnp.zeros_like, visit.eval_shape(starts[0], size)[0])
        total, entries = jax.lax.scan(accumulate, zeros, starts[:-1])
        entries = jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), entries)
        if left_over:
            sums, rest = visit(starts[-1], left_over)
            total = jax.tree.map(jnp.add, total, sums)
            entries = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), entries, rest)
        return total, entries

    def _splits_a_pair(self, size: int) -> bool:
        """Rows are made one at a time, or else from the first of a mirrored pair."""
        return self.batch.point_set.antithetic and size > 1 and size % 2 == 1
