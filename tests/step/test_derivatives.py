"""At a fixed key a step is a function of its inputs, and JAX's derivative of it is the true one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfoi_jax as gfoi
from tests.helpers import KEY

pytestmark = pytest.mark.usefixtures("x64")

X0 = np.array([0.5, 1.5, -1.0])
SEARCHES = {
    "unscaled": (X0, {"scaling": "never"}),
    "scaled": (X0, {}),
    "many samples": (X0, {"num_samples": 600, "chunk_size": 128}),
    "bounded": (X0, {"bounds": (-2, 2), "constraints": lambda x, goal: x[0] - goal / 2}),
    "proximal": (X0, {"projection": "proximal"}),
    "full": (X0, {"family": gfoi.AdaptiveGaussian(), "scaling": "always"}),
    "ranked": (X0, {"family": gfoi.AdaptiveGaussian(), "bounds": (-2, None)}),
    "diagonal": (X0, {"family": gfoi.AdaptiveGaussian(0.5, "diagonal"), "scaling": "always"}),
    "wishart": (np.eye(2), {"family": gfoi.Wishart()}),
    "bernoulli": (np.full(6, 0.5), {"family": gfoi.Bernoulli()}),
}


def loss(x, goal):
    """Some of the candidates have no valid value."""
    value = jnp.sum((x - goal * jnp.arange(1, x.size + 1).reshape(x.shape) / 3) ** 2)
    return jnp.where(x.ravel()[1] > 2, jnp.nan, value)


def assert_has_its_differences(function, at=0.9, step=1e-7):
    compiled = jax.jit(function)
    expected = (compiled(at + step) - compiled(at - step)) / (2 * step)
    assert np.abs(expected).max() > 1e-3
    for derivative in (jax.jacrev, jax.jacfwd):
        np.testing.assert_allclose(jax.jit(derivative(function))(at), expected, 1e-4, 1e-5)


@pytest.mark.parametrize("name", SEARCHES)
def test_a_run_has_the_derivative_of_its_differences(name):
    x0, options = SEARCHES[name]

    def outcome(goal):
        search = gfoi.Search(loss, args=(goal,), **options)
        state, infos = search.run(search.init(x0), KEY, 3)
        return jnp.r_[state.mean.ravel(), state.best_value, infos.min_value]

    assert_has_its_differences(outcome)


def test_a_step_and_a_tell_have_derivatives_in_the_start_the_width_and_the_values():
    def outcome(a):
        search = gfoi.Search(loss, gfoi.Gaussian(0.2 * a), args=(1.0,))
        state, _ = search.step(search.init(a * X0), KEY)
        batch = search.ask(state, jax.random.key(1))
        return search.tell(state, batch, jax.vmap(loss, (0, None))(batch.x, a))[0].mean

    assert_has_its_differences(outcome)


@pytest.mark.parametrize("options", [{}, {"scaling": "always", "rank": 1}, {"kernel": "uniform"}])
def test_the_smoothed_gradient_has_derivatives(options):
    estimate = gfoi.value_and_smoothed_grad(lambda w, goal: loss(X0 @ w, goal), **options)

    def outcome(a):
        value, grad = estimate(a * jnp.eye(3), a**2, key=KEY, gamma=0.05 * a)
        return jnp.r_[value, grad.ravel()]

    assert_has_its_differences(outcome)
