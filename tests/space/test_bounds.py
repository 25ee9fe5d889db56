import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import gfoi_jax as gfoi
from tests.helpers import KEY, run, sphere

FAMILIES = {
    "adaptive": gfoi.AdaptiveGaussian(),
    "paper": gfoi.Gaussian(gfoi.power_schedule(0.2, 1.5)),
}


def guarded(x, goal, unit, lower, upper):
    """−inf outside the bounds, which would end the run."""
    inside = jnp.all((lower <= x) & (x <= upper))
    return jnp.where(inside, jnp.sum(((x - goal) / unit) ** 2), -jnp.inf)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(
    ("x0", "lower", "upper", "goal"),
    [
        (10, 9.9, 10.1, 10.03),
        (0, 0, 1, 0.99),
        (1, 0, 1, [-1, 2, -1]),
        ([0.5, 2, 0.5], [0, 2, 0], [1, 2, 1], 0.3),
        (1, [0, -np.inf, -np.inf], [np.inf, 2, np.inf], [-1, 3, 0.5]),
        (0, [-1e-6, -1, -1e6], [1e-6, 1, 1e6], [3e-7, 0.3, 3e5]),
    ],
    ids=["narrow", "near a bound", "in a corner", "fixed", "one side", "many scales"],
)
def test_optimum_is_found_and_no_call_is_outside(name, x0, lower, upper, goal, x64):
    x0, lower, upper, goal = (np.full(3, value, float) for value in (x0, lower, upper, goal))
    unit = np.where(np.isfinite(upper - lower) & (upper > lower), upper - lower, 1)
    options = {"family": FAMILIES[name], "bounds": (lower, upper), "num_steps": 1_000}
    result = gfoi.minimize(guarded, x0, (goal, unit, lower, upper), **options)
    expected = np.clip(goal, lower, upper)
    assert result.success
    assert np.abs((result.x - expected) / unit).max() < 1e-3
    np.testing.assert_allclose(
        result.x[expected != goal], expected[expected != goal], rtol=0, atol=1e-12
    )


@pytest.mark.parametrize(("size", "sigma", "most"), [(6, 20, 1e-9), (1_000, None, 10)])
@pytest.mark.usefixtures("optimised")
def test_wide_searches_and_large_boxes_need_no_resampling(size, sigma, most):
    search = gfoi.Search(guarded, gfoi.AdaptiveGaussian(sigma), args=(0.3, 1, 0, 1), bounds=(0, 1))
    assert 0 <= run(search, np.ones(size), 5_000)[0].best_value < most


def candidates(x0, bounds):
    search = gfoi.Search(None, gfoi.Gaussian(1e4), bounds=bounds)
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), search.ask(search.init(x0), KEY).x)


@pytest.mark.parametrize(
    ("x0", "bounds", "lower", "upper"),
    [
        ([1, 1, 1], [(0, 2), (-1, 3), (1, 4)], [0, -1, 1], [2, 3, 4]),
        ([1, 1, 1], np.array([(0, 2), (-1, 3), (1, 4)]), [0, -1, 1], [2, 3, 4]),
        ([1, 1, 1], Bounds(0, [2, 3, 4]), [0, 0, 0], [2, 3, 4]),
        ([0.5, -2.5], [(0, 1), (-3, -2)], [0, -3], [1, -2]),
        ([0, 1], ((0, 1), (1, 2)), [0, 1], [1, 2]),
        (0.5, [(0, 1)], 0, 1),
    ],
)
def test_forms_of_bounds(x0, bounds, lower, upper):
    x = candidates(x0, bounds)
    np.testing.assert_array_equal([x.min(axis=0), x.max(axis=0)], [lower, upper])


def test_a_list_of_pairs_that_is_read_as_lower_and_upper_says_so():
    with pytest.warns(UserWarning, match=r"bounds is read as lower=.*scipy.optimize.Bounds"):
        x = candidates([1, 1], [(0, 1), (10, 100)])
    np.testing.assert_array_equal([x.min(axis=0), x.max(axis=0)], [[0, 1], [10, 100]])


def test_none_and_missing_keys_mean_no_bound():
    x = candidates({"a": [1, 1], "b": 1, "c": 1}, ({"a": [0, None], "b": None}, None))
    assert x["a"][:, 0].min() == 0
    assert max(x["a"][:, 1].min(), x["b"].min(), x["c"].min()) < -50
    x = candidates([1, 1, 1], [(0, None), (None, 2), (None, None)])
    assert (x[:, 0].min(), x[:, 1].max()) == (0, 2)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, jnp.bfloat16])
def test_bounds_are_rounded_inward_with_a_start_on_them(dtype):
    x = candidates(np.array([10.1, 9.9, 0.1], dtype), ([9.9, 9.9, 0.1], [10.1, 10.1, 0.1]))
    assert 9.9 <= x[:, :2].min() < x[:, :2].max() <= 10.1
    np.testing.assert_array_equal(x[:, 2], float(jnp.asarray(np.array(0.1, dtype))))


def test_bound_too_small_for_float32_still_keeps_zero_out():
    x = candidates([1, -1, 1], ([1e-300, -2, 0], [2, -1e-300, 2]))
    assert x[:, 0].min() > 0 > x[:, 1].max()


def test_traced_starts_and_bounds_work_unless_they_are_ambiguous():
    def best(upper):
        return run(gfoi.Search(sphere, bounds=(-1, upper)), jnp.zeros(2), 30)[0].best_x

    np.testing.assert_allclose(jax.vmap(best)(jnp.array([0.1, 0.2])), [[0.1, 0.1], [0.2, 0.2]])
    with pytest.raises(ValueError, match=r"scipy\.optimize\.Bounds"):
        jax.jit(gfoi.Search(sphere, bounds=[(0, 1), (2, 3)]).init)(jnp.array([0.5, 2.5]))


@pytest.mark.parametrize(
    ("x0", "bounds", "message"),
    [
        ([0, 0, 0], ([0, 2, 0], 1), r"x0\[1\] has no room"),
        ([0, 0, 5], (0, 1), r"x0\[2\] lies outside"),
        ({"w": [0, 5]}, (0, 1), r"x0\['w'\]\[1\] lies outside"),
        ([0, 0], (np.nan, 1), r"x0\[0\] has no room"),
        ([0.5, 2.5], [(0, 1), (2, 3)], r"scipy\.optimize\.Bounds"),
        ({"w": 0}, ({"v": 0}, None), r"entry \['v'\], but x0 has none"),
        ([0, 0, 0], ([0, 0], [1, 1]), "does not fit x0"),
        ([0], 1.0, "bounds=1.0 is not allowed"),
    ],
)
def test_bad_bounds_are_named(x0, bounds, message):
    with pytest.raises(ValueError, match=message):
        gfoi.Search(sphere, bounds=bounds).init(x0)
