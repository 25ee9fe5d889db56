"""`integrality` and `log_scale`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import gfoi_jax as gfoi
from gfoi_jax import Status
from gfoi_jax.models import lattice
from gfoi_jax.space.bounds import Start
from gfoi_jax.space.box import layout_of
from gfoi_jax.space.kinds import VariableTypes, with_kinds
from tests.helpers import KEY, assert_same

GOAL, WEIGHTS = np.array([3, 8, -2, 5, 0.25, 1.5, -0.7, 2.2]), np.logspace(0, 4, 8)
MIXED = {"bounds": (-10, 10), "integrality": np.arange(8) < 4}
# An integer, a rate, an integer on a log scale, and a plain real.
KINDS = {"integrality": [1, 0, 1, 0], "log_scale": [0, 1, 1, 0]}


def quadratic(x, goal=GOAL):
    return (WEIGHTS * (x - goal) ** 2).sum()


@pytest.mark.parametrize("jit", [True, False])
def test_four_integers_and_four_reals_reach_the_exact_optimum(jit):
    result = gfoi.minimize(quadratic, np.zeros(8), jit=jit, **MIXED)
    assert result.success
    np.testing.assert_array_equal(result.x[:4], GOAL[:4])
    np.testing.assert_allclose(result.x, GOAL, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_coupled_integers_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    matrix, goal = np.eye(8) + 0.3 * rng.normal(size=(8, 8)), rng.uniform(-2, 2, 8)
    grid = np.array([*itertools.product(range(-5, 6), repeat=4)])
    residuals = np.linalg.lstsq(matrix[:, 4:], matrix[:, :4] @ (grid - goal[:4]).T)[1]
    # About one first round in ten ends at a local minimum, so later rounds get a budget.
    result = gfoi.minimize(
        lambda x: np.sum((matrix @ (x - goal)) ** 2),
        np.zeros(8),
        jit=False,
        max_evals=5_000,
        **MIXED,
    )
    assert result.success
    assert result.fun == pytest.approx(residuals.min(), rel=1e-9)


@pytest.mark.slow
@given(
    st.floats(-50, 50),
    st.floats(1, 30),
    st.floats(-30, 30),
    st.sampled_from([1, -1]),
    st.integers(0, 99),
)
def test_fun_sees_whole_numbers_within_the_bounds(low, span, exponent, sign, key):
    ends = np.array([[low, low + span], [1e-3, 7], [0.5, 1 + span], [-1, 1]])
    ends[1] *= 10**exponent
    lower, upper = np.sort(sign * ends).T
    seen = []

    def loss(x):
        return np.abs((x - upper) / (upper - lower) + [0.3, 0, 0.5, 0.1]).sum()

    result = gfoi.minimize(
        lambda x: seen.append(x) or loss(x),
        lower,
        bounds=optimize.Bounds(lower, upper),
        key=key,
        max_evals=600,
        jit=False,
        **KINDS,
    )
    points = np.array(seen)
    assert ((lower <= points) & (points <= upper)).all()
    np.testing.assert_array_equal(points[:, ::2], points[:, ::2].round())
    assert result.fun == loss(result.x) == min(map(loss, points))


@pytest.mark.slow
def test_a_pytree_under_vmap_with_the_model():
    def fit(depth, rate):
        def loss(p):
            assert (p["depth"].dtype, p["rate"].dtype) == (jnp.int32, jnp.float32)
            return (p["depth"] - depth) ** 2 + jnp.log(p["rate"] / rate) ** 2

        kinds = {"integrality": {"depth": True}, "log_scale": {"rate": True}}
        return gfoi.solve(loss, {"depth": 0, "rate": jnp.sign(rate)}, surrogate=True, **kinds)

    rates = np.array([1e-20, -3e-4, 5e11])
    fits = jax.vmap(fit)(np.array([-40.2, 0.4, 1234.7]), rates)
    assert fits.success.all()
    np.testing.assert_array_equal(fits.x["depth"], [-40, 0, 1235])
    np.testing.assert_allclose(fits.x["rate"], rates, rtol=2e-3)


@pytest.mark.parametrize("best", [1e-8, 3e-7, 0.02, 1.0])
def test_a_rate_is_found_at_any_size(best):
    result = gfoi.minimize(
        lambda x: np.log(x / best) ** 2, 0.1, bounds=(1e-8, 1), log_scale=True, jit=False
    )
    assert result.success
    assert result.x == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("family", [gfoi.Gaussian(9.0), gfoi.AdaptiveGaussian()])
def test_bounds_are_made_whole_and_the_start_is_rounded(family):
    bounds = optimize.Bounds([0.5, 1.5, -9], [3.5, 2.5, 9])
    search = gfoi.Search(None, family, bounds=bounds, integrality=True, num_samples=256)
    state = search.init([0.5, 2.4, 3.7])
    x = search.ask(state, KEY).x
    assert (state.mean.tolist(), x.dtype) == ([1, 2, 4], jnp.int32)
    assert (set(x[:, 0].tolist()), set(x[:, 1].tolist())) == ({1, 2, 3}, {2})


def test_sigma_on_a_log_scale_is_that_of_the_logarithm():
    search = gfoi.Search(None, gfoi.AdaptiveGaussian(2.0), log_scale=True, num_samples=1_024)
    logs = np.log(search.ask(search.init(-1e-5), KEY).x / -1e-5)
    np.testing.assert_allclose([logs.mean(), logs.std()], [0, 2], atol=0.02)


def test_equal_flags_compile_nothing_new():
    one, other = (gfoi.Search(integrality=np.array([True, False])) for _ in range(2))
    assert jax.tree.structure(one) == jax.tree.structure(other)


@pytest.mark.parametrize(
    ("x0", "options", "message"),
    [
        (
            [1, 1.5],
            {"integrality": True, "bounds": optimize.Bounds([0, 1.2], [1, 1.8])},
            r"x0\[1\].*no integer",
        ),
        ({"a": [1, 0]}, {"log_scale": True}, r"x0\['a'\]\[1\] has log_scale.*start at 0"),
        (0.5, {"log_scale": True, "bounds": (0, 1)}, "x0 has log_scale.*reach or cross 0"),
        (-0.5, {"log_scale": True, "bounds": (-1, 1)}, "reach or cross 0"),
        (0.3, {"log_scale": True, "integrality": True}, "start at 0"),
        ([0, 2**24 + 1], {"integrality": True}, r"x0\[1\].*too large for float32"),
        ([1, 2, 3], {"integrality": [0, 2]}, "not indices"),
        ([1, 2, 3], {"integrality": [True, False]}, "integrality does not fit"),
        ({"a": 1}, {"log_scale": {"b": True}}, r"log_scale has an entry \['b'\]"),
        ([0.5], {"integrality": True, "family": gfoi.Bernoulli()}, "only the Gaussians"),
    ],
)
def test_bad_input_names_the_coordinate(x0, options, message):
    with pytest.raises(ValueError, match=message):
        gfoi.minimize(lambda x: 0.0, x0, jit=True, **options)


def test_an_integer_past_float32_is_searched_in_float64():
    with pytest.warns(UserWarning, match="too large for float32"):
        result = gfoi.minimize(lambda n: abs(n - 30_000_001), 30_000_500, integrality=True)
    assert (result.success, result.x) == (True, 30_000_001)


@pytest.mark.parametrize(
    ("fun", "kind"),
    [
        (lambda x: (x - 1e9) ** 2, "integrality"),
        (lambda x: -x, "log_scale"),
        (jnp.log, "log_scale"),
    ],
)
def test_running_out_of_floats_is_no_success(fun, kind):
    result = gfoi.minimize(fun, 1.0, jit=True, **{kind: True})
    assert (result.status, result.success) == (Status.UNBOUNDED, False)
    assert 0 < result.x < np.inf


@pytest.mark.slow
@pytest.mark.parametrize("units", [1e-9, 1e9])
def test_a_knapsack_agrees_with_scipy(units):
    worth, weight = np.array([10, 13, 18, 31, 7, 15]), np.array([2, 3, 4, 7, 1.5, 3.2])
    limit = optimize.LinearConstraint(weight, ub=17)
    truth = optimize.milp(-worth, integrality=1, bounds=(0, 3), constraints=limit)
    options = {"bounds": (0, 3), "integrality": True, "constraints": limit, "max_evals": 1_000}
    result = gfoi.minimize(
        lambda x: -units * worth @ x, np.zeros(6), jit=False, surrogate=False, **options
    )
    assert result.fun == pytest.approx(units * truth.fun)


def test_reals_converge_on_a_constraint_beside_integers():
    """With the integers at 2 and 1, the reals lie on a circle of radius 2."""
    result = gfoi.minimize(
        lambda x: 9 * (x[0] - 2) ** 2 + 9 * (x[1] - 1) ** 2 - x[2] - x[3],
        np.zeros(4),
        integrality=[1, 1, 0, 0],
        constraints=lambda x: x @ x - 9,
        jit=False,
        surrogate=False,
    )
    assert result.status == Status.CONVERGED
    assert result.fun == pytest.approx(-(8**0.5), rel=1e-9)


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    def run(**options):
        def loss(x):
            return np.sum(np.log(np.abs(x) / [3, 1e-4, 20, 2] + 0.5) ** 2)

        bounds = optimize.Bounds([1, 1e-8, 1, -9], [9, 1, 99, 9])
        return gfoi.minimize(loss, np.ones(4), bounds=bounds, jit=False, **KINDS | options)

    path = tmp_path / "run"
    run(checkpoint=path, num_steps=20)
    resumed, whole = run(checkpoint=path), run()
    assert_same(resumed, whole)
    with pytest.raises(ValueError, match="log_scale was"):
        run(checkpoint=path, log_scale=[0, 1, 0, 0])


def test_the_models_rounding_follows_a_valley():
    """Its floor is y = 3·x, so the real must move with the integer."""
    layout = layout_of(with_kinds(Start(np.zeros(2)), VariableTypes([True, False])))
    spread = np.array([[1, 3], [0, 1e-3]])
    np.testing.assert_allclose(lattice.rounded(np.array([1.4, 4.2]), spread, layout), [1, 3])


def test_a_tuple_of_flags_speaks_for_a_tuple_of_leaves():
    state = gfoi.Search(integrality=(True, False)).init((np.full(2, 1.4), np.full(2, 1.4)))
    np.testing.assert_allclose(state.mean, [[1, 1], [1.4, 1.4]])


def test_the_granularity_on_a_log_scale_reaches_both_neighbours():
    counts = np.arange(1.0, 200)
    layout = layout_of(with_kinds(Start(np.full(199, 7.0)), VariableTypes(True, True)))
    vector = layout.ravel(counts)
    for side in (1, -1):
        moved = layout.unravel(vector + side * layout.granularity(vector))
        np.testing.assert_array_equal(moved, np.maximum(counts + side, 1))
