"""A long loop runs in *stretches* of a few turns, to share the costs that need not be paid in each.

The inputs of a stretch's turns, such as their random numbers, are made together beforehand. And an
accelerator tests whether the loop has ended only between stretches. It would otherwise have to send
that test's result to the host at every turn, and wait.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import control, devices
from gfoi_jax.core.packing import small_packers
from gfoi_jax.core.pytree import PyTree, keys_cloned, select

Tree = TypeVar("Tree")
# Takes the carry and a turn's input, and gives the new carry and a record, as in `lax.scan`.
Body: TypeAlias = Callable[[Tree, PyTree], tuple[Tree, PyTree]]

# A longer stretch spreads its costs further, but under `vmap` a problem retires only at its end.
LENGTH = 16


def inputs(input_of: Callable[[jax.Array], PyTree], start: jax.Array) -> PyTree:
    """The stacked inputs of the stretch that begins with turn number `start`."""
    return jax.vmap(input_of)(start + jnp.arange(LENGTH, dtype=np.int32))


def run(
    goes_on: Callable[[Tree], Any],
    body: Body,
    first: Tree,
    inputs: PyTree,
    blank: PyTree = None,
    skip: Any = 0,
) -> tuple[Tree, PyTree]:
    """Take a stretch's turns while `goes_on(carry)`, and stack their records.

    Args:
        blank: Something shaped like a record. The records of turns not taken mean nothing.
        skip: The number of turns at the head of the stretch that have already been taken.
    """
    if not devices.is_cpu():
        return _every_turn(goes_on, body, first, inputs, blank, skip)

    def turn(loop: tuple[Tree, PyTree], count: jax.Array) -> tuple[Tree, PyTree]:
        (old, records), index = loop, skip + count
        new, record = body(old, row(inputs, index))

        def noted(past: jax.Array, entry: jax.Array) -> jax.Array:
            return jax.lax.dynamic_update_index_in_dim(past, entry, index, 0)

        return new, jax.tree.map(noted, records, record)

    def has_more(loop: tuple[Tree, PyTree], count: jax.Array) -> Any:
        return (skip + count < LENGTH) & goes_on(loop[0])

    records = jax.tree.map(lambda leaf: jnp.zeros((LENGTH, *leaf.shape), leaf.dtype), blank)
    return control.while_loop(has_more, turn, (first, records))


def _every_turn(
    goes_on: Callable[[Tree], Any],
    body: Body,
    first: Tree,
    inputs: PyTree,
    blank: PyTree,
    skip: Any,
) -> tuple[Tree, PyTree]:
    """`run` for an accelerator, which takes all the turns and discards those that are not wanted.

    A record's small arrays are written as one. Packing the carry too would halve a batch's pace.
    """
    pack, unpack = small_packers(blank)

    def turn(old: Tree, given: tuple[jax.Array, PyTree]) -> tuple[Tree, PyTree]:
        index, own = given
        new, record = body(old, own)
        return select((index >= skip) & goes_on(old), new, old), pack(record)

    last, records = jax.lax.scan(turn, first, (jnp.arange(LENGTH, dtype=np.int32), inputs))
    return last, unpack(records)


def row(tree: PyTree, index: jax.Array) -> PyTree:
    """A row of every leaf, without the checks that would lengthen a loop's body."""

    def of_leaf(leaf: jax.Array) -> jax.Array:
        return jax.lax.dynamic_index_in_dim(
            leaf, index, keepdims=False, allow_negative_indices=False
        )

    # JAX's check for reused keys cannot tell that each turn of a loop takes another.
    return jax.tree.map(of_leaf, keys_cloned(tree))
