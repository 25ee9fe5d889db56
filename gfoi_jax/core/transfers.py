"""Send numbers from the host to the device once, and not at every compiled call."""

import weakref
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree

Tree = TypeVar("Tree")

# For each tree that is still in use: JAX's float at the time, and the tree's copy.
_placed: weakref.WeakKeyDictionary[Any, tuple[Any, Any]] = weakref.WeakKeyDictionary()


def with_scalars_placed(tree: Tree) -> Tree:
    """A copy of an immutable pytree, with its Python numbers on the device.

    Its NumPy arrays stay where they are, since the user may change them between two calls.
    """
    precision = jax.dtypes.canonicalize_dtype(float)
    if (known := _placed.get(tree)) is not None and known[0] == precision:
        return known[1]
    if checks.is_traced(tree):
        return tree
    with jax.ensure_compile_time_eval():
        copy = jax.tree.map(lambda a: jax.device_put(a) if type(a) in (int, float) else a, tree)
    _placed[tree] = precision, copy
    return copy


class Resident:
    """Keeps a copy of each NumPy array on the device, or on all of a mesh, so it is sent once."""

    def __init__(self, mesh: Mesh | None) -> None:
        self._where = mesh and NamedSharding(mesh, PartitionSpec())
        # Each copy stands beside its original, whose id must not pass to another array.
        self._copies: dict[int, tuple[np.ndarray, jax.Array]] = {}

    def __call__(self, tree: PyTree) -> PyTree:
        def placed(leaf: Any) -> Any:
            if not isinstance(leaf, np.ndarray):
                return leaf
            if id(leaf) not in self._copies:
                self._copies[id(leaf)] = leaf, jax.device_put(leaf, self._where)
            return self._copies[id(leaf)][1]

        return jax.tree.map(placed, tree)
