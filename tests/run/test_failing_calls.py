"""Calls that raise, crash, hang or come back out of order."""

import concurrent.futures
import itertools
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen

import gfoi_jax as gfoi
from gfoi_jax import Status
from gfoi_jax.run.study import trial_log
from tests.helpers import assert_same

X0 = np.array([-1.0, 2.0])


class Recorded:
    """Rosenbrock's function, which raises at the calls with these numbers."""

    def __init__(self, failing=(), error=RuntimeError):
        self.failing, self.error, self.values, self.count = failing, error, [], 0

    def __call__(self, x):
        self.count += 1
        if self.count in self.failing:
            raise self.error("the simulator crashed")
        self.values.append(rosen(x))
        return self.values[-1]


@pytest.mark.parametrize("workers", [None, map])
def test_an_exception_carries_every_finished_call(workers):
    with pytest.raises(RuntimeError, match="crashed") as caught:
        gfoi.minimize(fun := Recorded([41]), X0, jit=False, workers=workers)
    result = caught.value.gfoi_result
    assert (result.nfev, result.success, result.fun) == (40, False, min(fun.values))
    np.testing.assert_array_equal(result.trials.value, fun.values)


def test_skip_warns_once_with_the_traceback_and_solves_the_problem():
    with pytest.warns(UserWarning, match=r"(?s)in __call__.*the simulator crashed") as caught:
        result = gfoi.minimize(fun := Recorded(range(1, 10**6, 9)), X0, on_error="skip")
    assert [warning.filename for warning in caught] == [__file__]
    assert (result.success, result.nfev) == (True, fun.count)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    np.testing.assert_array_equal(result.trials.status == "failed", np.arange(fun.count) % 9 == 0)


@pytest.mark.filterwarnings("ignore:A call of fun failed")
@pytest.mark.parametrize("options", [{}, {"asynchronous": True}, {"noisy": True}])
def test_skip_gives_up_if_nothing_succeeds(options):
    result = gfoi.minimize(lambda *_: 1 / 0, X0, on_error="skip", **options)
    assert (result.status, result.success) == (Status.NO_VALID_VALUE, False)
    assert 100 <= result.nfev <= 160


@pytest.mark.filterwarnings("ignore:A call of fun failed")
def test_skip_gives_up_on_an_executor_that_has_broken():
    fun = Recorded(range(60, 10**6), concurrent.futures.BrokenExecutor)
    with pytest.raises(concurrent.futures.BrokenExecutor) as caught:
        gfoi.minimize(fun, X0, on_error="skip")
    assert caught.value.gfoi_result.fun == min(fun.values)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A call of fun failed")
def test_a_dead_worker_and_a_timeout_are_failed_trials():
    def fun(x):
        if x[0] > 1.2:
            os._exit(1)
        time.sleep(60 * (x[0] < 0.8))
        return float(x @ x)

    result = gfoi.minimize(fun, [1, 1], num_steps=1, on_error="skip", timeout=0.5, workers=2)
    is_far = np.abs(result.trials.x[:, 0] - 1) > 0.2
    assert is_far.sum() == 2
    np.testing.assert_array_equal(result.trials.status == "failed", is_far)


def test_an_overflow_at_a_distant_probe_is_no_error():
    result = gfoi.minimize(lambda x: (x[0] - 1) ** 2 + 0 * float(x[1]) ** 16, [0, 0], jit=False)
    assert result.success
    assert "invalid" in result.trials.status


def test_an_executor_does_not_change_the_result():
    def fun(x):
        time.sleep(1e-3 * (hash(x[0]) % 3))
        return rosen(x)

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        result = gfoi.minimize(fun, X0, num_steps=15, workers=pool)
    assert_same(result, gfoi.minimize(rosen, X0, num_steps=15, jit=False))


def test_asynchronous_workers_go_on_past_a_call_that_hangs():
    calls, released = [], threading.Event()

    def fun(x):
        calls.append(x)
        if len(calls) == 30:
            assert released.wait(60)
        if len(calls) >= 300:
            released.set()
        return rosen(x)

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        result = gfoi.minimize(fun, X0, workers=pool, asynchronous=True, max_evals=1_500)
    assert len(calls) == result.nfev <= 1_500
    assert result.fun == rosen(result.x) < 1e-10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"on_error": "ignore"}, "on_error='ignore'"),
        ({"timeout": 0}, "timeout=0"),
        ({"timeout": 1, "jit": True}, "timeout .* jit=True"),
        ({"asynchronous": True, "workers": map}, "whole batches"),
        ({"asynchronous": True, "vectorized": True}, "vectorized"),
        ({"xtol": -1}, "xtol=-1"),
        ({"trials": [1, 2, 3]}, "trials must be"),
        ({"trials": ([[1, 2]], [1, 2])}, "one value for each"),
        ({"trials": ([[1, 2, 3]], [1])}, "Point 0 of trials.*shape"),
    ],
)
def test_bad_option_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gfoi.minimize(rosen, X0, **{"jit": False} | options)


MIXED = gfoi.Product({"n": gfoi.AdaptiveGaussian(), "on": gfoi.Bernoulli()})


@pytest.mark.parametrize(
    "budget", [{}, {"max_evals": 1_000}, {"target": -1}, {"asynchronous": True}]
)
@pytest.mark.parametrize("has_bits", [False, True])
def test_no_integer_point_is_paid_for_twice_but_to_look_for_noise(budget, has_bits):
    calls = []

    def fun(x):
        calls.append((*x["n"], *x.get("on", ())))
        return np.sum((x["n"] - [2.2, 3.9]) ** 2) + np.sum(x.get("on", 0))

    options = {"bounds": ({"n": 1}, {"n": 4}), "integrality": {"n": True}, "jit": False} | budget
    x0 = {"n": [1, 1], "on": [0.5]} if has_bits else {"n": [1, 1]}
    result = gfoi.minimize(fun, x0, family=MIXED if has_bits else None, **options)
    assert result.x["n"].tolist() == [2, 4]
    assert result.success == ("target" not in budget)
    assert len(calls) == result.nfev
    assert len(calls) - len(set(calls)) <= 3  # These look for noise.


def simulate(x):
    return gfoi.Evaluation(x[0] + x[1], constraints={"disc": x @ x - 2}, equalities=x[0] - x[2])


@pytest.mark.parametrize("run", ["python", "vectorized", "compiled", "solve"])
def test_one_simulation_gives_the_value_and_the_constraints(run):
    def stacked(x):
        sides = {"constraints": (x * x).sum(1) - 2, "equalities": x[:, 0] - x[:, 2]}
        return gfoi.Evaluation(x[:, 0] + x[:, 1], **sides)

    options = {"x0": [0, 0, 0], "constraints": lambda x: -0.5 - x[..., 1], "equality_tol": 1e-4}
    if run == "solve":
        result = gfoi.solve(simulate, **options)
    else:
        fun = stacked if run == "vectorized" else simulate
        result = gfoi.minimize(fun, jit=run == "compiled", vectorized=fun is stacked, **options)
    assert result.success
    np.testing.assert_allclose(result.x, [-(0.875**0.5), -0.5, -(0.875**0.5)], atol=1e-3)
    if run in ("python", "vectorized"):
        x, _, constraints, equalities, *_ = result.trials
        np.testing.assert_allclose(constraints.T, [-0.5 - x[:, 1], (x * x).sum(1) - 2], atol=1e-12)
        np.testing.assert_array_equal(equalities[:, 0], x[:, 0] - x[:, 2])


def test_constraints_may_first_appear_after_many_invalid_calls():
    def fun(x):
        return gfoi.Evaluation(x[0], constraints=2 - x[0]) if x[0] > 1.5 else np.nan

    result = gfoi.minimize(fun, [1], jit=False)
    assert result.trials.status[:6].tolist() == ["invalid"] * 6
    assert np.isnan(result.trials.constraints[0])
    assert (result.success, result.x[0]) == (True, pytest.approx(2))


def test_residuals_alone_stand_for_their_sum_of_squares():
    result = gfoi.minimize(lambda x: gfoi.Evaluation(residuals=x - [1, 3]), 0.0, jit=False)
    assert (result.x, result.fun) == (pytest.approx(2, abs=1e-6), pytest.approx(2))


def test_search_says_that_it_takes_no_returned_constraints():
    with pytest.raises(TypeError, match="Search takes them as options"):
        (search := gfoi.Search(simulate)).run(search.init(np.zeros(3)), np.zeros(2, "u4"), 1)


@pytest.mark.parametrize("form", ["result", "lists", "stacked"])
def test_earlier_trials_are_a_head_start_and_cost_nothing(form):
    def fun(x):
        return rosen(x["at"])

    first = gfoi.minimize(fun, {"at": X0}, max_evals=200, jit=False)
    x, values = first.trials.x, first.trials.value
    trials = {"result": first.trials, "stacked": (x, values)}.get(form)
    trials = trials or ([{"at": row} for row in x["at"].tolist()], values.tolist())
    cold, warm = (
        gfoi.minimize(fun, {"at": X0}, trials=own, target=1e-12, jit=False)
        for own in (None, trials)
    )
    assert warm.fun == fun(warm.x) <= 1e-12
    assert warm.nfev < cold.nfev / 2
    assert (warm.trials.status == "added").sum() == first.nfev == len(warm.trials.value) - warm.nfev


def test_earlier_trials_keep_their_constraints_and_respect_new_bounds():
    options = {"x0": [0, 0, 0], "constraints": lambda x: -0.5 - x[1], "jit": False}
    first = gfoi.minimize(simulate, num_steps=60, **options)
    with pytest.warns(UserWarning, match="left out"):
        second = gfoi.minimize(
            simulate, num_steps=1, trials=first.trials, bounds=(-0.7, 1), **options
        )
    is_kept = ((first.trials.x >= -0.7) & (first.trials.x <= 1)).all(axis=1)
    added = second.trials.constraints[second.trials.status == "added"]
    np.testing.assert_array_equal(added, first.trials.constraints[is_kept])


def test_a_new_option_does_not_hide_the_constraints_of_earlier_trials():
    def fun(x):
        return gfoi.Evaluation(x @ x, constraints=[1 - x[0]])

    first = gfoi.minimize(fun, [0, 0], max_evals=300, jit=False)
    options = {"constraints": lambda x: x[1] - 5, "target": 1.1, "jit": False}
    second = gfoi.minimize(fun, first.x, trials=first.trials, **options)
    assert second.x[0] >= 1


@pytest.mark.parametrize("count", [2, 3])
def test_earlier_trials_may_be_stacked_in_a_tuple(count):
    def fun(x):
        return np.sum((x[0] - 1) ** 2 + (x[1] - 5) ** 2, axis=-1)

    points = np.arange(1.0, 1 + count)[:, None], np.arange(5.0, 5 + count)[:, None]
    minimizer = gfoi.Minimizer((np.zeros(1), np.zeros(1)), trials=(points, fun(points)))
    np.testing.assert_array_equal(minimizer.result().trials.x, points)


def test_a_callback_that_stops_keeps_the_calls_that_have_finished():
    calls = []

    def stop(result):
        time.sleep(0.2)
        return True

    with ThreadPoolExecutor(4) as pool:
        options = {"workers": pool, "asynchronous": True, "callback": stop}
        result = gfoi.minimize(lambda x: calls.append(x) or rosen(x), X0, **options)
    assert result.nfev == len(result.trials.value) == len(calls)


def test_a_compiled_run_takes_trials_and_returns_none():
    result = gfoi.minimize(lambda x: jnp.sum(x**2), X0, trials=([[0, 0]], [0]), num_steps=2)
    assert (result.fun, result.trials) == (0, None)


def test_the_log_keeps_the_newest_trials_and_the_best(monkeypatch):
    monkeypatch.setattr(trial_log, "MAX_TRIALS", 50)
    result = gfoi.minimize(fun := Recorded(), [1, 1], num_steps=40, jit=False)
    np.testing.assert_array_equal(result.trials.value, [0, *fun.values[-49:]])


def test_minimize_inside_an_objective_makes_the_outer_call_python():
    def outer(a):
        return gfoi.minimize(
            lambda y: (y[0] - a[0]) ** 2 + y[0] ** 2, [0], jit=False, xtol=1e-3
        ).fun

    def traced_outer(a):
        return gfoi.minimize(lambda y: jnp.sum((y - a) ** 2), [0], num_steps=2).fun

    for fun in (outer, traced_outer):
        with pytest.warns(UserWarning, match="calls minimize"):
            result = gfoi.minimize(fun, [2], num_steps=1)
        assert result.fun == fun(result.x) == min(map(fun, result.trials.x))


def test_a_callback_that_is_falsy_is_called():
    class Calls(list):
        __call__ = list.append

    gfoi.minimize(rosen, X0, jit=False, num_steps=3, callback=(calls := Calls()))
    assert [result.nit for result in calls] == [1, 2, 3]


def test_a_subclass_is_treated_as_its_parent_unless_it_draws_its_own_points():
    class Plain(gfoi.AdaptiveGaussian):
        pass

    class Positive(gfoi.AdaptiveGaussian):
        def sample(self, params, gamma, points):
            return abs(super().sample(params, gamma, points))

    parent = gfoi.minimize(rosen, X0, jit=False)
    assert_same(gfoi.minimize(rosen, X0, family=Plain(), jit=False), parent)
    assert gfoi.minimize(rosen, X0, family=Positive(), jit=False, num_steps=3).trials.x.min() >= 0


def test_the_bar_keeps_its_pace_when_the_calls_slow_down(capsys):
    calls = []

    def fun(x):
        calls.append(time.sleep(0.11 * (len(calls) >= 2_994)))
        return abs(x[0]) + len(calls) % 7

    gfoi.minimize(
        fun, X0, num_steps=500, jit=False, progress=True, family=gfoi.Gaussian(), num_samples=6
    )
    assert capsys.readouterr().err.count(" 499/500") >= 5


def test_an_outage_keeps_the_best_point_and_says_what_happened():
    minimizer = gfoi.Minimizer([3, 3])
    while (trial := minimizer.ask()) is not None:
        minimizer.tell(trial, np.sum(trial.x**4) if trial.id < 40 else np.nan)
    result = minimizer.result()
    assert (result.status, result.fun) == (gfoi.Status.NO_VALID_VALUE, np.sum(result.x**4))
    assert "stopped coming" in result.message


def test_a_class_or_a_pool_as_workers_is_an_error_that_says_what_to_pass():
    with pytest.raises(TypeError, match="Pass an instance"):
        gfoi.minimize(np.sum, [0], workers=ThreadPoolExecutor)
    with ThreadPool(1) as pool, pytest.raises(TypeError, match="Pass its method map"):
        gfoi.minimize(np.sum, [0], workers=pool)


@pytest.mark.parametrize("asynchronous", [False, True])
def test_calls_that_are_running_when_another_raises_are_kept(tmp_path, asynchronous):
    count, returned, all_running = itertools.count(), [], threading.Barrier(4)

    def simulate(x):
        if 8 <= (number := next(count)) < 12:
            all_running.wait(60)
            if number == 9:
                raise RuntimeError("no licence")
            time.sleep(0.2)
        returned.append(x)
        return np.sum(x**2)

    options = {"num_samples": 4, "checkpoint": tmp_path / "run"}
    with ThreadPoolExecutor(4) as pool, pytest.raises(RuntimeError, match="no licence") as raised:
        gfoi.minimize(simulate, [1, 1], workers=pool, asynchronous=asynchronous, **options)
    assert raised.value.gfoi_result.nfev == len(returned) >= 11
    with gfoi.Minimizer([1, 1], **options) as reopened:
        assert reopened.result().nfev == len(returned)
