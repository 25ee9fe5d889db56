import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import gfoi_jax as gfoi
from tests.helpers import assert_mean_is, next_means, run, sphere


def near_ideal(fun, gamma, **options):
    return gfoi.Search(fun, gfoi.Gaussian(gamma), num_samples=4_096, scaling="never", **options)


@pytest.mark.parametrize("sampler", ["sobol", "mc"])
def test_step_on_quadratic_matches_closed_form(sampler):
    a, b = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([1.0, -1.0])
    theta, gamma = np.array([0.5, 0.2]), 0.3
    search = near_ideal(lambda x: 0.5 * x @ a @ x - b @ x, gamma, sampler=sampler)
    exact = np.linalg.solve(np.eye(2) + gamma * a, theta + gamma * b)
    assert_mean_is(next_means(search, theta, 50), exact, bias=1e-4)


def test_step_on_linear_loss_is_gradient_descent():
    slope = np.array([1.0, -2.0, 0.5])
    assert_mean_is(
        next_means(near_ideal(lambda x: slope @ x, 0.1), np.zeros(3), 50), -0.1 * slope, 1e-4
    )


def test_step_on_a_jump_matches_closed_form():
    theta, gamma, floor = 0.1, 0.25, np.exp(-2)
    z = theta / np.sqrt(gamma)
    move = (
        np.sqrt(gamma) * (1 - floor) * stats.norm.pdf(z) / (floor + (1 - floor) * stats.norm.cdf(z))
    )
    assert_mean_is(
        next_means(near_ideal(lambda x: 2 * (x < 0), gamma), theta, 50), theta + move, 1e-4
    )


@pytest.mark.parametrize(
    ("gamma", "expected"),
    [
        (0.5, [0.5, 0.5, 0.5]),
        (gfoi.power_schedule(0.2, 0.5), 0.2 / np.sqrt([1, 2, 3])),
        (optax.exponential_decay(1.0, 1, 0.5), [1, 0.5, 0.25]),
    ],
)
def test_gamma_is_a_number_or_any_schedule(gamma, expected):
    _, infos = run(gfoi.Search(sphere, gfoi.Gaussian(gamma)), 0.0, 3)
    np.testing.assert_allclose(infos.gamma, expected, rtol=1e-6)


def test_schedule_that_ends_at_zero_stops_the_mean():
    family = gfoi.Gaussian(optax.linear_schedule(0.1, 0.0, 5))
    state, infos = run(gfoi.Search(sphere, family), jnp.zeros(2), 8)
    assert np.isfinite(state.mean).all()
    np.testing.assert_array_equal(infos.grad_norm[5:], 0)


@pytest.mark.parametrize("bad", [0, -1.0, np.nan, np.inf])
def test_bad_gamma_is_named(bad):
    for make in (
        gfoi.Gaussian,
        lambda v: gfoi.power_schedule(v, 0.5),
        lambda v: gfoi.Gaussian(lambda n: v),
    ):
        with pytest.raises(ValueError, match=r"gamma.*above zero"):
            make(bad)
