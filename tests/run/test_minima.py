"""Restarts retire when they end, each has a status, and together they list the minima."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfoi_jax as gfoi
from benchmarks.problems import wells
from gfoi_jax import Status
from tests.helpers import Counted, assert_same, sphere

HIMMELBLAU = wells.himmelblau()


def two_wells(x):
    """Its minima are the outer roots of 4x³ − 4x + 0.3, and the left one is the deeper."""
    return ((x**2 - 1) ** 2 + 0.3 * x).sum()


ROOTS = np.sort(np.roots([4, 0, -4, 0.3]))[::2]


def start(key):
    return jax.random.uniform(key, (1,), minval=-1.5, maxval=1.5)


def restarted(fun=two_wells, **options):
    return gfoi.minimize(fun, start, **{"num_restarts": 6, "sigma": 0.05, "jit": False} | options)


def compiled(function, **options):
    options |= {"bounds": (function.lower, function.upper), "num_restarts": 256}
    return gfoi.minimize(lambda x: function.fun(x, jnp), function.start, **options)


@pytest.mark.slow
def test_256_restarts_give_each_of_16_minima_once():
    result = compiled(HIMMELBLAU)
    minima, numbers = result.minima, HIMMELBLAU.nearest(result.minima.x)
    assert sorted(numbers) == list(range(16))
    np.testing.assert_allclose(minima.x, HIMMELBLAU.minima[numbers], atol=1e-4)
    assert (np.diff(minima.fun) >= 0).all()
    assert (minima.fun[0], minima.verified[0]) == (result.fun, True)
    has_converged = result.restarts.status == Status.CONVERGED
    reached = np.bincount(HIMMELBLAU.nearest(result.restarts.x[has_converged]))
    np.testing.assert_array_equal(minima.count, reached[numbers])
    assert result.nfev == 6 * np.isfinite(result.history.min_value).sum()
    assert result.nfev < 0.7 * 256 * 6 * result.nit


@pytest.mark.slow
@pytest.mark.parametrize("jit", [False, True])
def test_a_larger_budget_never_lists_fewer(jit):
    counts = []
    for max_evals in (60, 500, 700, 900, 1_200, 2_000, 5_000):
        result = restarted(max_evals=max_evals, jit=jit)
        counts.append(len(result.minima))
        assert result.nfev <= max_evals
        assert (abs(result.minima.x - ROOTS).min(axis=1) < 1e-3).all()
        if max_evals == 60:
            assert (result.restarts.status == Status.BUDGET).all()
            assert result.minima.x.shape == (0, 1)
    assert counts == sorted(counts)
    assert "rounds" in result.message
    np.testing.assert_allclose(result.minima.x[:, 0], ROOTS, atol=1e-3)
    assert result.minima.verified.tolist() == [True, False]


def test_a_restart_that_has_ended_makes_no_more_calls():
    fun = Counted(two_wells)
    result = restarted(fun, surrogate=False)
    steps = np.isfinite(result.history.min_value).sum(axis=1)
    assert len(set(steps)) > 2
    assert fun.calls == result.nfev == 6 * steps.sum()


@pytest.mark.parametrize("jit", [False, True])
def test_each_restart_has_its_own_status(jit):
    def fun(x):
        return jnp.where(x[0] < 0, jnp.square(x[0] + 1), jnp.nan)

    def far_apart(key):
        return jnp.where(start(key) < 0, -2.0, 1e30)

    result = gfoi.minimize(fun, far_apart, num_restarts=6, sigma=0.1, jit=jit)
    is_valid = result.restarts.fun < np.inf
    assert 0 < is_valid.sum() < 6
    assert np.isin(result.restarts.status[is_valid], [Status.CONVERGED, Status.STALLED]).all()
    assert (result.restarts.status[~is_valid] == Status.NO_VALID_VALUE).all()
    assert result.minima.count.tolist() == [is_valid.sum()]


def test_restarts_that_another_one_stopped_are_still_running():
    result = restarted(target=-0.3)
    assert set(result.restarts.status) == {Status.TARGET, Status.RUNNING}


@pytest.mark.slow
def test_minima_differ_by_their_integers_and_bits():
    def fun(x):
        return (x["real"] - 1) ** 2 + (abs(x["whole"]) - 40) ** 2 + np.sum(x["bits"][:1] != 1)

    def x0(key):
        return {"real": 0.0, "whole": np.where(start(key)[0] < 0, -41, 41), "bits": [0.5, 0.5]}

    family = gfoi.AdaptiveGaussian(1.0)
    result = gfoi.minimize(
        fun,
        x0,
        family=gfoi.Product({"real": family, "whole": family, "bits": gfoi.Bernoulli()}),
        integrality={"real": False, "whole": True, "bits": False},
        num_restarts=12,
        jit=False,
    )
    x = result.minima.x
    listed = sorted(zip(x["whole"].tolist(), x["bits"][:, 1].tolist(), strict=True))
    assert listed == [(-40, 0), (-40, 1), (40, 0), (40, 1)]


def test_a_target_leaves_the_same_minima_however_the_steps_are_chunked():
    def fun(x):
        return jnp.where(x[0] > 0, 1 + (x[0] - 1) ** 2, abs(x[0] + 1) ** 0.5)

    plain = restarted(fun, target=0.0, jit=True)
    assert plain.status == Status.TARGET
    assert plain.minima.x[-1, 0] == pytest.approx(1, abs=1e-3)
    assert_same(plain, restarted(fun, target=0.0, jit=True, callback=lambda _: False))


def test_a_tighter_tolerance_keeps_the_stored_minima_as_unverified(tmp_path):
    options = {"surrogate": False, "checkpoint": tmp_path / "run"}
    coarse = restarted(ftol=1e-2, **options)
    finer = restarted(ftol=1e-9, num_steps=coarse.nit + 1, **options)
    assert (coarse.minima.verified.tolist(), finer.minima.verified.tolist()) == (
        [True, False],
        [False, False],
    )


@pytest.mark.slow
def test_a_point_that_is_no_minimum_is_not_listed():
    result = restarted(lambda x: 1 + jnp.exp(-x[0]), jit=True)
    assert (result.status, len(result.minima)) == (Status.UNBOUNDED, 0)
    assert len(gfoi.minimize(lambda x: 1 / (1 + abs(x)), 1.0, jit=False).minima) == 0
    assert len(gfoi.minimize(sphere, [1, 1], family=gfoi.Gaussian(), num_steps=3).minima) == 0


@pytest.mark.slow
def test_they_survive_a_checkpoint_and_a_pickle(tmp_path):
    for max_evals in (800, 1_500, 3_000):
        resumed = restarted(max_evals=max_evals, checkpoint=tmp_path / "run")
    assert len(resumed.minima) == 2
    assert_same(pickle.loads(pickle.dumps(resumed)), restarted(max_evals=3_000))
    assert resumed.restarts.fun.min() == resumed.fun
