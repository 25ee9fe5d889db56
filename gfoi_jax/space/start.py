"""Turn whatever a user gives as `x0` into a pytree of arrays, or say why not."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.space import labels


def is_number_list(node: Any) -> bool:
    """Whether this is a list or tuple of plain numbers, or a rectangular nest of such lists."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(isinstance(item, numbers.Number | np.bool_) for item in node):
        return True
    return all(map(is_number_list, node)) and len(set(map(np.shape, node))) == 1


def as_start(x0: PyTree) -> PyTree:
    """A pytree of finite float arrays. A list of numbers is one array; integers become floats."""
    start = jax.tree.map_with_path(_as_floats, x0, is_leaf=is_number_list)
    if not any(leaf.size for leaf in jax.tree.leaves(start)):
        raise ValueError(f"x0={x0!r} is empty: it needs at least one number to optimise.")
    widest = jax.dtypes.canonicalize_dtype(float)
    refuse_entries(start, lambda leaf: ~np.isfinite(leaf), f"a start must be finite in {widest}")
    return start


def aligned(x: PyTree, x0: PyTree, name: str = "x") -> PyTree:
    """A point with each pandas Series as an array, in the order of the labels that `x0` has."""
    return labels.ordered(name, x, x0)


def refuse_entries(start: PyTree, is_bad: Callable[[np.ndarray], np.ndarray], rule: str) -> None:
    """Raise an error that names the first bad entry of a start. Traced leaves pass."""
    for path, leaf in jax.tree.leaves_with_path(start):
        if not checks.is_traced(leaf):
            refuse(f"x0{jax.tree_util.keystr(path)}", is_bad(leaf), f"is {{}}: {rule}.", leaf)


def refuse(
    name: str, is_bad: Any, fault: str, *arrays: Any, error: type[ValueError] = ValueError
) -> None:
    """If an entry of the leaf `name` is bad, name it, and fill `fault` with those of `arrays`."""
    if not checks.is_traced(is_bad) and np.any(is_bad):
        index = tuple(np.argwhere(is_bad)[0].tolist())
        entries = ("traced" if checks.is_traced(a) else str(a[index]) for a in arrays)
        raise error(f"{name}{list(index) or ''} {fault.format(*entries)}")


def _as_floats(path: jax.tree_util.KeyPath, leaf: Any) -> np.ndarray | jax.Array:
    array = leaf if checks.is_traced(leaf) else np.asarray(leaf)
    if jnp.issubdtype(array.dtype, jnp.floating):
        dtype = array.dtype
    elif array.dtype.kind in "biu":
        dtype = np.dtype(float)
    else:
        name = f"x0{jax.tree_util.keystr(path)}"
        if dataclasses.is_dataclass(leaf) and not isinstance(leaf, type):
            raise TypeError(
                f"{name} is a dataclass that is not a pytree, so JAX cannot see its fields. Put "
                f"@jax.tree_util.register_dataclass above the @dataclass of {type(leaf).__name__}, "
                "or use a dict or a NamedTuple."
            )
        raise TypeError(f"{name}={leaf!r} is not allowed: it must hold real numbers.")
    with np.errstate(over="ignore"):
        return array.astype(jax.dtypes.canonicalize_dtype(dtype))
