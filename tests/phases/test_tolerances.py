"""`xtol` and `ftol` save evaluations, and a success is as precise as they ask."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen

import gfoi_jax as gfoi

GOAL = np.array([3.0, -2.0, 5.0])
PROBLEMS = {
    "valley": (lambda x: 1 + rosen(x / GOAL), np.ones(3), {}),
    "zero at the minimum": (lambda x: rosen(x / GOAL), np.ones(3), {}),
    "kinks": (lambda x: 1 + np.abs(x - GOAL).sum(), np.ones(3), {}),
    "large constant": (lambda x: 1e4 + np.sum((x - GOAL) ** 2), np.ones(3), {}),
    "huge penalty": (lambda x: 1e30 if x[0] < 0.9 else np.sum((x - GOAL) ** 2), np.ones(3), {}),
    "bounds": (
        lambda x: np.sum((x - GOAL - [1, 0, 0]) ** 2),
        np.ones(3),
        {"bounds": (-9, [3, 9, 9])},
    ),
    "integers": (lambda x: np.sum((x - GOAL) ** 2), np.ones(3), {"integrality": [1, 0, 0]}),
    "constraints": (
        lambda x: np.sum((x - GOAL - [1, 0, 0]) ** 2),
        np.ones(3),
        {"constraints": lambda x: x[0] - 3},
    ),
}


@pytest.mark.parametrize("tolerance", [{"xtol": 1e-3}, {"ftol": 1e-5}], ids=["xtol", "ftol"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_tolerance_saves_calls_and_is_met(name, tolerance):
    fun, x0, options = PROBLEMS[name]
    full, loose = (
        gfoi.minimize(fun, x0, jit=False, surrogate=False, **options, **more)
        for more in ({}, tolerance)
    )
    assert loose.success
    assert loose.nfev < full.nfev
    if "xtol" in tolerance:
        np.testing.assert_allclose(loose.x, GOAL, rtol=1e-3)
    else:
        assert loose.fun - fun(GOAL) <= 1e-5 * (fun(x0) - fun(GOAL))


def test_units_do_not_matter():
    def fun(x, units, factor):
        return factor * rosen(x / units / GOAL)

    plain, scaled = (
        gfoi.minimize(fun, units, (units, factor), xtol=1e-3, ftol=1e-3, jit=False)
        for units, factor in ((np.ones(3), 1), (2.0 ** np.array([-30, 0, 40]), 2.0**-70))
    )
    assert "xtol" in plain.message
    np.testing.assert_allclose(scaled.x / 2.0 ** np.array([-30, 0, 40]), GOAL, rtol=1e-3)
    assert scaled.nfev == pytest.approx(plain.nfev, rel=0.25)


@pytest.mark.slow
def test_solve_takes_a_tolerance_for_each_problem():
    def fit(xtol):
        return gfoi.solve(lambda x: jnp.sum((x - GOAL) ** 2), np.ones(3), xtol=xtol)

    xtols = jnp.array([1e-1, 1e-3, 1e-5])
    fits = jax.vmap(fit)(xtols)
    assert fits.success.all()
    assert (np.diff(fits.nfev) > 0).all()
    assert (np.abs(fits.x / GOAL - 1).max(axis=1) < xtols).all()


@pytest.mark.parametrize("tolerance", [{"xtol": 1e-3}, {"ftol": 1e-2}], ids=["xtol", "ftol"])
def test_a_family_on_a_schedule_stops_before_its_budget(tolerance):
    family = gfoi.Gaussian(gfoi.power_schedule(0.2, 1.0))
    result = gfoi.minimize(
        lambda x: jnp.sum((x - 1) ** 2), [0, 0], family=family, num_steps=9_000, **tolerance
    )
    assert (result.status, result.success) == (gfoi.Status.CONVERGED, True)
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


@pytest.mark.slow
def test_a_few_values_among_failures_do_not_meet_ftol():
    def search(key):
        rng = np.random.default_rng(key)

        def unreliable(x):
            return np.nan if rng.random() < 0.5 else rosen(x)

        return gfoi.minimize(unreliable, [-1.2, 1], key=key, ftol=1e-2, jit=False)

    values = [result.fun for result in map(search, range(8)) if result.success]
    assert len(values) >= 3
    assert max(values) < 1e-2
