"""Constraints with no slope, at vertices, and on integers."""

import itertools

import numpy as np
import pytest
import scipy.optimize

import gfoi_jax as gfoi
from benchmarks.problems import constrained


@pytest.mark.parametrize("surrogate", [True, False])
@pytest.mark.parametrize("key", range(3))
def test_a_constraint_that_is_only_0_or_1_is_solved(surrogate, key):
    options = {"constraints": lambda x: float(x @ x > 1), "surrogate": surrogate, "key": key}
    result = gfoi.minimize(lambda x: x[0] + 2 * x[1], [0, 0], jit=False, xtol=1e-6, **options)
    assert (result.success, result.maxcv) == (True, 0)
    assert result.fun == pytest.approx(-(5**0.5), abs=1e-4)


def test_a_large_inactive_inequality_is_not_held_to_equality_tol():
    """A warning would be an error here, and would mean that float32 had been refused."""
    options = {"equalities": lambda x: x[0] - x[1], "constraints": lambda x: 987.6 * x[0] - 7e3}
    assert gfoi.minimize(lambda x: x @ x, [0.3, 0.7], num_steps=1, **options).trials is None


@pytest.mark.parametrize("seed", range(3))
def test_it_stops_at_the_vertex_of_a_linear_programme(seed):
    rng = np.random.default_rng(seed)
    costs, rows, limits = rng.normal(size=6), rng.normal(size=(9, 6)), rng.uniform(1, 2, 9)
    exact = scipy.optimize.linprog(costs, rows, limits, bounds=(-4, 4))
    options = {"constraints": lambda x: rows @ x - limits, "bounds": (-4, 4)}
    result = gfoi.minimize(lambda x: costs @ x, rng.uniform(-4, 4, 6), jit=False, **options)
    assert (result.success, result.maxcv) == (True, 0)
    assert result.fun == pytest.approx(exact.fun, rel=1e-9)
    assert result.nfev < 100


@pytest.mark.parametrize("name", ["g03", "g05", "g11", "g15"])
def test_it_stops_on_an_equality(name):
    problem = constrained.WITH_EQUALITIES[name]
    x0, domain = constrained.start(problem, 0), constrained.domain(problem)
    result = gfoi.minimize(problem.fun, x0, jit=False, **domain)
    assert result.success
    assert result.fun == pytest.approx(problem.optimum, rel=1e-5)
    assert result.nfev < 400


@pytest.mark.slow
def test_six_integers_with_a_fixed_sum():
    def cost(x):
        return (x - [2.3, 4.1, 1.2, 5.8, 3.4, 4.6]) ** 2 @ [1, 2, 5, 0.5, 3, 1.5]

    grid = np.array([x for x in itertools.product(range(7), repeat=6) if sum(x) == 15])
    options = {"integrality": True, "bounds": (0, 15), "equalities": lambda x: x.sum() - 15}
    result = gfoi.minimize(cost, np.full(6, 5), jit=False, **options)
    assert result.success
    assert result.x.tolist() == grid[cost(grid).argmin()].tolist()
    assert result.nfev < 2_000


@pytest.mark.parametrize("seed", range(4))
def test_the_pressure_vessel_does_not_end_at_a_local_minimum(seed):
    problem = constrained.WITH_INTEGERS["vessel"]
    x0, domain = constrained.start(problem, seed), constrained.domain(problem)
    result = gfoi.minimize(problem.fun, x0, key=seed, jit=False, **domain)
    assert result.success
    assert result.fun == pytest.approx(problem.optimum, rel=1e-6)
    is_solved = (result.trials.constraints <= 0).all(axis=1) & (result.trials.value < 6_060)
    assert is_solved[:2_000].any()
    assert result.nfev < 8_000
