"""Losses that trip optimisers, for each family on the reals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfoi_jax as gfoi
from gfoi_jax import Status
from tests.helpers import is_finite, sphere

X0 = np.array([1.0, -1.0, 2.0])


@pytest.fixture(
    params=[gfoi.Gaussian(gfoi.power_schedule(0.2, 1.0)), gfoi.AdaptiveGaussian()],
    ids=["paper", "adaptive"],
)
def family(request):
    return request.param


def affine(x, factor, offset):
    return factor * sphere(x) + offset


@pytest.mark.parametrize(("factor", "offset"), [(1e18, 0.0), (1e-18, 0.0), (1.0, 1_000.0)])
def test_size_of_the_loss_does_not_change_the_path(family, factor, offset):
    plain, other = (
        gfoi.minimize(affine, X0, args, family=family, num_steps=8, record_mean=True).history.mean
        for args in [(1.0, 0.0), (factor, offset)]
    )
    np.testing.assert_allclose(other, plain, atol=2e-3 if offset else 1e-5)


@pytest.mark.parametrize("num_steps", [None, 20])
def test_constant_loss_is_reported_as_flat(family, num_steps):
    result = gfoi.minimize(lambda x: 3.0, X0, family=family, num_steps=num_steps)
    assert (result.status, result.success, result.fun) == (Status.FLAT, False, 3)
    assert "flat" in result.message
    assert is_finite((result.x, result.mean, result.history))


def walled(x, wall):
    return jnp.where(x[0] < 0.28, wall, sphere(x))


@pytest.mark.parametrize("wall", [np.nan, np.inf, 1e30])
def test_converges_beside_a_wall(family, wall):
    result = gfoi.minimize(walled, X0, (wall,), family=family, num_steps=1_000)
    assert result.success
    np.testing.assert_allclose(result.x, 0.3, atol=5e-3)
    assert (result.history.num_invalid.sum() > 0) == (wall != 1e30)


def test_nan_everywhere_fails_after_a_hundred_steps(family):
    result = gfoi.minimize(lambda x: jnp.nan, X0, family=family, num_steps=500)
    assert (result.status, result.success) == (Status.NO_VALID_VALUE, False)
    # An adaptive search begins with ten probes about x0, which take two steps.
    assert result.nit == 100 + 2 * family.adapts
    assert "NaN" in result.message
    assert is_finite((result.x, result.mean))
    assert result.history.num_invalid.sum() == result.nfev


def test_search_goes_on_after_steps_with_no_valid_value(family):
    def fun(x, key):
        return jnp.where(jax.random.bernoulli(key, 0.75), jnp.nan, sphere(x))

    result = gfoi.minimize(fun, X0, family=family, noisy=True, num_steps=800)
    assert np.isinf(result.history.min_value).sum() > 100
    np.testing.assert_allclose(result.x, 0.3, atol=0.02)


def test_minus_infinity_stops_the_run(family):
    result = gfoi.minimize(walled, X0, (-np.inf,), family=family, num_steps=1_000)
    assert (result.status, result.success, result.fun) == (Status.UNBOUNDED, False, -np.inf)
    assert result.x[0] < 0.28
    assert is_finite(result.mean)


def test_loss_with_no_lower_bound_stops_the_adaptive_family():
    result = gfoi.minimize(jnp.sum, X0)
    assert (result.status, result.success) == (Status.UNBOUNDED, False)
    assert "unbounded" in result.message
    assert is_finite((result.x, result.mean))


def test_adaptive_family_widens_and_leaves_a_wide_stair():
    result = gfoi.minimize(lambda x: jnp.sum(jnp.floor(jnp.abs(x) / 100)), X0 + 550, sigma=0.01)
    assert (result.fun, result.success) == (0, True)
    assert is_finite(result.history)


def valid_in_ball(x, centre, radius):
    return jnp.where(jnp.linalg.norm(x - centre) < radius, sphere(x - centre + 0.3), jnp.nan)


@pytest.mark.parametrize(("offset", "radius"), [(0.0, 1e-2), (30.0, 40.0)])
def test_adaptive_family_finds_a_valid_region_that_is_tiny_or_far(offset, radius):
    assert gfoi.minimize(valid_in_ball, X0, (X0 + offset, radius)).fun < 1e-8


def test_adaptive_family_leaves_a_maximum_about_which_the_loss_is_symmetric():
    assert gfoi.minimize(lambda x: jnp.sum((x**2 - 1) ** 2), np.zeros(6), sigma=0.01).fun < 1e-9


def test_loss_that_still_falls_at_the_default_cap_is_no_success():
    result = gfoi.minimize(jnp.sum, X0, family=gfoi.Gaussian(), num_samples=4)
    assert (result.status, result.success, result.nit) == (Status.BUDGET, False, 100_000)
