"""Some consecutive columns of a row, made in a shape of their own and with no use of the others.

A model's row can be too long for one device. Its windows hold the very numbers that the whole row
would, and each can be sharded like the array that it perturbs.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p

from gfoi_jax.sampling import keys
from gfoi_jax.sampling.words import word_dtype


class Window(NamedTuple):
    """The columns from `start`, of a row that has `total`."""

    start: int
    total: int


def random_words(key: jax.Array, like: jax.ShapeDtypeStruct, window: Window | None) -> jax.Array:
    """This window of `jax.random.bits(key, (total,))`. Only a whole row takes a NumPy key."""
    dtype = word_dtype(like.dtype)
    if window is None or like.size == window.total:
        return keys.bits(key, like.shape, dtype)
    is_counted = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    if not is_counted or jax.random.key_impl(key) != keys.THREEFRY:
        row = jax.random.bits(jax.random.clone(key), (window.total,), dtype)
        return row[window.start : window.start + like.size].reshape(like.shape)

    # JAX's word number i is a hash of the key and of i, as two halves.
    high, low = map(np.uint32, divmod(window.start, 2**32))
    lows = low + places(like.shape)
    inputs = jnp.broadcast_arrays(*jax.random.key_data(key), high + (lows < low).astype("u4"), lows)
    first, second = threefry2x32_p.bind(*inputs)
    return (
        first ^ second if dtype == np.uint32 else first.astype(dtype) << 32 | second.astype(dtype)
    )


def places(shape: tuple[int, ...]) -> jax.Array:
    """`arange(size).reshape(shape)`, in a form that can be sharded along any axis."""
    terms = (
        np.uint32(math.prod(shape[axis + 1 :])) * jax.lax.broadcasted_iota(np.uint32, shape, axis)
        for axis in range(len(shape))
    )
    return sum(terms, start=jnp.uint32(0))


def repeated(table: Any, start: int, shape: tuple[int, ...], xp: Any) -> Any:
    """A window of each of the table's rows, if they were repeated for ever. `xp` repeats them."""
    start, size = start % table.shape[1], math.prod(shape)
    if start + size > table.shape[1]:
        # Without the barrier, XLA would work the table out again for each copy.
        table = table if xp is np else jax.lax.optimization_barrier(table)
        table = xp.tile(table, (1, -(-(start + size) // table.shape[1])))
    return table[:, start : start + size].reshape(len(table), *shape)
