"""A pytree as one vector for each dtype.

Each array costs microseconds to pass to a compiled call, and a kernel to update in a compiled loop.
A state has dozens, and a model can have hundreds.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax

from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree

# Packing copies an array, which for a larger one would cost more than its own kernel does.
_MAX_PACKED = 256


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Packing:
    """How to pack pytrees of one structure."""

    structure: Any
    specs: tuple[tuple[tuple[int, ...], Any], ...]

    def __hash__(self) -> int:
        # Every compiled call hashes it, and the structure's own hash is slow.
        return len(self.specs)

    @classmethod
    def of(cls, tree: PyTree) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    @property
    def like(self) -> PyTree:
        """The pytree, with shapes for leaves."""
        return self.structure.unflatten(jax.ShapeDtypeStruct(*spec) for spec in self.specs)

    def pack(self, tree: PyTree) -> list[jax.Array]:
        """The leaves may be NumPy's or JAX's. Their extra leading axes lead every vector."""
        xp = library(tree)
        groups: dict[Any, list[jax.Array]] = {}
        for leaf, (shape, dtype) in zip(jax.tree.leaves(tree), self.specs, strict=True):
            leading = leaf.shape[: leaf.ndim - len(shape)]
            groups.setdefault(dtype, []).append(leaf.reshape(*leading, math.prod(shape)))
        return [xp.concatenate(group, axis=-1) for group in groups.values()]

    def unpack(self, vectors: list[Any]) -> PyTree:
        """The vectors may be NumPy's or JAX's. Their leading axes lead every leaf."""
        sources = dict(zip(dict.fromkeys(dtype for _, dtype in self.specs), vectors, strict=True))
        ends, leaves = dict.fromkeys(sources, 0), []
        for shape, dtype in self.specs:
            start, source = ends[dtype], sources[dtype]
            ends[dtype] += math.prod(shape)
            leaves.append(source[..., start : ends[dtype]].reshape(source.shape[:-1] + shape))
        return self.structure.unflatten(leaves)


def small_packers(like: PyTree) -> tuple[Callable[[PyTree], PyTree], Callable[[PyTree], PyTree]]:
    """A function that packs the small leaves of such a pytree, and its inverse."""
    leaves, structure = jax.tree.flatten(like)
    small = [n for n, leaf in enumerate(leaves) if leaf.size <= _MAX_PACKED]
    packing = Packing.of([leaves[n] for n in small])

    def pack(tree: PyTree) -> PyTree:
        rest = dict(enumerate(jax.tree.leaves(tree)))
        return packing.pack([rest.pop(n) for n in small]), rest

    def unpack(packed: PyTree) -> PyTree:
        each = dict(zip(small, packing.unpack(packed[0]), strict=True)) | packed[1]
        return jax.tree.unflatten(structure, [each[n] for n in range(len(leaves))])

    return pack, unpack
