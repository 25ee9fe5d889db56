"""Branches and loops that are plain Python on NumPy values, and `lax` operations under a trace.

Under `vmap` each of them does its work only if some problem of the batch needs it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import batching
from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import select

Tree = TypeVar("Tree")


def cast_like(new: Tree, old: Tree) -> Tree:
    """`new` in the dtypes of `old`. NumPy widens dtypes where JAX does not."""

    def cast(leaf: Any, like: Any) -> Any:
        is_kept = leaf is like or (type(leaf) is np.ndarray and leaf.dtype == like.dtype)
        return leaf if is_kept else library(leaf).asarray(leaf, like.dtype)

    return jax.tree.map(cast, new, old)


def choose(flag: Any, new: Tree, old: Tree) -> Tree:
    """`new` if the scalar flag is set, and otherwise `old`."""
    if library(flag) is np:
        return new if flag else old
    return select(flag, new, old)


def optional(flag: Any, make: Callable[[], Tree]) -> Tree | None:
    """`make()` if the flag is set. If not, it is None in NumPy, and zeros under a trace."""
    if library(flag) is np:
        return make() if flag else None
    make = jax.jit(make)  # One trace then gives both the shapes and the branch.
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(make))
    return select(flag, jax.lax.cond(batching.for_any(flag), make, lambda: zeros), zeros)


def repeat(count: Any, body: Callable[[Tree, Any], Tree], carry: Tree) -> Tree:
    """Apply `body(carry, index)` `count` times."""
    if library(count) is np:
        for index in range(count):
            carry = body(carry, index)
        return carry
    return while_loop(lambda _, index: index < count, body, carry)


def while_loop(
    goes_on: Callable[[Tree, jax.Array], Any], body: Callable[[Tree, jax.Array], Tree], first: Tree
) -> Tree:
    """A loop that each problem of a `vmap` leaves by itself.

    Both functions also get the index of the turn. All problems share that index, so whatever is
    computed from it alone, such as random numbers, is computed once for the whole batch.
    """

    if library(first) is np:
        index: Any = 0
        while goes_on(first, index):
            first, index = body(first, index), index + 1
        return first

    # The flag is carried, or XLA would work it out again for every number that it selects.
    def turn(loop: tuple[Tree, jax.Array, Any]) -> tuple[Tree, jax.Array, Any]:
        old, index, flag = loop
        new = _kept(flag, body(old, index), old)
        return new, index + 1, flag & goes_on(new, index + 1)

    start = first, jnp.int32(0), jnp.asarray(goes_on(first, jnp.int32(0)))
    return jax.lax.while_loop(lambda loop: batching.for_any(loop[2]), turn, start)[0]


def cond(flag: Any, make_new: Callable[[], Tree], old: Tree) -> Tree:
    """`make_new()` if the scalar flag is set, and otherwise `old`."""
    if library(flag) is np:
        return make_new() if flag else old
    return jax.lax.cond(batching.for_any(flag), lambda: _kept(flag, make_new(), old), lambda: old)


def _kept(flag: jax.Array, new: Tree, old: Tree) -> Tree:
    """`new`, where `for_any(flag)` is known to hold. Under `vmap`, `old` for problems whose own
    flag is not set. A leaf that has not changed is not selected, so it need not become batched."""
    leaves, structure = jax.tree.flatten(old)
    changed = {n: leaf for n, leaf in enumerate(jax.tree.leaves(new)) if leaf is not leaves[n]}
    kept = batching.unless_over(flag, changed, {n: leaves[n] for n in changed})
    return jax.tree.unflatten(structure, [kept.get(n, leaf) for n, leaf in enumerate(leaves)])
