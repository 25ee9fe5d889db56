import chex
import jax
import numpy as np
import pytest

import gfoi_jax as gfoi
from gfoi_jax import Status
from tests.helpers import compilations, sphere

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
    def fun(x, shift):
        return sphere(x - shift)

    gfoi.minimize(fun, X0, (0.0,), family=PAPER, num_steps=3)
    with compilations() as compiled:
        family = gfoi.Gaussian(gfoi.power_schedule(1, 1))
        gfoi.minimize(fun, -X0, (1.0,), key=1, family=family, num_steps=9)
    assert compiled == []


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
    assert result.history.min_value.argmin() <= result.nit - 120


def test_history_of_a_long_run_is_thinned_evenly():
    result = gfoi.minimize(sphere, 0.0, family=PAPER, num_samples=2, num_steps=200_000)
    (step,) = result.history.step
    assert 2_500 <= len(step) <= 5_000
    assert (step[0], step[-1], len(set(np.diff(step[:-1])))) == (0, 199_999, 1)
    np.testing.assert_allclose(result.history.gamma[0], 0.2 / np.sqrt(1 + step), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("num_restarts", [1, 4])
def test_noisy_answer_is_the_centre_valued_by_fresh_draws(num_restarts):
    def fun(x, key):
        return sphere(x) + jax.random.normal(key)

    result = gfoi.minimize(fun, X0, noisy=True, max_evals=3_000, num_restarts=num_restarts)
    np.testing.assert_array_equal(result.x, result.mean)
    np.testing.assert_allclose(result.x, 0.3, atol=0.05)
    assert abs(result.fun) < 4.5 / np.sqrt(32)
    assert result.history.min_value.min() < -1.5
    assert result.nfev <= 3_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_restarts": 0}, "num_restarts=0"),
        ({"num_steps": -1}, "num_steps=-1"),
        ({"key": 0.5}, "key=0.5"),
        ({"sigma": 0}, "sigma=0.*above zero"),
        ({"sigma": [1, np.nan, 1]}, "sigma=nan"),
        ({"sigma": [1, 1]}, "sigma does not fit x0"),
        ({"sigma": 1, "family": PAPER}, "not both"),
        ({"target": np.nan}, "target=nan"),
        ({"jit": True, "workers": 2}, "cannot go with jit=True"),
        ({"num_samples": 10**9}, "num_samples=1000000000.*up to 16,777,216"),
        ({"num_restarts": 10**9}, "Lower num_restarts"),
        ({"maxiter": 5}, "no option 'maxiter'.*num_steps"),
    ],
)
def test_bad_option_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gfoi.minimize(sphere, X0, **options)


@pytest.mark.parametrize("jit", [True, False])
def test_callback_sees_the_run_and_chunks_change_nothing(jit):
    seen = []
    options = {"num_steps": 25, "jit": jit, "surrogate": False}
    watched = gfoi.minimize(sphere, X0, callback=seen.append, **options)
    assert [result.nit for result in seen] == ([10, 20, 25] if jit else list(range(1, 26)))
    assert seen[0].fun == watched.history.min_value[0, : seen[0].nit].min()
    plain = gfoi.minimize(sphere, X0, **options)
    chex.assert_trees_all_equal((watched.x, watched.history), (plain.x, plain.history))


def stop_iteration(result):
    raise StopIteration


def interrupt(result):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("callback", "status"),
    [
        (lambda r: True, Status.CALLBACK),
        (stop_iteration, Status.CALLBACK),
        (interrupt, Status.INTERRUPTED),
    ],
)
def test_callback_or_ctrl_c_stops_with_the_best_so_far(callback, status):
    result = gfoi.minimize(sphere, X0, callback=callback)
    assert (result.status, result.success, result.nit) == (status, False, 10)
    assert result.fun == result.history.min_value.min()


def test_bar_shows_in_a_terminal_and_not_in_a_pipe(capsys, monkeypatch):
    monkeypatch.setattr("gfoi_jax.run.loops.watching.DELAY", 0)
    gfoi.minimize(sphere, X0, num_steps=20)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    result = gfoi.minimize(sphere, X0, num_steps=20)
    shown = capsys.readouterr().err
    assert "20/20" in shown
    assert f"best {result.fun:.6g}" in shown


@pytest.mark.slow
def test_noise_is_not_taken_for_convergence_or_for_the_target():
    result = gfoi.minimize(lambda x, key: jax.random.normal(key), X0, noisy=True, target=-1.0)
    assert result.history.min_value.min() < -2
    assert (result.status, result.success) == (Status.FLAT, False)
