import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfoi_jax as gfoi
from gfoi_jax import Status
from tests.helpers import compilations, sphere


def rastrigin(x):
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


def test_rounds_double_the_samples_until_the_global_minimum_is_found_and_share_one_loop():
    options = {"sigma": 2, "target": 1e-3, "max_evals": 100_000}
    with compilations() as compiled:
        result = gfoi.minimize(rastrigin, np.full(4, 3.0), **options)
    sizes = np.diff(result.history.nfev[0])
    assert result.status == Status.TARGET
    assert set(sizes[1:] / sizes[:-1]) == {1, 2}
    if jax.default_backend() == "cpu":
        assert compiled.count("jit(advance)") == 1
    with compilations() as compiled:
        assert gfoi.minimize(rastrigin, np.full(4, 3.0), **options).fun == result.fun
    assert compiled == []


def test_later_rounds_keep_to_the_bounds_and_to_a_fixed_coordinate():
    bounds = (np.array([0.5, 1, -9]), np.array([2, 1, 9]))
    result = gfoi.minimize(sphere, np.ones(3), bounds=bounds, max_evals=1_500)
    assert "rounds" in result.message
    assert result.history.num_invalid.sum() == 0
    np.testing.assert_allclose(result.x, [0.5, 1, 0.3], atol=1e-3)


def test_answer_and_mean_come_from_the_best_round():
    result = gfoi.minimize(sphere, np.ones(3), max_evals=1_000)
    assert "rounds" in result.message
    assert result.success
    assert 950 < result.nfev <= 1_000
    np.testing.assert_allclose([result.x, result.mean], 0.3, atol=1e-5)


@pytest.mark.parametrize(("has_x64", "precision"), [(False, 1e-6), (True, 1e-11)])
def test_converges_to_the_precision_of_the_floats(has_x64, precision):
    with jax.enable_x64(has_x64):
        result = gfoi.minimize(sphere, np.ones(3))
    assert (result.status, result.success) == (Status.CONVERGED, True)
    np.testing.assert_allclose(result.x, 0.3, atol=precision)


def test_search_that_is_cut_short_is_no_success():
    result = gfoi.minimize(sphere, np.ones(3), num_steps=5)
    assert (result.status, result.success) == (Status.BUDGET, False)
    assert "max_evals" in result.message
