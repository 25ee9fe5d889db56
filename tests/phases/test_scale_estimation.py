"""With no `sigma`, the search suits the units of the start, the bounds and the loss."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, rosen

import gfoi_jax as gfoi
from gfoi_jax import Status


def relative(x, goal):
    return ((x / goal - 1) ** 2).sum()


class Recorded:
    """A Python objective that keeps its points and values."""

    def __init__(self, function):
        self.function, self.points, self.values = function, [], []

    def __call__(self, x):
        self.points.append(x.copy())
        self.values.append(self.function(x))
        return self.values[-1]


SIZES = [
    ([1e7, 1e8, 1e17], [1.5e7, 1.5e8, 1.5e17]),
    ([150, 3e6, 4e-10], [200, 1e6, 1e-10]),
    ([3e-19, 2e-30, 1], [1e-19, 1e-30, 2]),
    ([1e-9, 1e-9, 1e-9], [1, -2, 3]),
    ([0, 0, 0], [2e11, 3e-10, -5]),
]


@pytest.mark.parametrize(("jit", "precision"), [(False, 1e-9), (True, 1e-5)])
@pytest.mark.parametrize(("x0", "goal"), SIZES)
def test_parameters_of_any_size_are_found(x0, goal, jit, precision):
    result = gfoi.minimize(relative, x0, (np.array(goal, float),), jit=jit)
    assert result.success
    np.testing.assert_allclose(result.x, goal, rtol=precision)


@pytest.mark.slow
def test_under_vmap_each_problem_finds_its_own_scale():
    x0, goal = np.array(SIZES, np.float32).swapaxes(0, 1)
    found = jax.vmap(lambda x0, goal: gfoi.solve(relative, x0, (goal,)))(x0, goal)
    assert found.success.all()
    np.testing.assert_allclose(found.x, goal, rtol=1e-5)
    assert len(set(found.nfev.tolist())) > 1


def test_a_large_start_comes_down_to_zero():
    result = gfoi.minimize(lambda x: jnp.sum(x**2), [1e7, 1e7, 1e7])
    assert result.success
    assert result.fun < 1e-6


@pytest.mark.parametrize(
    ("x0", "goal", "bounds"),
    [
        ([2e15, 5e18, 1e17], [3e16, 2e18, 4e15], (1e15, 1e19)),
        ([1, 1, 1], [0.3, 2e-3, 70], (0, 1e12)),
        ([1, 1, 1], [0.3, -2e-3, 70], (-1e10, 1e10)),
        ([0, 0, 0], [0.3, 2e-3, 70], (0, 1e12)),
    ],
)
@pytest.mark.parametrize(("jit", "precision"), [(False, 1e-9), (True, 1e-5)])
def test_bounds_that_are_not_active_cost_no_digits(x0, goal, bounds, jit, precision):
    result = gfoi.minimize(relative, x0, (np.array(goal),), bounds=bounds, jit=jit)
    assert result.success
    np.testing.assert_allclose(result.x, goal, rtol=precision)


def test_a_narrow_peak_at_a_time_stamp():
    times, truth = 1.7e9 + np.linspace(0, 600, 121), np.array([5, 1.7e9 + 317, 40])

    def peak(p):
        return p[0] * np.exp(-0.5 * ((times - p[1]) / p[2]) ** 2)

    def loss(p):
        return np.sum((peak(p) - peak(truth)) ** 2)

    result = gfoi.minimize(loss, [4, 1.7e9 + 300, 50], jit=False)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), truth, rtol=0, atol=1e-4)


def test_the_search_starts_near_a_good_guess_in_a_wide_box():
    times, x0 = np.linspace(0, 5, 30), np.array([2.5, 1.0, 0.4])
    data = 3 * np.exp(-1.3 * times) + 0.5
    loss = Recorded(lambda p: np.sum((p[0] * np.exp(-p[1] * times) + p[2] - data) ** 2))
    result = gfoi.minimize(loss, x0, bounds=(0, 1e6), jit=False)
    assert np.abs(np.array(loss.points[:100]) - x0).max() < 5
    np.testing.assert_allclose(result.x, [3, 1.3, 0.5], rtol=1e-8)


@pytest.mark.parametrize("sigma", [1e-3, 50])
def test_a_sigma_is_obeyed(sigma):
    loss = Recorded(lambda x: np.sum((x - 3) ** 2))
    options = {"num_samples": 64, "num_steps": 2, "surrogate": False, "jit": False}
    gfoi.minimize(loss, np.ones(3), sigma=sigma, **options)
    np.testing.assert_allclose(np.std(loss.points[64:], axis=0), sigma, rtol=0.15)


@pytest.mark.slow
@given(
    powers=st.lists(st.integers(-80, 80), min_size=4, max_size=4),
    x0=st.lists(st.floats(0.1, 10) | st.floats(-10, -0.1), min_size=3, max_size=3),
    seed=st.integers(0, 99),
)
def test_powers_of_two_change_the_answer_by_those_factors_alone(powers, x0, seed):
    def loss(x):
        shifted = x - [1, -2, 0.5]
        return np.sum(np.cumsum(shifted) ** 2 * [1, 30, 900]) + np.sum(shifted**4)

    factor, *units = 2.0 ** np.array(powers)
    search = functools.partial(gfoi.minimize, key=seed, jit=False)
    plain, scaled = (
        search(loss, x0),
        search(lambda x: factor * loss(x / units), np.multiply(x0, units)),
    )
    assert plain.success
    assert scaled.success
    np.testing.assert_allclose(scaled.x / units, plain.x, rtol=1e-9)
    assert scaled.nfev == pytest.approx(plain.nfev, rel=0.25)


@pytest.mark.slow
@given(
    x0=st.lists(st.sampled_from([0, 1e-9, 0.7, 1, 2]), min_size=3, max_size=3),
    upper=st.sampled_from([2, 1e3, 1e12, np.inf]),
    max_evals=st.integers(8, 600),
    sigma=st.sampled_from([None, 30.0]),
)
def test_every_call_counts_keeps_to_the_limits_and_x0_is_never_better(x0, upper, max_evals, sigma):
    # No search would come upon this needle by itself.
    loss = Recorded(lambda x: rosen(x) - 1e3 * np.array_equal(x, x0) * (max_evals % 2))
    options = {"bounds": Bounds(0, upper), "max_evals": max_evals, "sigma": sigma}
    result = gfoi.minimize(loss, x0, jit=False, **options)
    assert len(loss.points) == result.nfev <= max_evals
    assert 0 <= np.min(loss.points) <= np.max(loss.points) <= upper
    assert result.fun == min(loss.values) <= loss.function(np.array(x0))


def test_a_start_with_no_valid_value_still_finds_the_valid_region():
    result = gfoi.minimize(lambda x: jnp.sum(jnp.log(x - 2) ** 2), [1.9, 1.9, 1.9])
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.x, 3, rtol=1e-5)


@pytest.mark.slow
def test_a_long_probe_away_from_a_bound_is_not_taken_for_the_scale():
    """It climbs in a straight line. A search that was as wide lost its digits in the bound's fold,
    and succeeded far from the minimum."""
    rng, shape = np.random.default_rng(1), (512, 3)
    turns = np.linalg.qr(rng.normal(size=(*shape, 3)))[0]
    units, best = 10 ** rng.uniform(2, 9, (len(turns), 1)), rng.uniform(-3, 3, shape)
    upper = units * (np.maximum(best, 0) + rng.uniform(0.1, 2, shape))

    def fit(turn, unit, best, upper):
        def loss(x):
            return jnp.abs(turn @ (x / unit - best)).sum()

        return gfoi.solve(loss, jnp.zeros(3), bounds=(None, upper))

    fits = jax.jit(jax.vmap(fit))(turns, units, best, upper)
    assert fits.success.all()
    np.testing.assert_allclose(fits.x / units, best, atol=1e-3)


def well(x, bottom, width, depth, constant, xp):
    return constant - depth * xp.exp(-(((x - bottom) / width) ** 2).sum())


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("sigma", [None, 1.0])
@pytest.mark.parametrize("constant", [0, 3])
def test_a_start_in_a_narrow_well_reaches_its_bottom(constant, sigma, jit):
    shape = np.full(2, 5.0001), 3e-4, 1.0, constant
    result = gfoi.minimize(
        lambda x, *shape: well(x, *shape, jnp if jit else np), [5, 5], shape, sigma=sigma, jit=jit
    )
    assert result.success
    assert result.fun == pytest.approx(constant - 1, abs=1e-4)


@pytest.mark.slow
def test_wells_of_any_width_and_depth_are_kept():
    rng, count, size = np.random.default_rng(0), 128, 6
    widths = 10 ** rng.uniform(-6, 6, (count, size))
    bottoms = widths * rng.normal(size=widths.shape) * 10 ** rng.uniform(1, 3, (count, 1))
    depths = 10 ** rng.uniform(-6, 6, count)
    constants = depths * rng.choice([0, 1, -30], count)
    starts = bottoms + widths * rng.uniform(-0.7, 0.7, widths.shape)

    def solve(x0, *shape):
        return gfoi.solve(lambda x: well(x, *shape, jnp), x0)

    found = jax.jit(jax.vmap(solve))(starts, bottoms, widths, depths, constants)
    assert found.success.all()
    np.testing.assert_allclose((constants - found.fun) / depths, 1, atol=1e-4)
