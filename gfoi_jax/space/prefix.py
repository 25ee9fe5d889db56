"""Broadcast an option such as `sigma` or a bound, given as a pytree prefix, over all of `x0`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree


def broadcast(name: str, prefix: PyTree, tree: PyTree, default: float) -> PyTree:
    """A pytree shaped like `tree`. Where `prefix` has None or lacks a key, it holds `default`."""

    def fill(path: jax.tree_util.KeyPath, leaf: Any) -> Any:
        return _to_shape(name, path, find(prefix, path), leaf.shape, default)

    check_paths(name, prefix, tree)
    return jax.tree.map_with_path(fill, tree)


def find(prefix: PyTree, path: jax.tree_util.KeyPath) -> PyTree:
    """The part of `prefix` that speaks for the subtree at `path`."""
    for entry in path:
        if prefix is None or jax.tree_util.all_leaves([prefix]):
            break
        children = jax.tree.leaves_with_path(prefix, is_leaf=lambda node, p=prefix: node is not p)
        prefix = next((child for (key,), child in children if key == entry), None)
    return prefix


def check_paths(name: str, prefix: PyTree, tree: PyTree, is_leaf: Any = None) -> None:
    """Refuse an entry that speaks for no part of `tree`, such as a misspelt key."""
    leaves = {path for path, _ in jax.tree.leaves_with_path(tree, is_leaf)}
    branches = {path[:depth] for path in leaves for depth in range(len(path))}
    for path, _ in jax.tree.leaves_with_path(prefix):
        if path not in branches and not any(path[:n] in leaves for n in range(len(path) + 1)):
            raise ValueError(f"{name} has an entry {jax.tree_util.keystr(path)}, but x0 has none.")


def _to_shape(
    name: str, path: jax.tree_util.KeyPath, node: Any, shape: tuple[int, ...], default: float
) -> Any:
    filled = jax.tree.map(lambda v: default if v is None else v, node, is_leaf=lambda v: v is None)
    xp: Any = jnp if checks.is_traced(filled) else np
    try:
        array = xp.asarray(filled, float)
        if array.ndim == 1 and array.size == np.prod(shape):
            return array.reshape(shape)
        return xp.broadcast_to(array, shape)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} does not fit x0{jax.tree_util.keystr(path)}, which has shape {shape}: it must "
            "be a number, or numbers of that shape."
        ) from error
