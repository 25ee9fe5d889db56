"""Which of a model's arrays are worked on together: its random numbers, or its moments.

Every block is more code to compile, so small neighbours share a vector. A large piece, or one that
may be sharded, is a block by itself, in its own shape.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import divided_by_one

Shape: TypeAlias = tuple[int, ...]

# The most numbers in a shared block, which bounds the copy that joining its pieces makes.
_MAX_SHARED = 2**18
# From so many pieces on, they are cut in the way that compiles fastest.
_MANY_PIECES = 16


@dataclasses.dataclass(frozen=True)
class Pieces:
    """The pieces' shapes, in order, and block by block."""

    groups: tuple[tuple[Shape, ...], ...]

    @classmethod
    def of(cls, pieces: Iterable[tuple[Shape, bool]]) -> Self:
        """Each piece is a shape, and whether it must stand alone."""
        groups: list[list[Shape]] = []
        room = 0
        for shape, is_alone in pieces:
            size = math.prod(shape)
            if is_alone or size > room:
                groups.append([])
                room = 0 if is_alone else _MAX_SHARED
            groups[-1].append(shape)
            room -= size
        return cls(tuple(map(tuple, groups)))

    @property
    def blocks(self) -> tuple[Shape, ...]:
        return tuple(g[0] if len(g) == 1 else (sum(map(math.prod, g)),) for g in self.groups)

    def cut(self, blocks: Sequence[jax.Array]) -> list[jax.Array]:
        """The pieces. Leading axes of a block lead its pieces."""
        pieces = []
        for block, shapes in zip(blocks, self.groups, strict=True):
            if len(shapes) == 1:
                pieces.append(block)
                continue
            parts = _split(block, list(map(math.prod, shapes)))
            pieces += [p.reshape(block.shape[:-1] + s) for p, s in zip(parts, shapes, strict=True)]
        return pieces

    def joined(self, pieces: Iterable[jax.Array]) -> list[jax.Array]:
        """Undo `cut`, for pieces with no leading axes."""
        rest = iter(pieces)
        each = (list(itertools.islice(rest, len(shapes))) for shapes in self.groups)
        return [own[0] if len(own) == 1 else jnp.concatenate(own, axis=None) for own in each]

    def spread(self, numbers: jax.Array) -> list[jax.Array]:
        """For each block, an array in which each entry has its own piece's entry of `numbers`."""
        factors, start = [], 0
        for shapes in self.groups:
            places = np.arange(start, start + len(shapes), dtype=np.uint32)
            start += len(shapes)
            owners = np.repeat(places, [*map(math.prod, shapes)]) if len(shapes) > 1 else places[0]
            factors.append(numbers.at[owners].get(mode="promise_in_bounds"))
        return factors


def _split(block: jax.Array, sizes: list[int]) -> list[jax.Array]:
    starts = list(itertools.accumulate(sizes[:-1], initial=0))
    if len(sizes) < _MANY_PIECES:
        return jnp.split(block, starts[1:], axis=-1)
    # XLA compiles equal kernels once. Known offsets would make each layer's kernels its own, and
    # so would any arithmetic that it fused into them.
    hidden = jax.lax.optimization_barrier(list(map(np.uint32, starts)))
    block = jax.lax.optimization_barrier(divided_by_one(block))
    return [jax.lax.dynamic_slice_in_dim(block, *at, -1) for at in zip(hidden, sizes, strict=True)]
