"""A pytree as one vector for each dtype.

A compiled call costs microseconds for each array that goes in or out, and a state has dozens.
"""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp

from gfoi_jax.pytree import PyTree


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
        groups: dict[Any, list[jax.Array]] = {}
        for leaf, (_, dtype) in zip(jax.tree.leaves(tree), self.specs, strict=True):
            groups.setdefault(dtype, []).append(jnp.ravel(leaf))
        return [jnp.concatenate(group) for group in groups.values()]

    def unpack(self, vectors: list[Any]) -> PyTree:
        """The vectors may be NumPy's or JAX's. Their leading axes lead every leaf."""
        sources = dict(zip(dict.fromkeys(dtype for _, dtype in self.specs), vectors, strict=True))
        ends, leaves = dict.fromkeys(sources, 0), []
        for shape, dtype in self.specs:
            start, source = ends[dtype], sources[dtype]
            ends[dtype] += math.prod(shape)
            leaves.append(source[..., start : ends[dtype]].reshape(source.shape[:-1] + shape))
        return self.structure.unflatten(leaves)
