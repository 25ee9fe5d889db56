"""Work through a step's candidates: all at once, a chunk at a time, or a share on each device.

A chunk is made from the step's point set when it is needed, once to be evaluated and once more to
be summed. Memory then grows with the chunk, not with N, and no candidate ever leaves its device.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from gfoi_jax.core import devices
from gfoi_jax.core.arrays import consecutive, library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.sampling import PaddedSizes, Points
from gfoi_jax.step.state import Batch


class Chunk(NamedTuple):
    """Consecutive candidates, from number `start`."""

    start: int | jax.Array
    points: Points
    x: PyTree

    def share(self, tree: PyTree) -> PyTree:
        """This chunk's part of arrays that have an entry for each of the N candidates."""
        size = self.points.size
        return jax.tree.map(lambda a: consecutive(a, self.start, size), tree)

    def pick(self, tree: PyTree, index: jax.Array) -> PyTree:
        """Candidate number `index`'s row if it is here, or else zeros, to be summed over chunks."""
        index = index - self.start
        here = (index >= 0) & (index < self.points.size)

        def row(leaf: jax.Array) -> jax.Array:
            if library(leaf, index) is np:
                return leaf[index] if here else np.zeros_like(leaf[0])  # type: ignore[return-value]
            found = jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False)
            return jnp.where(here, found, jnp.zeros_like(found))

        return jax.tree.map(row, tree)


# Gives a chunk's summary, and arrays with an entry for each of its candidates.
Visit: TypeAlias = Callable[[Chunk], tuple[PyTree, PyTree]]
Combine: TypeAlias = Callable[[PyTree, PyTree], PyTree]


class _Sum:
    """Merges the chunks' summaries by adding them."""

    def combine(self, earlier: PyTree, later: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, earlier, later)

    def first(self, like: PyTree) -> PyTree:
        """What a loop over summaries with these shapes starts from."""
        return jax.tree.map(jnp.zeros_like, like)

    def alone(self, summary: PyTree) -> PyTree:
        """The result if there is only one chunk."""
        return summary

    def across(self, mesh: Mesh, num_working: int, summary: PyTree) -> PyTree:
        """The result of all devices, of which the first `num_working` had candidates."""
        return devices.summed(mesh, summary)


@dataclasses.dataclass(frozen=True)
class _Fold:
    """Merges them with any function. Each device starts from `initial`. See `_Sum`."""

    combine: Combine
    initial: PyTree

    def first(self, like: PyTree) -> PyTree:
        return self.initial

    def alone(self, summary: PyTree) -> PyTree:
        return self.combine(self.initial, summary)

    def across(self, mesh: Mesh, num_working: int, summary: PyTree) -> PyTree:
        each = devices.joined(mesh, num_working, jax.tree.map(lambda a: a[None], summary))
        return jax.lax.scan(lambda a, b: (self.combine(a, b), None), self.initial, each)[0]


_Merge: TypeAlias = _Sum | _Fold


@dataclasses.dataclass(frozen=True)
class Sweep:
    """A way through one batch.

    Attributes:
        batch: The candidates. With several chunks its `x` goes unread, so it is never computed.
        sample: Makes candidates from points.
        chunk_size: The most to hold at a time.
        mesh: The devices to share the candidates, which must all be making this sweep.
        padded: If the batch's size is only a capacity, the blocks to visit. Other entries are 0.
    """

    batch: Batch
    sample: Callable[[Points], PyTree]
    chunk_size: int
    mesh: Mesh | None
    padded: PaddedSizes | None

    def map(self, function: Callable[[Chunk], PyTree]) -> PyTree:
        """Join the results, which have one entry for each candidate of a chunk."""
        return self._run(lambda chunk: (None, function(chunk)), _Sum())[1]

    def sum(self, function: Callable[[Chunk], PyTree]) -> PyTree:
        """Add the results up."""
        return self._run(lambda chunk: (function(chunk), None), _Sum())[0]

    def fold(self, function: Visit, combine: Combine, initial: PyTree) -> tuple[PyTree, PyTree]:
        """Merge the chunks' summaries in the order of their rows, and join their entries.

        Args:
            function: Gives a chunk's summary, and entries as in `map`.
            combine: Merges an earlier and a later summary into one with the dtypes of `initial`.
                It must be associative, and `combine(s, s)` must equal s.
            initial: The summary that comes before all others. On a mesh it also comes before
                each device's share.
        """
        return self._run(function, _Fold(combine, initial))

    def _run(self, function: Visit, merge: _Merge) -> tuple[PyTree, PyTree]:
        size = self.batch.point_set.num_samples
        if self.padded is not None:
            return self._in_blocks(function, merge, self.padded)
        if self.mesh is not None:
            return self._over_devices(function, merge, self.mesh)
        if self.chunk_size < size:
            return self._in_chunks(function, merge, 0, size)
        summary, entries = function(Chunk(0, self.batch.points, self.batch.x))
        return merge.alone(summary), entries

    def _over_devices(self, function: Visit, merge: _Merge, mesh: Mesh) -> tuple[PyTree, PyTree]:
        """The first devices take a full share each. One may take less, and any others rest."""
        size, place = self.batch.point_set.num_samples, devices.index(mesh)
        share = _share(size, mesh, self.batch.point_set.antithetic)
        num_full, left_over = divmod(size, share)

        def work(count: int) -> tuple[PyTree, PyTree]:
            if not count:
                return jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: work(share)))
            summary, entries = self._in_chunks(function, merge, share * place, count)
            return summary, jax.tree.map(
                lambda a: jnp.pad(a, [(0, share - count)] + [(0, 0)] * (a.ndim - 1)), entries
            )

        if num_full == mesh.size:
            summary, entries = work(share)
        else:
            works = [functools.partial(work, count) for count in (share, left_over, 0)]
            summary, entries = jax.lax.switch(place - num_full + 1, works)
        num_working = num_full + (left_over > 0)
        return merge.across(mesh, num_working, summary), devices.joined(mesh, size, entries)

    def _in_blocks(
        self, function: Visit, merge: _Merge, padded: PaddedSizes
    ) -> tuple[PyTree, PyTree]:
        visit, size = self._visitor(function), padded.least

        def accumulate(block: jax.Array, past: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            start, (total, joined) = block * size, past
            summary, entries = visit(start, size)
            place = functools.partial(
                jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0
            )
            return merge.combine(total, summary), jax.tree.map(place, joined, entries)

        summary, entries = visit.eval_shape(jnp.int32(0), size)
        blank = jax.tree.map(lambda a: jnp.zeros((padded.capacity, *a.shape[1:]), a.dtype), entries)
        past = merge.first(summary), blank
        return jax.lax.fori_loop(jnp.int32(0), padded.num_blocks, accumulate, past)

    def _in_chunks(
        self, function: Visit, merge: _Merge, first: int | jax.Array, count: int
    ) -> tuple[PyTree, PyTree]:
        visit = self._visitor(function)
        if count <= self.chunk_size:
            summary, entries = visit(first, count)
            return merge.alone(summary), entries
        size = self.chunk_size - _splits_a_pair(self.chunk_size, self.batch.point_set.antithetic)
        num_chunks, left_over = divmod(count, size)

        def accumulate(total: PyTree, start: jax.Array) -> tuple[PyTree, PyTree]:
            summary, entries = visit(start, size)
            return merge.combine(total, summary), entries

        starts = first + size * jnp.arange(num_chunks + 1, dtype=jnp.int32)
        total = merge.first(visit.eval_shape(starts[0], size)[0])
        total, entries = jax.lax.scan(accumulate, total, starts[:-1])
        entries = jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), entries)
        if left_over:
            summary, rest = visit(starts[-1], left_over)
            total = merge.combine(total, summary)
            entries = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), entries, rest)
        return total, entries

    def _visitor(self, function: Visit) -> Any:
        """`function`, on the chunk of a given start and size."""

        def visit(start: jax.Array, size: int) -> tuple[PyTree, PyTree]:
            points = self.batch.point_set.rows(start, size)
            return function(Chunk(start, points, self.sample(points)))

        return jax.jit(visit, static_argnums=1)


def chunk_sizes(size: int, chunk_size: int, mesh: Mesh | None, antithetic: bool) -> set[int]:
    """The sizes of all the chunks that a sweep makes of `size` candidates."""
    share = size if mesh is None else _share(size, mesh, antithetic)
    full = chunk_size - _splits_a_pair(chunk_size, antithetic)
    counts = (share, size % share)
    return {n for c in counts for n in ([c] if c <= chunk_size else [full, c % full])} - {0}


def _share(size: int, mesh: Mesh, antithetic: bool) -> int:
    share = -(-size // mesh.size)
    return share + _splits_a_pair(share, antithetic)


def _splits_a_pair(size: int, antithetic: bool) -> bool:
    """Rows are made one at a time, or else from the first of a mirrored pair."""
    return antithetic and size > 1 and size % 2 == 1
