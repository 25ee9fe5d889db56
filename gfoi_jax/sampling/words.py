"""From random words to normal and uniform numbers.

A word is *folded*: its top bit says on which side of the median the number lies, and the other
bits hold the probability t of lying farther out, on either side. Both tails then keep their full
precision, and flipping the top bit mirrors a point exactly.

Words of 32 bits give float32 and words of 64 bits give float64.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jax.typing import DTypeLike

# Minimax fits. On [0, 1], log2(1 + m) = m + m(1 − m)·LOG2(m) to 1.6e-5. With w = −log2(t),
# |z| = w·NUMERATOR(w) / DENOMINATOR(w) to 4.7e-5 out to 5.2σ, and to 4.7e-4 beyond.
_LOG2 = (0.4419170307, -0.2671793460, 0.1484265344, -0.04514898156)
_NUMERATOR = (0.8678631692, 0.4326028910, 0.02967594037, 0.0001520231852)
_DENOMINATOR = (1.0, 0.8391212929, 0.1302842213, 0.002794614583)


def word_dtype(dtype: DTypeLike) -> np.dtype:
    """The words that give floats of this dtype."""
    return np.dtype(np.uint64 if np.dtype(dtype) == np.float64 else np.uint32)


def sign_bit(dtype: DTypeLike) -> np.unsignedinteger:
    """The word in which only the top bit is set."""
    return np.uint64(2**63) if dtype == np.uint64 else np.uint32(2**31)


def to_normal(words: jax.Array) -> jax.Array:
    """The inverse normal CDF: within 1e-4 out to 5σ in float32, and to rounding in float64."""
    sign = sign_bit(words.dtype)
    if words.dtype == np.uint64:
        magnitude = -ndtri(_half_tail(words))
        return jnp.where(words >= sign, -magnitude, magnitude)

    # Sampling is most of a step's cost, and `log` would be most of sampling's. The bits of a float
    # already are its logarithm, but for a small correction that depends on the mantissa alone.
    bits = lax.bitcast_convert_type((words & ~sign).astype(jnp.int32) + np.float32(0.5), jnp.int32)
    mantissa = (bits & 0x7FFFFF).astype(jnp.float32) * 2.0**-23
    w = (np.float32(2.0**31).view(np.int32) - bits).astype(jnp.float32) * 2.0**-23
    w -= mantissa * (1 - mantissa) * _polynomial(_LOG2, mantissa)
    signed = lax.bitcast_convert_type(w * _polynomial(_NUMERATOR, w), jnp.uint32) ^ (words & sign)
    # XLA copies cheap operations into each of their consumers. It leaves a division alone, so
    # ending on one has the numbers made once.
    return lax.bitcast_convert_type(signed, jnp.float32) / _polynomial(_DENOMINATOR, w)


def to_uniform(words: jax.Array) -> jax.Array:
    """The normal CDF of `to_normal(words)`, computed directly. It is never 0 or 1."""
    tail = _half_tail(words)
    upper = 1 - jnp.maximum(tail, jnp.finfo(tail.dtype).epsneg)
    return jnp.where(words >= sign_bit(words.dtype), tail, upper)


def _half_tail(words: jax.Array) -> jax.Array:
    size = words.dtype.itemsize
    cell = (words & ~sign_bit(words.dtype)).astype(f"i{size}").astype(f"f{size}")
    return (cell + 0.5) * 2.0 ** (-8 * size)


def _polynomial(coefficients: Sequence[float], x: jax.Array) -> jax.Array:
    """Horner's rule, lowest power first. `jnp.polyval` would start from a product with zero."""
    value = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        value = (value + coefficient) * x
    return value + coefficients[0]
