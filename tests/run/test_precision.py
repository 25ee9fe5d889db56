"""Python objectives get float64, and a compiled one says when float32 is what stops it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen

import gfoi_jax as gfoi

X0 = [-1.2, 1, -0.5]
LOSSES = [(1, 1e9), (1e-42, 0), (1e45, 0)]


@pytest.mark.parametrize(("factor", "offset"), LOSSES)
def test_numpy_loss_of_any_size_needs_no_setting(factor, offset):
    with pytest.warns(UserWarning, match="Python"):
        result = gfoi.minimize(lambda x: factor * rosen(np.asarray(x)) + offset, X0)
    assert result.success
    assert result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, 1, atol=1e-2 if offset else 1e-9)


@pytest.mark.parametrize("jit", [None, True])
@pytest.mark.parametrize(("factor", "offset"), LOSSES)
def test_float32_loss_is_solved_or_names_float64(factor, offset, jit):
    def loss(x):
        return factor * jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2) + offset

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = gfoi.minimize(loss, X0, jit=jit)
    if not np.allclose(result.x, 1, atol=1e-2):
        assert not result.success
        assert "float64" in " ".join([result.message, *(str(w.message) for w in caught)])


def test_the_objective_and_the_callback_keep_the_users_precision():
    seen = set()

    def loss(x):
        seen.add((x.dtype.name, jnp.zeros(()).dtype.name))
        return rosen(x)

    def callback(_):
        seen.add(jnp.zeros(()).dtype.name)

    gfoi.minimize(loss, X0, jit=False, num_steps=20, callback=callback)
    assert seen == {("float64", "float32"), "float32"}
    assert not jax.config.jax_enable_x64


def test_a_narrow_start_keeps_its_dtype_in_python():
    result = gfoi.minimize(rosen, np.float32(X0), jit=False)
    assert result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.device
@pytest.mark.parametrize("jit", [False, True])
def test_bfloat16_start_is_solved_to_its_precision(jit):
    goal = np.array([150.3, 61.7, 0.8], np.float32)

    def loss(x):
        return ((x.astype(np.float32) - goal) ** 2).sum()

    result = gfoi.minimize(loss, jnp.full(3, 100, jnp.bfloat16), jit=jit)
    assert result.x.dtype == jnp.bfloat16
    np.testing.assert_allclose(result.x.astype(float), goal, rtol=2**-7)
    assert result.fun == pytest.approx(loss(result.x), rel=1e-6)
