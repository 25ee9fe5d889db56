"""From random words to normal and uniform numbers.

A word is *folded*: its top bit says on which side of the median the number lies, and the other
bits hold the probability t of lying farther out, on either side. Both tails then keep their full
precision, and flipping the top bit mirrors a point exactly.

Words of 32 bits give float32 and words of 64 bits give float64. They may be NumPy's or JAX's.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from jax.typing import DTypeLike

from gfoi_jax.core.arrays import library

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
        if library(words) is np:
            return _exact_normal(words)
        return lax.platform_dependent(words, tpu=_normal_of_high_half, default=_exact_normal)

    # Sampling is most of a step's cost, and `log` would be most of sampling's. The bits of a float
    # already are its logarithm, but for a small correction that depends on the mantissa alone.
    bits = _viewed((words & ~sign).astype(np.int32).astype(np.float32) + np.float32(0.5), np.int32)
    mantissa = (bits & 0x7FFFFF).astype(np.float32) * 2.0**-23
    w = (np.float32(2.0**31).view(np.int32) - bits).astype(np.float32) * 2.0**-23
    w -= mantissa * (1 - mantissa) * _polynomial(_LOG2, mantissa)
    signed = _viewed(w * _polynomial(_NUMERATOR, w), np.uint32) ^ (words & sign)
    # XLA copies cheap operations into each of their consumers. It leaves a division alone, so
    # ending on one has the numbers made once.
    return _viewed(signed, np.float32) / _polynomial(_DENOMINATOR, w)


def to_uniform(words: jax.Array) -> jax.Array:
    """The normal CDF of `to_normal(words)`, computed directly. It is never 0 or 1."""
    xp, tail = library(words), _half_tail(words)
    upper = 1 - xp.maximum(tail, jnp.finfo(tail.dtype).epsneg)
    return xp.where(words >= sign_bit(words.dtype), tail, upper)


def normal_cdf(normal: jax.Array) -> jax.Array:
    """The uniform numbers that belong to normal ones."""

    def in_float32(normal: jax.Array) -> jax.Array:
        """JAX's `ndtr` reads the bits of a float64, and a TPU cannot."""
        return special.ndtr(normal.astype(np.float32)).astype(normal.dtype)

    if library(normal) is jnp and normal.dtype == np.float64:
        return lax.platform_dependent(normal, tpu=in_float32, default=special.ndtr)
    return _special(normal).ndtr(normal)


def _exact_normal(words: jax.Array) -> jax.Array:
    magnitude = -_special(words).ndtri(_half_tail(words))
    return library(words).where(words >= sign_bit(words.dtype), -magnitude, magnitude)


def _normal_of_high_half(words: jax.Array) -> jax.Array:
    """JAX's `ndtri` reads the bits of a float64, and a TPU cannot. So it gets float32's numbers."""
    return to_normal((words >> np.uint64(32)).astype(np.uint32)).astype(np.float64)


def _special(array: jax.Array) -> Any:
    """The special functions of this array's library. SciPy's are slow to import."""
    if library(array) is jnp:
        return special
    import scipy.special

    return scipy.special


def _viewed(array: jax.Array, dtype: DTypeLike) -> jax.Array:
    """The same bits, as another dtype."""
    if isinstance(array, np.ndarray):
        return array.view(dtype)
    return lax.bitcast_convert_type(array, dtype)


def _half_tail(words: jax.Array) -> jax.Array:
    size = words.dtype.itemsize
    cell = (words & ~sign_bit(words.dtype)).astype(f"i{size}").astype(f"f{size}")
    return (cell + 0.5) * 2.0 ** (-8 * size)


def _polynomial(coefficients: Sequence[float], x: jax.Array) -> jax.Array:
    """Horner's rule, lowest power first. `xp.polyval` would start from a product with zero."""
    value = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        value = (value + coefficient) * x
    return value + coefficients[0]
