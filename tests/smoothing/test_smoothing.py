import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gfoi_jax as gfoi
from tests.helpers import KEY, assert_mean_is, sphere


def estimates(fun, theta, gamma, **options):
    f = gfoi.value_and_smoothed_grad(fun, num_samples=4_096, **options)
    return jax.jit(jax.vmap(lambda key: f(theta, key=key, gamma=gamma)))(jax.random.split(KEY, 50))


@pytest.mark.parametrize("sampler", ["sobol", "mc"])
def test_linear_loss_matches_closed_form(sampler):
    slope, theta, gamma = np.array([1.0, -2.0]), np.array([0.5, 3.0]), 0.1
    values, grads = estimates(lambda x: slope @ x, theta, gamma, sampler=sampler)
    assert_mean_is(values, slope @ theta - gamma * slope @ slope / 2, bias=1e-4)
    assert_mean_is(grads, slope, bias=5e-4)


def test_quadratic_loss_matches_closed_form():
    a, b = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([1.0, -1.0])
    theta, gamma = np.array([0.5, 0.2]), 0.3
    values, grads = estimates(lambda x: 0.5 * x @ a @ x - b @ x, theta, gamma)
    widened, slope = np.eye(2) + gamma * a, a @ theta - b
    grad = np.linalg.solve(widened, slope)
    at_theta = 0.5 * theta @ a @ theta - b @ theta
    assert_mean_is(
        values, at_theta + (np.log(np.linalg.det(widened)) - gamma * slope @ grad) / 2, 1e-4
    )
    assert_mean_is(grads, grad, bias=1e-4)


@pytest.mark.parametrize("height", [2.0, np.inf])
def test_jump_matches_closed_form(height):
    theta, sigma, floor = -0.2, 0.5, np.exp(-height)
    values, grads = estimates(lambda x: jnp.where(x < 0, height, 0), theta, sigma**2)
    mass = floor + (1 - floor) * stats.norm.cdf(theta / sigma)
    assert_mean_is(values, -np.log(mass), bias=1e-4)
    assert_mean_is(grads, -(1 - floor) * stats.norm.pdf(theta, scale=sigma) / mass, bias=1e-4)


def test_scaling_gives_the_gradient_of_the_scaled_loss():
    # On 5x, λ = 1/(5σ), so that λ·l = x/σ.
    values, grads = estimates(lambda x: 5 * x, 1.0, 0.01, scaling="always")
    assert_mean_is(values, 10 - 0.5, bias=5e-3)
    assert_mean_is(grads, 10, bias=5e-3)


def test_tiny_gamma_loses_no_digits_to_the_mean():
    _, grads = estimates(lambda x: 1e4 * x[1], jnp.array([1e4, 0.0]), 1e-10)
    assert_mean_is(grads, [0, 1e4], bias=5)


def test_arguments_reach_the_loss_and_integer_leaves_stay_fixed():
    def fun(params, shift, *, length):
        return sphere(params["w"][:length] * params["n"] - shift)

    params = {"w": jnp.ones(3, jnp.bfloat16), "n": jnp.int32(2)}
    _, grad = gfoi.value_and_smoothed_grad(fun)(params, 1.0, length=2, key=0, gamma=0.003)
    chex.assert_trees_all_equal_shapes_and_dtypes(grad, params)
    assert grad["n"] == 0
    np.testing.assert_allclose(grad["w"].astype(float), [2.8, 2.8, 0], atol=0.25)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"kernel='box'.*'gaussian'"):
        gfoi.value_and_smoothed_grad(sphere, kernel="box")
    with pytest.raises(ValueError, match="gamma=0"):
        gfoi.value_and_smoothed_grad(sphere)(1.0, key=0, gamma=0)
    with pytest.raises(ValueError, match="nothing to perturb"):
        gfoi.value_and_smoothed_grad(sphere)(1, key=0, gamma=1)
