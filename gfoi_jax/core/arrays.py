"""Write a computation once, for NumPy on the host and for JAX under a trace.

A function takes its namespace from its inputs, with `library`. In NumPy it compiles nothing, and
starts no JAX backend. Unlike JAX, NumPy widens float32 beside an integer array, or beside a scalar
that `where` made of Python's numbers, so a result that feeds a state is cast to the state's dtype.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import batching
from gfoi_jax.core.pytree import Node, PyTree, dynamic_values

Tree = TypeVar("Tree")
# An array of either library. The next three are scalars, which on the host may also be Python's.
Array: TypeAlias = np.ndarray | jax.Array
Flag: TypeAlias = Array | np.bool_ | bool
Count: TypeAlias = Array | np.integer | int
Real: TypeAlias = Array | np.floating | float
# This is `abs`, whose result mypy cannot work out for an array of either library.
absolute = cast(Callable[[Real], Array], abs)

# The types that the step asks about most often. A set of them is quicker than `isinstance`.
_ON_HOST = frozenset({np.ndarray, *np.ScalarType, type(None)})
# A larger array comes from a library's product, which XLA does not repeat.
_MAX_DIVIDED = 256


def library(*trees: PyTree) -> Any:
    """`jax.numpy` if any leaf is JAX's, and otherwise NumPy."""
    for tree in trees:
        if type(tree) in _ON_HOST:
            continue
        if isinstance(tree, Node):
            if library(*dynamic_values(tree)) is jnp:
                return jnp
        elif any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)):
            return jnp
    return np


def clip(x: Any, least: Any, most: Any) -> Any:
    """`clip` of either library. NumPy's own takes several times as long on a short array."""
    if library(x, least, most) is np:
        return np.minimum(np.maximum(x, least), most)
    return jnp.clip(x, least, most)


def consecutive(array: Any, start: Any, size: int) -> Any:
    """`size` rows from number `start`, which may be traced."""
    if library(array, start) is np:
        return array[start : start + size]
    return jax.lax.dynamic_slice_in_dim(array, start, size)


def once(tree: Any) -> Any:
    """The same arrays of floats or bools, computed once.

    XLA copies arithmetic that looks cheap into each of its uses. Under `vmap`, a small problem's
    step would then spend half of its time on repeating its own small matrix products.
    """
    if library(tree) is np:
        return tree
    divided = jax.tree.map(lambda a: a if a.size > _MAX_DIVIDED else divided_by_one(a), tree)
    return jax.lax.optimization_barrier(divided)


def divided_by_one(array: jax.Array) -> jax.Array:
    """The same numbers, which XLA will not compute again inside the kernels that use them.

    On a CPU, jax 0.10 fuses across a barrier, but it never repeats a division.
    """
    if array.dtype == bool:
        return divided_by_one(jnp.where(array, np.float32(1), np.nan)) > 0
    # XLA would remove a constant divisor of 1.
    return array / (1 + (array != array).astype(array.dtype))


def dot(a: Any, b: Any) -> Any:
    """`a @ b`, in full precision on any device."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    return jnp.matmul(a, b, precision="highest")


def times(rows: Any, matrix: Any) -> Any:
    """`dot`, where a vector on the right stands for a diagonal matrix."""
    return dot(rows, matrix) if matrix.ndim == 2 else rows * matrix


def over_rows(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """`jax.vmap(function)(*trees)` in NumPy, one row at a time."""
    return stacked([function(*row) for row in rows(trees)])


def stacked(trees: list[PyTree]) -> PyTree:
    """Undo `rows`."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def rows(tree: PyTree) -> list[PyTree]:
    """A pytree for each place along the leaves' first axis."""
    leaves, structure = jax.tree.flatten(tree)
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]


def row_of(stack: Tree, index: Any) -> Tree:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], stack)


def where(flags: Any, new: PyTree, old: PyTree) -> PyTree:
    """`new` or `old`, in the dtypes of `old`. The axes of `flags` lead every leaf."""

    def pick(a: Any, b: Any) -> Any:
        if a is b:
            return b
        xp = library(flags, a, b)
        own = xp.reshape(flags, xp.shape(flags) + (1,) * (b.ndim - xp.ndim(flags)))
        return xp.where(own, a, b).astype(b.dtype)

    return jax.tree.map(pick, new, old)


def where_needed(flags: Any, make_new: Callable[[], PyTree], old: PyTree) -> PyTree:
    """`where(flags, make_new(), old)`, with no work if no flag is set, even under `vmap`."""
    if library(flags) is np:
        return where(flags, make_new(), old) if np.any(flags) else old
    is_needed = batching.for_any(jnp.any(flags))
    return jax.lax.cond(is_needed, lambda: where(flags, make_new(), old), lambda: old)
