"""NumPy keys against `jax.random`."""

import jax
import numpy as np
import pytest

from gfoi_jax.sampling import keys

WORDS = np.array([0xFFFFFFFF, 0x89ABCDEF], np.uint32)


@pytest.mark.parametrize("n", [0, 1, np.int32(77), 2**31, 2**32 - 1])
def test_fold_in_is_jaxs(n):
    expected = jax.random.key_data(jax.random.fold_in(jax.random.wrap_key_data(WORDS), n))
    np.testing.assert_array_equal(keys.fold_in(WORDS, n), np.asarray(expected), strict=True)
    np.testing.assert_array_equal(keys.to_data(keys.fold_in(keys.to_jax(WORDS), n)), expected)


def test_a_traced_number_folds_into_a_numpy_key():
    found = jax.jit(lambda n: keys.to_data(keys.fold_in(WORDS, n)))(5)
    np.testing.assert_array_equal(found, keys.fold_in(WORDS, 5))


@pytest.mark.parametrize("shape", [(), (0,), (3, 5), (128,), (129,)])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint32, np.uint64])
def test_bits_are_jaxs(shape, dtype, x64):
    expected = np.asarray(jax.random.bits(jax.random.wrap_key_data(WORDS), shape, dtype))
    np.testing.assert_array_equal(keys.bits(WORDS, shape, dtype), expected, strict=True)


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("seed", [0, np.int32(7), 2**31, 2**32 - 1, 2**40 + 3, -1])
def test_a_seed_has_the_words_that_jax_gives_it(seed, is_wide):
    with jax.enable_x64(is_wide):
        data, impl = keys.on_host(seed)
        assert keys.to_jax(keys.from_data(data, impl)) == jax.random.key(seed)


def test_only_partitionable_threefry_is_run_in_numpy():
    assert keys.from_data(WORDS, keys.THREEFRY) is WORDS
    with jax.threefry_partitionable(False):
        assert keys.is_typed(keys.from_data(WORDS, keys.THREEFRY))
    other = jax.random.key(3, impl="rbg")
    assert keys.from_data(*keys.on_host(other)) == other
    with jax.default_prng_impl("rbg"):
        assert keys.from_data(*keys.on_host(3)) == other


@pytest.mark.parametrize("key", [True, 1.5, "seed"])
def test_what_is_no_key_is_refused(key):
    with pytest.raises(TypeError, match="key="):
        keys.on_host(key)
