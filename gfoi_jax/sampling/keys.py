"""Random keys for NumPy and for JAX, which give the same words bit for bit.

A NumPy key is the two uint32 words of a Threefry key (Salmon et al., 2011). Word number i of a key
is a hash of the key and of i, as in JAX with `jax_threefry_partitionable`. Using a NumPy key
compiles nothing and starts no JAX backend. Every other key is handed to `jax.random`.
"""

import functools
import math
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.typing import DTypeLike

from gfoi_jax.core import checks

# A NumPy key, or a typed JAX key.
Key: TypeAlias = Any

THREEFRY = "threefry2x32"
_WORD = 2**32 - 1
_PARITY = 0x1BD11BDA
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# Up to this many counters are hashed side by side in one Python integer. The hash has 170
# operations, and each takes NumPy a microsecond however short the array is.
_MAX_LANES = 128
# For the same reason, up to this many keys are made one by one.
_MAX_FOLDED_SINGLY = 16


def fold_in(key: Key, n: Any) -> Key:
    """`jax.random.fold_in`. The result is a NumPy key if `key` is one and `n` is not JAX's."""
    if not isinstance(key, np.ndarray) or isinstance(n, jax.Array):
        return jax.random.fold_in(to_jax(key), n)
    return np.array(_threefry(key, 0, int(n) & _WORD), np.uint32)


def fold_in_each(key: Key, size: int) -> np.ndarray:
    """A row for each n under `size`, with the words of `fold_in(key, n)`."""
    if not isinstance(key, np.ndarray) or size <= _MAX_FOLDED_SINGLY:
        return np.array([to_data(fold_in(key, n)) for n in range(size)])
    counters = np.arange(size, dtype=np.uint32)
    return np.stack(_threefry(key, np.zeros_like(counters), counters), axis=1)


def bits(key: Key, shape: tuple[int, ...] = (), dtype: DTypeLike = np.uint32) -> Any:
    """`jax.random.bits`, in the key's own library."""
    if not isinstance(key, np.ndarray):
        return jax.random.bits(key, shape, dtype)
    size = math.prod(shape)
    if size <= _MAX_LANES:
        ones, counters = _lanes(size)
        first, second = _threefry(key, 0, counters, ones)
        joined = first << 32 | second if np.dtype(dtype) == np.uint64 else first ^ second
        words = np.frombuffer(joined.to_bytes(8 * size, "little"), "<u8")
    else:
        places = np.arange(size, dtype=np.uint64)
        first, second = _threefry(key, (places >> 32).astype(np.uint32), places.astype(np.uint32))
        is_long = np.dtype(dtype) == np.uint64
        words = first.astype(np.uint64) << 32 | second if is_long else first ^ second
    return words.astype(dtype).reshape(shape)


def from_data(data: Any, impl: str = THREEFRY) -> Key:
    """The key with these words: a NumPy key if one gives what JAX would, or else a typed key."""
    config: Any = jax.config
    if isinstance(data, np.ndarray) and impl == THREEFRY and config.jax_threefry_partitionable:
        return data
    return jax.random.wrap_key_data(data, impl=impl)


def to_jax(key: Key) -> jax.Array:
    """The same key as a typed JAX key. A NumPy key may have become JAX's by passing a `jit`."""
    return key if is_typed(key) else jax.random.wrap_key_data(key, impl=THREEFRY)


def to_data(key: Key) -> Any:
    """The key's words, in the key's own library."""
    return jax.random.key_data(key) if is_typed(key) else key


def is_typed(array: Any) -> bool:
    """Whether this is a typed JAX key, which NumPy cannot hold."""
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def on_host(key: Any) -> tuple[np.ndarray, str]:
    """A user's seed or key, as NumPy words and the name of their generator."""
    config: Any = jax.config
    is_seed = isinstance(key, int | np.integer) and not isinstance(key, bool)
    is_usual = config.jax_default_prng_impl == THREEFRY and not config.jax_random_seed_offset
    # The words of any other seed depend on `jax_enable_x64`.
    if is_seed and is_usual and 0 <= int(key) <= _WORD:
        return np.array([0, key], np.uint32), THREEFRY
    typed = checks.as_key(key, allow_seed=True)
    return np.asarray(jax.random.key_data(typed)), str(jax.random.key_impl(typed))


def _threefry(key: np.ndarray, first: Any, second: Any, ones: int = 1) -> tuple[Any, Any]:
    """Threefry-2x32 with 20 rounds, of counters whose halves are `first` and `second`.

    The halves are uint32 arrays, or Python integers with a counter in every 64 bits. `ones` then
    has a 1 in each of those lanes.
    """
    a, b = key.tolist()
    schedule, mask = (a, b, a ^ b ^ _PARITY) * 3, _WORD * ones
    first, second = (first + a * ones) & mask, (second + b * ones) & mask
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            first = (first + second) & mask
            second = ((second << turn | second >> (32 - turn)) & mask) ^ first
        first = (first + schedule[group] * ones) & mask
        second = (second + ((schedule[group + 1] + group) & _WORD) * ones) & mask
    return first, second


@functools.cache
def _lanes(size: int) -> tuple[int, int]:
    """Integers with `size` lanes of 64 bits: one holds ones, and the other counts from 0."""
    return sum(1 << 64 * i for i in range(size)), sum(i << 64 * i for i in range(size))
