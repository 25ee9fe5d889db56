import chex
import jax
import numpy as np
import pytest

import gfoi_jax as gfoi
from gfoi_jax import Status
from tests.helpers import Counted, sphere

X0 = np.array([1.0, -1.0, 2.0])
PAPER = gfoi.Gaussian()


def test_result_describes_the_best_restart():
    result = gfoi.minimize(sphere, X0, family=PAPER, num_steps=50, num_restarts=3, record_mean=True)
    assert (result.nit, result.nfev, result.status) == (50, 50 * 3 * 128, Status.BUDGET)
    assert result.success
    assert result.fun == result.restarts.fun.min() == result.history.min_value.min()
    assert result.fun == pytest.approx(float(sphere(result.x)), rel=1e-5)
    assert len(set(result.restarts.fun)) == 3
    np.testing.assert_allclose(jax.vmap(sphere)(result.restarts.x), result.restarts.fun, rtol=1e-5)
    np.testing.assert_array_equal(result.history.step, [np.arange(50)] * 3)
    np.testing.assert_array_equal(result.history.nfev[0], 384 * np.arange(1, 51))
    np.testing.assert_array_equal(
        result.history.mean[result.restarts.fun.argmin(), -1], result.mean
    )


def test_repr_is_short():
    result = gfoi.minimize(sphere, {"w": np.zeros((30, 30)), "b": 0.0}, family=PAPER, num_steps=2)
    assert len(repr(result)) < 500
    assert "nfev: 256" in repr(result)


def test_key_fixes_the_result():
    keys = (0, 0, jax.random.key(0), jax.random.PRNGKey(0), 1)
    *same, other = (gfoi.minimize(sphere, X0, key=key, num_steps=5).x for key in keys)
    chex.assert_trees_all_equal(*same)
    assert not np.array_equal(same[0], other)


def test_start_may_be_a_function_of_a_key():
    def x0(key):
        return jax.random.uniform(key, (2,), minval=-50, maxval=50)

    result = gfoi.minimize(sphere, x0, family=PAPER, num_steps=1, num_restarts=4)
    assert np.ptp(result.restarts.x, axis=0).min() > 5


def test_later_calls_reuse_the_compilation():
    fun = Counted(lambda x, shift: sphere(x - shift))
    gfoi.minimize(fun, X0, (0.0,), family=PAPER, num_steps=3)
    traces = fun.calls
    gfoi.minimize(
        fun, -X0, (1.0,), key=1, family=gfoi.Gaussian(gfoi.power_schedule(1, 1)), num_steps=9
    )
    assert fun.calls == traces


def test_target_stops_at_the_first_step_that_reaches_it():
    result = gfoi.minimize(sphere, X0, family=PAPER, target=0.01, num_restarts=2)
    assert (result.status, result.success) == (Status.TARGET, True)
    assert result.fun <= 0.01 < result.history.min_value[:, :-1].min()
    assert not gfoi.minimize(
        sphere, X0, family=PAPER, target=-1, num_steps=5, num_restarts=2
    ).success


def test_max_evals_covers_all_restarts_or_is_refused():
    assert gfoi.minimize(sphere, X0, family=PAPER, max_evals=1e3, num_restarts=2).nfev == 768
    with pytest.raises(ValueError, match="max_evals=100 is less than the 128 evaluations"):
        gfoi.minimize(sphere, X0, family=PAPER, max_evals=100)


def test_without_a_budget_the_papers_family_stops_when_it_stalls():
    result = gfoi.minimize(sphere, X0, family=PAPER)
    assert (result.status, result.success) == (Status.STALLED, True)
    assert result.history.min_value.argmin() <= result.nit - 200


def test_history_of_a_million_steps_is_thinned_evenly():
    result = gfoi.minimize(sphere, 0.0, family=PAPER, num_samples=2, num_steps=1_000_000)
    (step,) = result.history.step
    assert 2_500 <= len(step) <= 5_000
    assert (step[0], step[-1], len(set(np.diff(step[:-1])))) == (0, 999_999, 1)
    np.testing.assert_allclose(result.history.gamma[0], 0.2 / np.sqrt(1 + step), rtol=1e-5)


@pytest.mark.parametrize("num_restarts", [1, 4])
def test_noisy_answer_is_the_centre_valued_by_fresh_draws(num_restarts):
    def fun(x, key):
        return sphere(x) + jax.random.normal(key)

    result = gfoi.minimize(fun, X0, noisy=True, max_evals=30_000, num_restarts=num_restarts)
    np.testing.assert_array_equal(result.x, result.mean)
    np.testing.assert_allclose(result.x, 0.3, atol=0.05)
    assert abs(result.fun) < 4.5 / np.sqrt(32)
    assert result.history.min_value.min() < -1.5
    assert result.nfev <= 30_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_restarts": 0}, "num_restarts=0"),
        ({"num_steps": -1}, "num_steps=-1"),
        ({"key": 0.5}, "key=0.5"),
        ({"maxiter": 5}, "no option 'maxiter'.*num_steps"),
    ],
)
def test_bad_option_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gfoi.minimize(sphere, X0, **options)
