"""An answer is checked before it is called a success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linprog, rosen

import gfoi_jax as gfoi
from gfoi_jax import Status


def test_a_search_that_starts_far_too_narrow_goes_on():
    goal = np.array([1.5e7, 3e-9])
    result = gfoi.minimize(lambda x: jnp.sum((x / goal - 1) ** 2), [1e7, 1e-9], sigma=1e-9)
    assert result.success
    np.testing.assert_allclose(result.x, goal, rtol=1e-5)


def test_no_budget_is_a_success_short_of_the_minimum():
    full = gfoi.minimize(rosen, [-1.2, 1], jit=False)
    assert full.status == Status.CONVERGED
    for steps in (3, full.nit // 2, full.nit - 1):
        cut = gfoi.minimize(rosen, [-1.2, 1], jit=False, num_steps=steps)
        assert (cut.status, cut.success) == (Status.BUDGET, False)
        assert "not yet been confirmed" in cut.message


def test_a_loss_that_keeps_changing_is_not_confirmed(monkeypatch):
    rng, calls = np.random.default_rng(0), []

    def drifting(x):
        calls.append(None)
        return np.sum(x**2) + rng.uniform() + len(calls) / 100

    with pytest.warns(UserWarning, match="The objective is noisy"):
        assert not gfoi.minimize(drifting, [1, 1], jit=False).success
    # Where noise is not looked for, verification must notice.
    monkeypatch.setattr("gfoi_jax.run.options.options.Options.looks_for_noise", False)
    rng, calls = np.random.default_rng(0), []
    result = gfoi.minimize(drifting, [1, 1], jit=False)
    assert (result.status, result.success) == (Status.UNCONFIRMED, False)
    assert "noisy" in result.message


@pytest.mark.slow
def test_l1_loss_on_a_cholesky_factor():
    bases = stats.special_ortho_group.rvs(5, size=6, random_state=0)
    goals, lower = bases * np.geomspace(0.1, 10, 5) @ bases.mT, np.tril_indices(5)

    def loss(x, goal):
        factor = jnp.zeros((5, 5)).at[lower].set(x)
        return jnp.abs(jnp.matmul(factor, factor.T, precision="highest") - goal).sum()

    found = jax.vmap(lambda goal: gfoi.solve(loss, np.eye(5)[lower], (goal,)))(goals)
    # It is meant to solve 95 of 100.
    assert np.sum(found.success & (found.fun < 1e-4)) >= 5


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.usefixtures("optimised")
def test_rotated_l1_loss(seed):
    matrix = np.geomspace(1, 30, 30)[:, None] * stats.special_ortho_group.rvs(30, random_state=seed)
    goal = np.random.default_rng(seed).normal(size=30)

    def loss(x):
        return jnp.abs(jnp.matmul(matrix, x - goal, precision="highest")).sum()

    result = gfoi.minimize(loss, np.zeros(30))
    assert result.success
    np.testing.assert_allclose(result.x, goal, atol=1e-4)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_the_bottom_of_a_fine_staircase_is_a_success():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(600, 6))
    labels = features.sum(axis=1) + 2 * rng.normal(size=600) > 0
    risk = gfoi.auc.objective(features, labels)
    bottom = gfoi.minimize(risk, np.zeros(5), max_evals=50_000).fun
    for seed in range(4):
        result = gfoi.minimize(risk, np.zeros(5), key=seed)
        assert result.success, seed
        assert result.fun < 1.01 * bottom, seed


@np.errstate(all="ignore")
def test_a_search_that_strays_over_a_plateau_is_no_false_success():
    times = np.linspace(0, 5e6, 30)

    def growth(p):
        return p[0] * np.exp(-p[1] * np.exp(-p[2] * times))

    def loss(p):
        return np.sum((growth(p) - growth([2e-6, 5, 1e-6])) ** 2)

    # From here the curve is 0 to twenty digits.
    options = {"jit": False, "num_steps": 3_000}
    results = [gfoi.minimize(loss, [3e-7, 54, 1e-7], key=key, **options) for key in range(12)]
    successes = [result for result in results if result.success]
    assert sum(result.fun < 1e-20 for result in successes) >= 5
    for result in successes:
        nearby = result.x * (1 + 1e-3 * np.random.default_rng(0).normal(size=(200, 3)))
        assert np.nanmin([loss(p) for p in nearby]) > 0.999 * result.fun
        assert np.ptp(growth(result.x)) > 0


@pytest.mark.slow
def test_a_huge_sigma_is_no_false_success_at_a_start_of_zero():
    """The least step that so wide a search resolves must not pass for rounding."""
    rng, count = np.random.default_rng(0), 48
    turns = np.linalg.qr(rng.normal(size=(count, 4, 4)))[0] * np.geomspace(0.1, 1, 4)[:, None]
    best, sigmas = rng.uniform(-1, 1, (count, 4)), 10 ** rng.uniform(13, 16, count)

    def fit(turn, best, sigma):
        return gfoi.solve(lambda x: 1e3 + abs(turn @ (x - best)).sum(), jnp.zeros(4), sigma=sigma)

    fits = jax.jit(jax.vmap(fit))(turns, best, sigmas)
    assert fits.success.all()
    assert (fits.fun < 1e3 + 0.02).all()


@pytest.mark.slow
def test_an_edge_of_a_linear_programme_is_no_false_success():
    """The constraints make a ridge, on which a narrow search comes back short of the vertex."""
    rng, count = np.random.default_rng(0), 1_000
    costs, walls = rng.normal(size=(count, 4)), rng.normal(size=(count, 6, 4))
    limits = rng.uniform(0.5, 1.5, (count, 6))

    def solve(cost, wall, limit):
        options = {"bounds": (-2, 2), "constraints": lambda x: wall @ x - limit}
        return gfoi.solve(lambda x: cost @ x, jnp.zeros(4), **options)

    found = jax.jit(jax.vmap(solve))(costs, walls, limits)
    each = zip(costs, walls, limits, strict=True)
    least = np.array([linprog(*problem, bounds=(-2, 2)).fun for problem in each])
    assert found.success.mean() > 0.99
    assert np.sum(found.success & (found.fun > least + 1e-4 * abs(least))) <= 1
