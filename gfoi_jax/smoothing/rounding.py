"""Add a small change to a narrow float, without losing it.

1.5 + 0.001 is 1.5 in bfloat16, so every candidate would tie and the estimate would be zero.
Rounding up or down at random, with the odds that keep the mean, leaves it right on average.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from gfoi_jax.core import hashing
from gfoi_jax.sampling.window import places


def is_narrow(dtype: DTypeLike) -> bool:
    return jnp.finfo(dtype).bits < 32


def widened_dtype(dtype: DTypeLike) -> np.dtype:
    return np.dtype(np.float32 if is_narrow(dtype) else dtype)


def widened(array: jax.Array) -> jax.Array:
    """A narrow float as float32, and any other array as it is."""
    is_float = jnp.issubdtype(array.dtype, jnp.floating)
    return array.astype(np.float32) if is_float and is_narrow(array.dtype) else array


def at_random(value: jax.Array, dtype: DTypeLike, salt: jax.Array) -> jax.Array:
    """Round to a narrow dtype. `salt` is any random float of this candidate's."""
    value, spare = value.astype(np.float32), np.uint32(2 ** (23 - jnp.finfo(dtype).nmant) - 1)
    # Its sign is the mirror's, and its last bits may differ from one compiled program to another.
    seed = lax.bitcast_convert_type(jnp.abs(salt).astype(np.float32), np.uint32) >> 8
    dither = hashing.mixed(hashing.mixed(seed) + places(value.shape)) & spare
    bits = (lax.bitcast_convert_type(value, np.uint32) + dither) & ~spare
    return lax.bitcast_convert_type(bits, np.float32).astype(dtype)
