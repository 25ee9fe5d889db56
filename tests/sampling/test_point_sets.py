import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gfoi_jax as gfoi
from gfoi_jax.sampling import SAMPLERS, Request, point_set_type
from tests.helpers import KEY, assert_mean_is, next_means

every_sampler = pytest.mark.parametrize("sampler", ["sobol", "mc"])
mirrored_or_not = pytest.mark.parametrize("antithetic", [True, False])


def draw(sampler, key, size, dimension, antithetic, dtype=jnp.float32):
    return SAMPLERS[sampler].draw(
        key, Request(jax.ShapeDtypeStruct((dimension,), dtype), size, antithetic=antithetic)
    )


@every_sampler
@mirrored_or_not
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_each_point_is_standard_normal_over_keys(sampler, antithetic, dtype):
    with jax.enable_x64(dtype == "float64"):
        one = jax.jit(
            jax.vmap(lambda k: draw(sampler, k, 7, 5, antithetic, dtype).rows(0, 7).normal)
        )
        draws = np.asarray(one(jax.random.split(KEY, 20_000)))
    assert draws.dtype == dtype
    for point in draws.swapaxes(0, 1):
        assert stats.kstest(point, "norm").pvalue.min() > 1e-5
        # The norm's law and these moments fail if the coordinates depend on each other.
        assert stats.kstest((point**2).sum(axis=1), "chi2", (5,)).pvalue > 1e-5
        assert_mean_is(point[:, :, None] * point[:, None], np.eye(5))
        assert_mean_is(point[:, :, None] ** 2 * point[:, None] ** 2, 1 + 2 * np.eye(5))


def test_unshifted_sobol_is_scipys_point_set():
    points = draw("sobol", KEY, 64, 30, antithetic=False)
    # The word of the cube's corner at 0, in place of the random shift.
    ours = points._replace(seed=jnp.full(30, 2**31, jnp.uint32)).rows(0, 64).uniform
    theirs = stats.qmc.Sobol(30, scramble=False).random(64)
    assert {tuple(row) for row in np.round(64 * np.asarray(ours))} == set(map(tuple, 64 * theirs))


@mirrored_or_not
def test_sobol_points_are_a_net(antithetic):
    uniform = np.asarray(draw("sobol", KEY, 64, 200, antithetic).rows(0, 64).uniform)
    assert (np.sort(np.floor(64 * uniform), axis=0) == np.arange(64)[:, None]).all()
    for bits in range(7):
        cells = np.floor(uniform[:, :2] * [2**bits, 2 ** (6 - bits)])
        assert len(np.unique(cells, axis=0)) == 64


@given(st.sampled_from(["sobol", "mc"]), st.booleans(), st.integers(2, 40), st.data())
def test_any_rows_can_be_made_alone(sampler, antithetic, size, data):
    start = data.draw(st.integers(0, size - 1))
    length = 1 if start % 2 else data.draw(st.integers(1, size - start))

    @jax.jit
    def both(start):
        points = draw(sampler, KEY, size, 3, antithetic)
        return points.rows(0, size).normal, points.rows(start, length).normal

    whole, part = map(np.asarray, both(start))
    np.testing.assert_allclose(part, whole[start : start + length], atol=1e-6)
    if antithetic:
        np.testing.assert_array_equal(whole[1::2], -whole[: size - 1 : 2])


@mirrored_or_not
def test_columns_past_sobols_last_dimension_are_independent_normals(antithetic):
    one = jax.jit(lambda key: draw("sobol", key, 4, 50_000, antithetic).rows(0, 4).normal[2])
    point = np.asarray(one(KEY))
    assert stats.kstest(point, "norm").pvalue > 1e-4
    correlations = np.fft.irfft(np.abs(np.fft.rfft(point)) ** 2)[1:] / point.size
    assert np.abs(correlations).max() < 5.5 / np.sqrt(point.size)


@mirrored_or_not
@pytest.mark.parametrize(("dimension", "size", "most"), [(3, 2_048, 0.2), (1_000, 128, 1.04)])
@pytest.mark.usefixtures("optimised")
def test_sobol_step_error_beside_monte_carlo(antithetic, dimension, size, most):
    curvature, gamma = np.linspace(0.5, 2, dimension), 0.3 / dimension
    exact = 1 / (1 + gamma * curvature)

    def error(sampler):
        search = gfoi.Search(
            lambda x: 0.5 * jnp.sum(curvature * x**2),
            gfoi.Gaussian(gamma),
            num_samples=size,
            sampler=sampler,
            antithetic=antithetic,
            scaling="never",
        )
        return np.sqrt(np.mean((next_means(search, jnp.ones(dimension), 600) - exact) ** 2))

    assert error("sobol") < most * error("mc")


@pytest.mark.parametrize(("size", "dimension"), [(8, 6), (16, 3)])
def test_points_turned_apart_keep_their_moments_and_cover_directions_evenly(size, dimension):
    def rows(turned_apart):
        request = Request(
            jax.ShapeDtypeStruct((dimension,), "f4"), size, shuffled=True, turned_apart=turned_apart
        )
        draw = point_set_type("sobol", request).draw
        return np.asarray(
            jax.jit(jax.vmap(lambda key: draw(key, request).rows(0, size).normal[::2]))(
                jax.random.split(KEY, 5_000)
            )
        )

    def unevenness(points):
        values = np.linalg.svdvals(points / np.linalg.norm(points, axis=-1, keepdims=True))
        return np.median(values[:, 0] / values[:, -1]) - 1

    points = rows(True)
    assert_mean_is(points[:, 1], 0)
    assert_mean_is(points[:, 1, :, None] * points[:, 1, None], np.eye(dimension))
    assert unevenness(points) < 0.5 * unevenness(rows(False))
