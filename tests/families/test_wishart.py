import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gfoi_jax as gfoi
from tests.helpers import KEY, assert_mean_is, next_means, run

SIGMA = np.array([[2.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 0.5]])


def draws(gamma, sampler="mc"):
    search = gfoi.Search(
        None, gfoi.Wishart(gamma), num_samples=50_000, sampler=sampler, antithetic=False
    )
    return np.asarray(search.ask(search.init(SIGMA), KEY).x, float)


@pytest.mark.parametrize("sampler", ["mc", "sobol"])
@pytest.mark.parametrize("freedom", [2.1, 3.7, 50.0, 1e5])
def test_moments_and_marginals_match_the_formulas(freedom, sampler):
    x = draws(1 / freedom, sampler)
    assert_mean_is(x, SIGMA, bias=1e-5)
    assert_mean_is(
        (x - SIGMA) ** 2, (SIGMA**2 + np.outer(SIGMA.diagonal(), SIGMA.diagonal())) / freedom
    )
    direction = np.array([1.0, -2.0, 3.0])
    ratios = freedom * (x @ direction @ direction) / (direction @ SIGMA @ direction)
    assert stats.kstest(ratios, "chi2", (freedom,)).pvalue > 1e-4


def test_update_is_mirror_descent_in_the_natural_parameter():
    # For l(X) = tr(B·X), l_γ = log det(I + 2γ·B·Σ)/(2γ), with Σ = −θ⁻¹/2.
    gamma, b = 0.1, np.array([[1.0, 0.3, 0], [0.3, 0.5, 0], [0, 0, 0.8]])

    def smoothed(theta):
        return jnp.linalg.slogdet(jnp.eye(3) - gamma * b @ jnp.linalg.inv(theta))[1] / (2 * gamma)

    exact = SIGMA - gamma * jax.grad(smoothed)(-np.linalg.inv(SIGMA) / 2)
    search = gfoi.Search(
        lambda x: jnp.sum(b * x), gfoi.Wishart(gamma), num_samples=4_096, scaling="never"
    )
    assert_mean_is(next_means(search, SIGMA, 40), exact, bias=2e-4)


def test_finds_a_matrix_of_condition_100_from_the_identity():
    basis = stats.special_ortho_group.rvs(5, random_state=0)
    goal = basis * np.geomspace(0.1, 10, 5) @ basis.T
    state, _ = run(gfoi.Search(lambda x: jnp.abs(x - goal).sum(), gfoi.Wishart()), np.eye(5), 1_000)
    assert np.linalg.norm(state.best_x - goal) < 0.02 * np.linalg.norm(goal)


@pytest.mark.parametrize("gamma", [None, 0.24])
def test_every_candidate_of_a_long_run_towards_a_singular_matrix_is_positive_definite(gamma):
    search = gfoi.Search(lambda x: jnp.abs(x - 1).sum(), gfoi.Wishart(gamma), num_samples=16)

    def step(state, key):
        return search.step(state, key)[0], search.ask(state, key).x

    _, x = jax.lax.scan(step, search.init(np.eye(5)), jax.random.split(KEY, 3_000))
    np.testing.assert_array_equal(x, x.mT)
    assert np.linalg.eigvalsh(np.asarray(x, float)).min() > 0
    assert np.isfinite(jnp.linalg.cholesky(x)).all()


@pytest.mark.parametrize(
    ("gamma", "x0", "message"),
    [
        (None, [[1, 0.5], [0, 1]], "not symmetric"),
        (None, [[1, 2], [2, 1]], "not positive definite.*-1"),
        (None, [1, 2], "square matrix"),
        (0.2, np.eye(8), r"gamma=0.2 is too large for 8x8.*0\.143"),
    ],
)
def test_bad_start_says_which(gamma, x0, message):
    with pytest.raises(ValueError, match=message):
        gfoi.Search(None, gfoi.Wishart(gamma)).init(x0)
