"""The compiled loop that keeps a record of each turn, under `Search.run` and `minimize`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from gfoi_jax.core.packing import small_packers
from gfoi_jax.core.pytree import PyTree

Carry = TypeVar("Carry")


def step_keys(key: jax.Array, count: jax.Array, num_steps: int) -> jax.Array:
    """The keys of the next steps: step n gets `fold_in(key, n)`, however a run is cut up."""
    counts = count + jnp.arange(num_steps, dtype=count.dtype)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, counts)


def iterate(
    step: Callable[[Carry, jax.Array], tuple[Carry, PyTree]],
    carry: Carry,
    length: int,
    proceed: Callable[[Carry], jax.Array] | None = None,
) -> tuple[Carry, PyTree]:
    """`lax.scan(step, carry, arange(length))`, but it stops as soon as `proceed(carry)` is false.

    The records of steps that were not taken are zero. With no `proceed` it is a `scan`, which JAX
    can differentiate.
    """
    first = jnp.uint32(0)
    step = jax.jit(step)  # One trace then gives both the records' shapes and the loop's body.
    shapes = jax.eval_shape(step, carry, first)[1]
    # Writing each array of a record takes a kernel, so the small ones are written as one.
    pack, unpack = small_packers(shapes)
    if proceed is None:

        def packed_step(carry: Carry, index: jax.Array) -> tuple[Carry, PyTree]:
            carry, record = step(carry, index)
            return carry, pack(record)

        carry, records = jax.lax.scan(packed_step, carry, jnp.arange(length, dtype=first.dtype))
        return carry, unpack(records)
    blank = jax.tree.map(
        lambda a: jnp.zeros((length, *a.shape), a.dtype), jax.eval_shape(pack, shapes)
    )

    def body(loop: tuple[jax.Array, Carry, PyTree]) -> tuple[jax.Array, Carry, PyTree]:
        index, carry, records = loop
        carry, record = step(carry, index)
        records = jax.tree.map(
            lambda past, new: jax.lax.dynamic_update_index_in_dim(past, new, index, 0),
            records,
            pack(record),
        )
        return index + 1, carry, records

    if length == 0:
        return carry, unpack(blank)
    _, carry, records = jax.lax.while_loop(
        lambda loop: (loop[0] < length) & proceed(loop[1]), body, (first, carry, blank)
    )
    return carry, unpack(records)
