import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import gfoi_jax as gfoi
from gfoi_jax import Status
from tests.helpers import KEY, sphere


def linear(x, factor, _):
    return factor * x.sum()


def in_ball(x, _, factor):
    return factor * (x @ x - 1)


@pytest.mark.parametrize("factors", [(1.0, 1.0), (1e9, 1e-9), (1e-9, 1e9)])
@pytest.mark.parametrize(("family", "tolerance"), [(None, 1e-5), (gfoi.Gaussian(), 0.02)])
def test_optimum_on_the_boundary_is_found_in_any_units(factors, family, tolerance):
    result = gfoi.minimize(
        linear, np.full(4, 3.0), factors, family=family, constraints=in_ball, num_steps=2_000
    )
    assert (result.success, result.maxcv) == (True, 0)
    assert result.x @ result.x <= 1 + 1e-6
    assert result.x.sum() == pytest.approx(-2, abs=tolerance)


def test_an_answer_that_rounds_to_infeasible_when_it_is_probed_is_still_verified():
    """The probes are another program than the steps, and XLA may sum the constraint otherwise."""
    for key in range(12):
        result = gfoi.minimize(linear, np.full(4, 3.0), (1e9, 1e-9), constraints=in_ball, key=key)
        assert result.success
        assert result.x.sum() == pytest.approx(-2, abs=1e-5)


@pytest.mark.parametrize("jit", [True, False])
def test_vertex_of_a_linear_programme_matches_scipy(jit, x64):
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(9, 4)), rng.random(9), rng.normal(size=4)
    exact = optimize.linprog(c, a, b, bounds=(-3, 3))
    result = gfoi.minimize(
        lambda x: c @ x,
        np.ones(4),
        constraints=lambda x: [a[:5] @ x - b[:5], a[5:] @ x - b[5:]],
        bounds=(-3, 3),
        jit=jit,
    )
    assert (a @ result.x - b).max() < 1e-14
    assert result.fun == pytest.approx(exact.fun, abs=1e-8)


def test_knapsack_matches_brute_force():
    worth, weight = np.random.default_rng(1).integers(1, 30, (2, 14))
    subsets = np.array(list(itertools.product([0, 1], repeat=14)))
    options = {
        "family": gfoi.Bernoulli(),
        "num_steps": 200,
        "constraints": lambda x: x @ weight - 80,
    }
    result = gfoi.minimize(lambda x: -x @ worth, np.full(14, 0.5), **options)
    assert -result.fun == (subsets @ worth)[subsets @ weight <= 80].max()


@pytest.mark.slow
def test_constraints_that_cannot_hold_give_the_nearest_miss_and_no_success():
    result = gfoi.minimize(
        sphere, np.zeros(2), constraints=lambda x: (x[0] + 1, 1 - x[0]), target=10, max_evals=5_000
    )
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    assert "not feasible" in result.message
    assert result.maxcv == pytest.approx(1, abs=1e-2)
    assert result.fun == pytest.approx(float(sphere(result.x)))


def test_ask_and_tell_apply_the_constraints():
    search = gfoi.Search(sphere, constraints=lambda x: x[0])
    state = search.init([0.1, 0])
    batch = search.ask(state, KEY)
    told = search.tell(state, batch, jax.vmap(sphere)(batch.x))
    chex.assert_trees_all_close(told, search.step(state, KEY), rtol=1e-4, atol=1e-6)
    assert told[0].best_x[0] <= 0


@pytest.mark.parametrize(
    ("constraints", "named"), [(lambda x: x[0] > 0, "bool"), (lambda x: None, "None")]
)
def test_bad_return_value_is_named(constraints, named):
    with pytest.raises(TypeError, match=f"constraints returned.*{named}"):
        gfoi.minimize(sphere, jnp.zeros(2), constraints=constraints)
