import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gfoi_jax as gfoi
from tests.helpers import KEY, assert_mean_is, is_finite, run, sphere

ADAPTIVE = gfoi.AdaptiveGaussian()


def ellipsoid(x, rotation, condition):
    return jnp.sum(condition ** jnp.linspace(0, 1, len(x)) * (rotation @ x) ** 2)


def rotation(size):
    return stats.special_ortho_group.rvs(size, random_state=0)


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_converges_linearly_on_a_sphere(covariance, x64):
    search = gfoi.Search(sphere, gfoi.AdaptiveGaussian(covariance=covariance))
    _, infos = run(search, np.ones(10), 300)
    fit = stats.linregress(np.arange(300), np.log10(infos.min_value))
    assert fit.rvalue < -0.99
    assert fit.slope < -0.05


@pytest.mark.slow
def test_rotation_costs_little(x64):
    def evaluations(matrix):
        runs = (
            gfoi.minimize(ellipsoid, np.ones(8), (matrix, 1e6), sigma=1, key=k, target=1e-8)
            for k in range(7)
        )
        return np.median([result.nfev for result in runs])

    assert evaluations(rotation(8)) == pytest.approx(evaluations(np.eye(8)), rel=0.15)


def test_same_path_under_an_increasing_transform():
    def final(transform):
        return run(gfoi.Search(lambda x: transform(sphere(x)), ADAPTIVE), jnp.ones(4), 30)[0].mean

    np.testing.assert_allclose(final(lambda v: jnp.log(v) ** 3), final(lambda v: v), atol=1e-6)


def test_learns_the_inverse_hessian_at_condition_1e8_in_float32():
    search = gfoi.Search(ellipsoid, ADAPTIVE, args=(rotation(6), 1e8))
    state, _ = run(search, jnp.ones(6), 200)
    later, _ = search.run(search.run(state, KEY, 200)[0], KEY, 200)
    assert is_finite(later)
    assert later.best_value < 1e-20
    factor = np.asarray(state.params.factor.array, float)
    whitened = np.diag(1e4 ** np.linspace(0, 1, 6)) @ rotation(6) @ factor.T
    assert np.linalg.cond(whitened) < 10


@pytest.mark.parametrize(
    ("sampler", "antithetic", "size"),
    [
        ("sobol", True, 10),
        ("sobol", True, 20),
        ("sobol", False, 10),
        ("mc", False, 10),
        ("mc", False, 20),
    ],
)
def test_step_size_has_little_drift_under_random_ranks(sampler, antithetic, size):
    def noise(x, key):
        return jax.random.normal(key, (len(x),))

    options = {"sampler": sampler, "antithetic": antithetic, "num_samples": size}
    search = gfoi.Search(noise, ADAPTIVE, noisy=True, vectorized=True, **options)
    gammas = jax.vmap(lambda key: run(search, jnp.zeros(30), 100, key)[1].gamma)(
        jax.random.split(KEY, 40)
    )
    assert_mean_is(np.log(gammas[:, -1]), 0, bias=0.3)


@pytest.mark.parametrize(("size", "num_steps", "gain"), [(2_000, 1_500, 0.2), (50_000, 30, 1.0)])
def test_large_dimension_descends_with_bounded_sigma_and_no_square_array(size, num_steps, gain):
    search, x0 = gfoi.Search(sphere, gfoi.AdaptiveGaussian(0.3 / size**0.5)), jnp.zeros(size)
    state, infos = run(search, x0, num_steps)
    assert sphere(state.mean) < gain * sphere(x0)
    assert infos.gamma.max() < 0.1
    assert max(leaf.size for leaf in jax.tree.leaves(state)) == 8 * size


@pytest.mark.parametrize(
    "options", [{"num_samples": n} for n in (2, 3, 100)] + [{"scaling": "always"}]
)
def test_converges_with_other_sizes_and_weights(options):
    assert run(gfoi.Search(sphere, ADAPTIVE, **options), jnp.ones(3), 700)[0].best_value < 1e-9


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
@pytest.mark.parametrize("size", [1e-18, 1e15, 0])
def test_later_round_has_the_first_size_and_most_of_the_last_shape(covariance, size):
    stds = np.array([1e-3, 1, 50])
    family = gfoi.AdaptiveGaussian(stds, covariance)
    first = gfoi.Search(None, family).init(np.zeros(3)).params
    root = np.diag([1.0, 3, 1e-3]) @ (rotation(3) if covariance == "full" else np.eye(3))
    array = size * (root if covariance == "full" else np.diag(root)) * stds
    last = first._replace(factor=first.factor._replace(array=jnp.asarray(array)))
    with np.errstate(all="ignore"):
        params = family.relaunched(*jax.device_get((first, last)), None)
    factor = params.factor.apply(np.eye(3)) / stds
    shape = (size > 0) * 3 * root.T @ root / np.sum(root**2)
    np.testing.assert_allclose(factor.T @ factor, 0.9 * shape + 0.1 * np.eye(3), atol=1e-5)


def test_no_step_factorises_a_matrix():
    search = gfoi.Search(sphere, gfoi.AdaptiveGaussian(covariance="full"))
    states = jax.vmap(search.init)(jnp.zeros((2, 100)))
    program = jax.jit(jax.vmap(search.step)).lower(states, jax.random.split(KEY, 2)).as_text()
    assert "lapack" not in program
    assert "dot_general" in program


def test_sigma_may_be_shaped_like_the_start():
    search = gfoi.Search(
        None, gfoi.AdaptiveGaussian({"a": [1e-3, 1.0], "b": 100}), num_samples=1_024
    )
    x = search.ask(search.init({"a": [0, 0], "b": [0, 0]}), KEY).x
    np.testing.assert_allclose([x["a"].std(0), x["b"].std(0)], [[1e-3, 1], [100, 100]], rtol=0.02)


def test_full_covariance_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match="covariance='limited'"):
        gfoi.minimize(sphere, np.zeros(10**6), family=gfoi.AdaptiveGaussian(covariance="full"))
