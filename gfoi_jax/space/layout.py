"""The map between a pytree of real arrays and one vector."""

import dataclasses
import functools
import itertools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import Array, library
from gfoi_jax.core.pytree import PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf lies in the vector.

    Unlike `jax.flatten_util.ravel_pytree`, it unravels a stack of vectors as it is, and it works in
    at least float32, so that small steps are not lost on bfloat16 leaves.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: PyTree) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(x.shape for x in leaves), tuple(x.dtype for x in leaves))

    @property
    def like(self) -> PyTree:
        """The pytree, with shapes for leaves."""
        return self.structure.unflatten(map(jax.ShapeDtypeStruct, self.shapes, self.dtypes))

    @functools.cached_property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """The vector's dtype."""
        return functools.reduce(jnp.promote_types, self.dtypes, np.dtype(np.float32))

    @functools.cached_property
    def resolution(self) -> np.ndarray | float:
        """The relative spacing of floats at each entry."""
        each = [float(jnp.finfo(dtype).eps) for dtype in self.dtypes]
        return each[0] if len(set(each)) == 1 else np.repeat(each, self.sizes).astype(self.dtype)

    # All coordinates are plain reals. A `VariableTransform` has other answers.

    @property
    def is_log(self) -> np.ndarray:
        return np.zeros(sum(self.sizes), bool)

    @property
    def plain(self) -> Self:
        return self

    @property
    def is_integer(self) -> np.ndarray:
        return np.zeros(sum(self.sizes), bool)

    def snapped(self, vector: Array) -> Array:
        return vector

    def granularity(self, vector: Array) -> Any:
        return 0.0

    def is_at_end(self, vector: Array) -> Any:
        return False

    def ravel(self, tree: PyTree) -> Array:
        """The vector of a pytree, in NumPy or in JAX. Extra leading axes of the leaves lead it."""
        leaves = self.structure.flatten_up_to(tree)
        pieces = [
            leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], size).astype(self.dtype)
            for leaf, shape, size in zip(leaves, self.shapes, self.sizes, strict=True)
            if size
        ]
        return library(*pieces).concatenate(pieces, axis=-1)

    def unravel(self, vector: Array) -> PyTree:
        """The pytree of a vector. Leading axes of `vector` lead every leaf."""
        xp = library(vector)
        ends = list(itertools.accumulate(self.sizes[:-1]))
        pieces = xp.split(vector, ends, axis=-1) if ends else [vector]
        # XLA cannot compile the empty piece of a leaf with no entries.
        pieces = [piece if piece.size else xp.zeros(piece.shape) for piece in pieces]
        return self.structure.unflatten(
            piece.reshape(vector.shape[:-1] + shape).astype(dtype)
            for piece, shape, dtype in zip(pieces, self.shapes, self.dtypes, strict=True)
        )
