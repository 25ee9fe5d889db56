"""The `gamma` option: a number, a schedule, or a pytree prefix of the parameters that holds them.

A schedule may be a callable pytree, and so may a model. Only the parameters tell the two apart.
"""

import functools
from typing import Any

import jax

from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.schedules import check_gamma, gamma_at
from gfoi_jax.smoothing.leaves import Leaves


def checked(gamma: PyTree) -> PyTree:
    """Check each number, and the first value of each plain function. `at` checks the rest."""

    def check(node: Any) -> Any:
        return check_gamma(node, may_rest=True) if jax.tree_util.all_leaves([node]) else node

    if gamma is None:
        raise TypeError("gamma=None is not allowed. Pass a variance, or use smoothed_adam.")
    return jax.tree.map(check, gamma, is_leaf=callable)


def at(
    gamma: PyTree, leaves: Leaves, count: jax.Array, default: jax.Array | None = None
) -> jax.Array | list[jax.Array]:
    """The variance after `count` updates: one for all, or a list with one for each free leaf.

    A leaf whose entry is None gets `default`. With no default, that is an error.
    """
    is_entry = functools.partial(_is_entry, leaves)
    if is_entry(gamma):
        return gamma_at(check_gamma(gamma, may_rest=True), count)
    given = leaves.spread("gamma", gamma, is_entry)
    each: list[Any] = [default if own is None else own for own in given]
    if missing := [name for name, own in zip(leaves.names, each, strict=True) if own is None]:
        raise ValueError(
            f"gamma is None at params{missing[0]}. Give that leaf a variance, or freeze it by mask."
        )
    return [gamma_at(check_gamma(own, may_rest=True), count) for own in each]


def _is_entry(leaves: Leaves, node: Any) -> bool:
    """Whether this is one number or schedule, or the None that may stand at a fixed leaf."""
    if node is None or jax.tree_util.all_leaves([node]):
        return True
    return callable(node) and not leaves.has_node(type(node))
