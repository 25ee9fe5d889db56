"""The paper's statements, checked by numbers against SciPy's quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import gfoi_jax as gfoi
from tests.helpers import KEY, assert_mean_is, next_means

pytestmark = pytest.mark.usefixtures("x64")


def smooth(x):
    return x**4 / 4 + jnp.sin(2 * x)


def jumpy(x):
    return jnp.abs(x - 0.5) + 1.0 * (x > 1)


def expectation(function, theta, gamma):
    """E function(X), for X ~ N(θ, γ), on a fine grid of Simpson's rule."""
    x = np.linspace(-12, 12, 400_001)
    return integrate.simpson(function(x) * stats.norm.pdf(x, theta, np.sqrt(gamma)), x=x)


def smoothed(fun, theta, gamma):
    return -np.log(expectation(lambda x: np.exp(-fun(x)), theta, gamma))


def slope(function, theta, step=1e-3):
    return (function(theta + step) - function(theta - step)) / (2 * step)


def ideal(fun, gamma, **options):
    return gfoi.Search(fun, gfoi.Gaussian(gamma), sampler="quadrature", scaling="never", **options)


def means(search, x0, num_steps):
    def step(state, key):
        new, info = search.step(state, key)
        return new, (state.mean, new.mean, info)

    return jax.lax.scan(step, search.init(x0), jax.random.split(KEY, num_steps))[1]


@pytest.mark.parametrize(("fun", "tolerance"), [(smooth, 1e-6), (jumpy, 2e-3)])
def test_ideal_step_is_gradient_descent_on_the_smoothed_loss(fun, tolerance):
    search = ideal(fun, 0.3)
    first, second = (search.step(search.init(1.2), jax.random.key(seed))[0].mean for seed in (0, 1))
    assert first == second
    exact = 1.2 - 0.3 * slope(lambda theta: smoothed(fun, theta, 0.3), 1.2)
    assert first == pytest.approx(exact, abs=tolerance)


@pytest.mark.parametrize("projection", ["moment", "proximal"])
def test_ideal_step_on_a_quadratic_matches_closed_form(projection):
    a, b, theta = (
        np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]]),
        np.ones(3),
        np.array([1.0, -1, 0]),
    )
    search = ideal(lambda x: x @ a @ x / 2 - b @ x, 0.3, projection=projection, num_samples=32**3)
    exact = np.linalg.solve(np.eye(3) + 0.3 * a, theta + 0.3 * b)
    np.testing.assert_allclose(search.step(search.init(theta), KEY)[0].mean, exact, atol=1e-6)


def test_descent_inequality_holds_along_a_run():
    old, new, infos = means(ideal(jumpy, gfoi.power_schedule(1, 0.5)), 3.0, 12)
    for before, after, gamma, norm in zip(
        *map(np.asarray, (old, new, infos.gamma, infos.grad_norm)), strict=True
    ):
        gain = smoothed(jumpy, before, gamma) - smoothed(jumpy, after, gamma)
        assert gain >= gamma * norm**2 / 2 - 1e-4


def test_gradient_norm_falls_to_zero_on_a_discontinuous_loss():
    _, new, infos = means(ideal(jumpy, gfoi.power_schedule(1, 0.5)), 3.0, 2_000)
    assert infos.grad_norm[0] > 0.5
    assert infos.grad_norm[-100:].max() < 0.01
    assert new[-1] == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("sampler", ["quadrature", "sobol"])
def test_proximal_and_main_steps_each_match_their_own_integral(sampler):
    theta, gamma = 1.5, 0.4
    options = {"sampler": sampler, "scaling": "never", "num_samples": 8_192}

    def step(projection):
        search = gfoi.Search(smooth, gfoi.Gaussian(gamma), projection=projection, **options)
        return next_means(search, theta, 30)

    tilted = expectation(lambda x: x * np.exp(-smooth(x)), theta, gamma) * np.exp(
        smoothed(smooth, theta, gamma)
    )
    proximal = optimize.minimize_scalar(
        lambda t: expectation(smooth, t, gamma) + (t - theta) ** 2 / (2 * gamma), (0, 2)
    ).x
    assert abs(tilted - proximal) > 0.02
    assert_mean_is(step("moment"), tilted, bias=1e-5)
    assert_mean_is(step("proximal"), proximal, bias=1e-5)


def test_proximal_evaluations_are_counted_and_python_calls_follow_the_same_path():
    calls = []
    options = {
        "family": gfoi.Gaussian(),
        "projection": "proximal",
        "num_samples": 8,
        "max_evals": 250,
    }
    result = gfoi.minimize(lambda x: calls.append(x) or x**4, 1.0, jit=False, **options)
    assert (result.nit, result.nfev, len(calls)) == (3, 240, 240)
    assert result.fun == min(calls, key=abs) ** 4 == result.history.min_value.min()
    assert gfoi.minimize(lambda x: x**4, 1.0, **options).mean == pytest.approx(result.mean)


@pytest.mark.parametrize("antithetic", [True, False])
def test_uniform_kernel_matches_finite_differences_of_its_smoothed_loss(antithetic):
    theta, gamma = np.array([0.9, 0.2]), 0.1

    def fun(x):
        return jumpy(x[0]) + smooth(x[1]) * x[0]

    def on_disc(centre):
        radii = np.sqrt(4 * gamma * (np.arange(1_000) + 0.5) / 1_000)[:, None]
        angles = (np.arange(1_000) + 0.5) * 2 * np.pi / 1_000
        x = np.stack([centre[0] + radii * np.cos(angles), centre[1] + radii * np.sin(angles)])
        return -np.log(np.mean(np.exp(-fun(x))))

    f = gfoi.value_and_smoothed_grad(
        fun, kernel="uniform", num_samples=4_098, antithetic=antithetic, chunk_size=1_000
    )
    values, grads = jax.lax.map(
        lambda key: f(theta, key=key, gamma=gamma), jax.random.split(KEY, 50)
    )
    assert_mean_is(values, on_disc(theta), bias=1e-4)
    exact = [slope(lambda t, axis=axis: on_disc(theta + t * axis), 0, 0.01) for axis in np.eye(2)]
    assert_mean_is(grads, exact, bias=2e-3)


def test_gaussian_kernel_matches_finite_differences_of_its_smoothed_loss():
    value, grad = gfoi.value_and_smoothed_grad(jumpy, num_samples=2**15)(0.9, key=0, gamma=0.1)
    assert value == pytest.approx(smoothed(jumpy, 0.9, 0.1), abs=2e-4)
    assert grad == pytest.approx(slope(lambda t: smoothed(jumpy, t, 0.1), 0.9, 0.01), abs=5e-3)


def test_what_has_no_ideal_or_proximal_form_is_refused():
    for family in (gfoi.AdaptiveGaussian(), gfoi.Wishart(), gfoi.Bernoulli()):
        with pytest.raises(ValueError, match=r"proximal.*Gaussian\(\)"):
            gfoi.Search(jumpy, family, projection="proximal")
    search = gfoi.Search(jumpy, projection="proximal")
    with pytest.raises(ValueError, match="several batches"):
        search.ask(search.init(0.0), KEY)
    with pytest.raises(ValueError, match=r"quadrature.*AdaptiveGaussian"):
        gfoi.minimize(jumpy, 0.0, sampler="quadrature")
    with pytest.raises(ValueError, match="limits are 4 continuous"):
        gfoi.minimize(jnp.sum, np.zeros(5), family=gfoi.Gaussian(), sampler="quadrature")
