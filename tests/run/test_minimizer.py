"""`Minimizer`: ask and tell, in any order."""

import dataclasses
import itertools
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, rosen

import gfoi_jax as gfoi
from gfoi_jax import Status
from tests.helpers import assert_same, compilations, in_order, out_of_order

X0 = np.array([1.0, -1.0, 2.0])


def bowl(x):
    return float(sum(np.sum((np.asarray(leaf, float) - 0.3) ** 2) for leaf in jax.tree.leaves(x)))


def ball(x):
    return gfoi.Evaluation(x.sum(), constraints=x @ x - 3, equalities=x[0] - x[1])


MIXED = gfoi.Product({"w": gfoi.AdaptiveGaussian(), "on": gfoi.Bernoulli()})
FEW = {"num_samples": 8, "num_steps": 12}
PROBLEMS = {
    "default": (rosen, X0, {}),
    "rounds and restarts": (bowl, X0, {"max_evals": 1_500, "num_restarts": 2, "record_mean": True}),
    "pytree, integers and log scales": (
        bowl,
        {"n": [3, 5], "rate": 0.01},
        {"bounds": (1e-4, 9), "integrality": {"n": True}, "log_scale": {"rate": True}},
    ),
    "constraints as an option": (bowl, X0, {"constraints": lambda x: 0.5 - x[:2], "ftol": 1e-4}),
    "constraints returned": (ball, X0, {"num_steps": 60}),
    "paper": (bowl, X0, {"family": gfoi.Gaussian()} | FEW),
    "proximal": (bowl, X0, {"family": gfoi.Gaussian(), "projection": "proximal"} | FEW),
    "matrices": (bowl, np.eye(2), {"family": gfoi.Wishart()} | FEW),
    "choices": (bowl, np.full((3, 4), 0.25), {"family": gfoi.Categorical()} | FEW),
    "product": (bowl, {"w": [1, 2], "on": [0.5] * 3}, {"family": MIXED} | FEW),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_plain_loop_equals_minimize_also_if_it_is_reopened(name, tmp_path):
    fun, x0, options = PROBLEMS[name]
    expected = gfoi.minimize(fun, x0, jit=False, **options)
    assert_same(in_order(gfoi.Minimizer(x0, **options), fun), expected)

    for count in (1, 10, 30, 10**6):
        with gfoi.Minimizer(x0, checkpoint=tmp_path / "run", **options) as minimizer:
            result = in_order(minimizer, fun, count)
    assert_same(result, expected)
    assert minimizer.done


@pytest.mark.parametrize("name", PROBLEMS)
def test_any_problem_makes_progress_with_trials_pending(name):
    fun, x0, options = PROBLEMS[name]
    result = out_of_order(gfoi.Minimizer(x0, **options), fun, num_pending=5)
    sequential = gfoi.minimize(fun, x0, jit=False, **options)
    first = sequential.history.max_value[0, 0]
    assert result.fun - sequential.fun < 0.05 * abs(first - sequential.fun)
    assert result.fun == getattr(returned := fun(result.x), "value", returned)
    assert result.nfev == len(result.trials.value)


@pytest.mark.parametrize("num_pending", [8, 40])
def test_rosenbrock_is_solved_with_many_trials_pending_and_some_failing(num_pending):
    result = out_of_order(gfoi.Minimizer(X0), rosen, num_pending, failing=0.1)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert 0.05 < np.mean(result.trials.status == "failed") < 0.15


def test_noisy_trials_bring_their_keys(tmp_path):
    def fun(x, key):
        return bowl(x) + np.random.default_rng(np.asarray(jax.random.key_data(key))).normal()

    options = {"noisy": True, "max_evals": 500, "num_restarts": 2}
    for count in (100, 340, 30, 10**6):
        with gfoi.Minimizer(X0, checkpoint=tmp_path / "run", **options) as minimizer:
            for trial, _ in zip(iter(minimizer.ask, None), range(count), strict=False):
                minimizer.tell(trial, fun(trial.x, trial.key))
            for trial in minimizer.pending:
                minimizer.tell(trial, fun(trial.x, trial.key))
    assert_same(minimizer.result(), gfoi.minimize(fun, X0, jit=False, **options))


@pytest.mark.parametrize("change", [{"xtol": 1e-4}, {"xtol": 1e-2, "surrogate": False}])
def test_one_trial_at_each_opening_makes_progress_after_a_change_of_options(change, tmp_path):
    with gfoi.Minimizer(X0, xtol=1e-2, checkpoint=tmp_path / "run") as minimizer:
        before = in_order(minimizer, rosen, 45)
    for _ in range(25):
        with gfoi.Minimizer(X0, checkpoint=tmp_path / "run", **change) as minimizer:
            after = in_order(minimizer, rosen, 1)
    assert after.nfev == len(after.trials.value) == 70
    assert after.nit == before.nit + 4
    # A phase that begins again may evaluate its first point three times, to look for noise.
    assert len(np.unique(after.trials.x[45:], axis=0)) >= 25 - 2


def test_num_steps_limits_the_trials_that_are_out():
    minimizer = gfoi.Minimizer(X0, num_steps=3, num_samples=6)
    assert len([*itertools.islice(iter(minimizer.ask, None), 100)]) == 18


def test_a_new_answer_that_an_earlier_round_asked_for_is_followed_up():
    minimizer = gfoi.Minimizer(X0, max_evals=5_000, xtol=1e-2)
    in_order(minimizer, bowl, 4)
    late = minimizer.ask()

    def with_a_well(x):
        return min(bowl(x), 1e4 * np.sum((x - late.x - 1e-3) ** 2) - 1)

    assert "rounds" in in_order(minimizer, with_a_well, 700).message
    assert minimizer.result().fun > with_a_well(late.x)
    minimizer.tell(late, with_a_well(late.x))
    result = in_order(minimizer, with_a_well)
    assert result.success
    assert result.fun < with_a_well(late.x)


def test_the_default_family_compiles_nothing():
    options = {"bounds": (-3, 3), "integrality": [False, False, True], "max_evals": 900}
    with compilations() as compiled:
        gfoi.minimize(bowl, X0, jit=False, **options)
        out_of_order(gfoi.Minimizer(X0, **options), ball, num_pending=4)
    assert compiled == []


def test_ask_never_waits_and_stops_at_the_budget():
    minimizer = gfoi.Minimizer(X0, max_evals=61, bounds=(-2, 2))
    trials = list(iter(minimizer.ask, None))
    assert [trial.id for trial in trials] == list(range(61))
    assert minimizer.pending == trials
    assert np.abs([trial.x for trial in trials]).max() <= 2
    assert (minimizer.done, minimizer.result().status) == (False, Status.RUNNING)
    for trial in reversed(trials):
        minimizer.tell(trial.id, bowl(trial.x))
    result = minimizer.result()
    assert (minimizer.done, result.status, result.nfev) == (True, Status.BUDGET, 61)
    np.testing.assert_array_equal(result.trials.x, [trial.x for trial in trials])
    assert result.fun == min(bowl(trial.x) for trial in trials)


def test_a_trial_that_never_comes_back_does_not_hold_up_the_search():
    minimizer = gfoi.Minimizer(X0)
    lost = [minimizer.ask() for _ in range(5)]
    for trial in lost[:4]:
        minimizer.tell(trial, bowl(trial.x))
    result = in_order(minimizer, bowl)
    assert result.fun < 1e-20
    assert minimizer.pending == lost[4:]
    minimizer.fail(lost[4])
    assert minimizer.result().success


def test_a_trial_is_a_copy():
    minimizer = gfoi.Minimizer(X0)
    trial = minimizer.ask()
    trial.x[:] = 7
    minimizer.tell(trial, 1.0)
    np.testing.assert_array_equal(minimizer.result().x, X0)


def two_wells(x):
    return min(np.sum((x - 1) ** 2) + 1, np.sum((x + 30) ** 2))


def test_an_added_point_is_a_better_start_and_costs_nothing():
    minimizer = gfoi.Minimizer(X0)
    minimizer.add([-30.1, -29.9, -30], two_wells(np.array([-30.1, -29.9, -30])))
    assert (minimizer.result().nfev, minimizer.result().trials.status.tolist()) == (0, ["added"])
    result = in_order(minimizer, two_wells)
    assert result.success
    np.testing.assert_allclose(result.x, -30, atol=1e-6)


def test_a_better_point_revives_a_search_that_has_ended():
    minimizer = gfoi.Minimizer(X0)
    assert in_order(minimizer, two_wells).fun == pytest.approx(1)
    minimizer.add(X0 / 4 - 30, two_wells(X0 / 4 - 30))
    assert not minimizer.done
    assert not minimizer.result().success
    result = in_order(minimizer, two_wells)
    assert (result.success, result.fun < 1e-15) == (True, True)


def test_a_series_is_added_by_its_labels():
    minimizer = gfoi.Minimizer(pd.Series({"a": 1.0, "b": 2.0}))
    minimizer.add(pd.Series({"b": 5.0, "a": 3.0}), 0.0)
    assert minimizer.result().x.tolist() == [3, 5]


def foreign(id):
    other = gfoi.Minimizer([9, 9, 9])
    return [other.ask() for _ in range(id + 1)][-1]


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda m, told, out: m.tell(told, 1.0), "told or failed already"),
        (lambda m, told, out: m.fail(told.id), "told or failed already"),
        (lambda m, told, out: m.tell(99, 1.0), "unknown"),
        (lambda m, told, out: m.tell(out.x, 1.0), "use add"),
        (lambda m, told, out: m.tell(dataclasses.replace(out, x=out.x + 0.01), 1.0), "use add"),
        (lambda m, told, out: m.tell(foreign(out.id), 1.0), "another Minimizer"),
        (lambda m, told, out: m.tell(out, None), "is None"),
        (lambda m, told, out: m.tell(out, [1, 2]), "shape"),
        (lambda m, told, out: m.tell(out, gfoi.Evaluation(1, constraints=[1])), "same number"),
        (lambda m, told, out: m.add([0, 0], 1.0), "shape"),
        (lambda m, told, out: m.add({"a": 1}, 1.0), "structure of x0"),
        (lambda m, told, out: m.add([0, 0, 9], 1.0), r"x\[2\] is 9.0, .* bounds"),
        (lambda m, told, out: m.add([0.5, 0, 0], 1.0), "integrality"),
        (lambda m, told, out: m.add([0, np.nan, 0], 1.0), r"x\[1\] is nan, .* finite"),
    ],
)
def test_misuse_is_an_error_that_loses_nothing(misuse, message):
    options = {"bounds": Bounds(-3, 3), "integrality": [True, False, False], "num_steps": 4}
    minimizer = gfoi.Minimizer(X0, **options)
    minimizer.tell(told := minimizer.ask(), bowl(told.x))
    out = minimizer.ask()
    with pytest.raises((TypeError, ValueError), match=message):
        misuse(minimizer, told, out)
    minimizer.tell(out, bowl(out.x))
    assert_same(in_order(minimizer, bowl), gfoi.minimize(bowl, X0, jit=False, **options))


def test_a_closed_minimizer_and_an_option_about_calling_are_refused():
    with gfoi.Minimizer(X0) as minimizer:
        trial = minimizer.ask()
    with pytest.raises(ValueError, match="closed"):
        minimizer.tell(trial, 1.0)
    with pytest.raises(TypeError, match="Minimizer has no option 'workers'"):
        gfoi.Minimizer(X0, workers=2)


def test_threads_may_share_it(tmp_path):
    def work(minimizer):
        count = 0
        while (trial := minimizer.ask()) is not None:
            minimizer.tell(trial, np.sum(abs(trial.x - 3)))
            count += 1
        return count

    options, interval = {"max_evals": 120, "checkpoint": tmp_path / "run"}, sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with gfoi.Minimizer([0, 0], **options) as minimizer, ThreadPoolExecutor(4) as threads:
            counts = list(threads.map(work, [minimizer] * 4))
    finally:
        sys.setswitchinterval(interval)
    trials = minimizer.result().trials
    assert sum(counts) == len(trials.value) > 100
    np.testing.assert_array_equal(trials.value, abs(trials.x - 3).sum(axis=1))
    with gfoi.Minimizer([0, 0], **options) as reopened:
        np.testing.assert_array_equal(reopened.result().trials.x, trials.x)
