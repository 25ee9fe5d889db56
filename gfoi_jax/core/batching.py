"""Let each problem of a `vmap` stop by itself, in a loop that JAX does not see as batched.

If a loop's condition is batched, JAX batches all that it carries. Problems that share a key would
then each draw the same points for themselves, which is a large part of a small problem's step.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from gfoi_jax.core.pytree import PyTree, select

# `lanes.py` has rules of its own for the next two, and knows them by the names of their `jit`s.


@jax.jit
def for_any(flag: jax.Array) -> jax.Array:
    """`flag`. Under `vmap`, whether it holds for any problem."""
    return _for_any(flag)


@jax.jit
def unless_over(is_running: jax.Array, new: PyTree, old: PyTree) -> PyTree:
    """`new`, inside a loop that runs while `for_any(is_running)`. Under `vmap`, `old` for those
    problems that are not running."""
    return _unless_over(is_running, new, old)


_for_any = custom_vmap(lambda flag: flag)
_unless_over = custom_vmap(lambda is_running, new, old: new)


@_for_any.def_vmap
def _for_any_batched(size: int, is_batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return for_any(jnp.any(flags)), False


@_unless_over.def_vmap
def _unless_over_batched(size: int, is_batched: list[Any], *args: PyTree) -> tuple[PyTree, PyTree]:
    axes = jax.tree.map(lambda flag: 0 if flag else None, is_batched)
    kept = jax.vmap(select, tuple(axes))(*args)
    return kept, jax.tree.map(lambda _: True, kept)


@custom_vmap
def per_problem(tree: PyTree, inputs: PyTree) -> PyTree:
    """`tree`. Under a `vmap` of any of it or of the `inputs`, each problem gets its own copy.

    JAX batches a loop's body again and again until it knows which of the carried arrays differ
    between the problems. If all do from the start, once is enough.
    """
    return tree


@per_problem.def_vmap
def _per_problem_batched(
    size: int, is_batched: list[Any], tree: PyTree, inputs: PyTree
) -> tuple[PyTree, PyTree]:
    def stacked(has_axis: bool, leaf: jax.Array) -> jax.Array:
        return leaf if has_axis else jax.lax.broadcast(leaf, (size,))

    copies = per_problem(jax.tree.map(stacked, is_batched[0], tree), inputs)
    return copies, jax.tree.map(lambda _: True, copies)
