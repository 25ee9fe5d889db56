"""`equalities`, and `constraints` in SciPy's forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

import gfoi_jax as gfoi
from gfoi_jax import Status
from gfoi_jax.step.problem import Problem
from tests.helpers import KEY, assert_same, sphere

COSTS = np.array([1.0, 2.0, 4.0, 8.0])


def variance(weights):
    return (COSTS * weights**2).sum()


def sums_to_one(weights):
    return weights.sum() - 1


@pytest.mark.parametrize("jit", [None, False])
def test_weights_that_sum_to_one(jit):
    result = gfoi.minimize(variance, np.zeros(4), bounds=(0, 1), equalities=sums_to_one, jit=jit)
    assert (result.success, result.maxcv) == (True, 0)
    assert abs(sums_to_one(result.x.astype(float))) <= 1e-6
    np.testing.assert_allclose(result.x, 1 / COSTS / np.sum(1 / COSTS), atol=1e-3)


@pytest.mark.slow
def test_points_on_a_sphere_under_vmap():
    def lowest(slope):
        return gfoi.solve(lambda x: slope @ x, jnp.ones(4), equalities=lambda x: x @ x - 1)

    slopes = np.random.default_rng(0).normal(size=(8, 4))
    fits = jax.vmap(lowest)(slopes)
    assert fits.success.all()
    np.testing.assert_allclose(np.sum(np.asarray(fits.x, float) ** 2, axis=1), 1, atol=1e-6, rtol=0)
    np.testing.assert_allclose(fits.fun, -np.linalg.norm(slopes, axis=1), rtol=1e-5)


@pytest.mark.parametrize(("units", "surrogate"), [(1.0, False), (1e-9, True), (1e9, True)])
def test_several_at_once_give_the_least_norm_solution(units, surrogate):
    matrix = np.random.default_rng(0).normal(size=(2, 4))
    result = gfoi.minimize(
        lambda x, _: x @ x,
        np.zeros(4),
        (units,),
        equalities=lambda x, units: units * (matrix @ x - 1),
        equality_tol=1e-8 * units,
        jit=False,
        surrogate=surrogate,
    )
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.pinv(matrix) @ np.ones(2), atol=1e-5)


def test_a_probe_within_their_tolerance_does_not_become_the_answer():
    errors = []
    for seed in range(8):
        matrix = np.random.default_rng(seed).normal(size=(2, 4))
        result = gfoi.minimize(
            lambda x: x @ x,
            np.zeros(4),
            equalities=lambda x, m=matrix: m @ x - 1,
            equality_tol=1e-8,
            jit=False,
        )
        errors.append(abs(result.x - np.linalg.pinv(matrix) @ np.ones(2)).max())
    assert np.sum(np.array(errors) < 1e-8) >= 7


def test_one_that_cannot_be_met_is_no_success():
    result = gfoi.minimize(variance, np.ones(4), equalities=lambda x: x @ x + 1, jit=False)
    assert (result.success, result.status) == (False, Status.INFEASIBLE)
    assert result.maxcv == pytest.approx(1, abs=1e-3)


def test_a_tolerance_that_float32_cannot_keep_goes_to_python():
    with pytest.warns(UserWarning, match="too much for equality_tol=1e-06"):
        result = gfoi.minimize(variance, np.full(4, 99.9), equalities=lambda x: x.sum() - 1000.1)
    assert result.success
    assert abs(result.x.sum() - 1000.1) <= 1e-6


def test_ask_and_tell_see_them_as_a_step_does():
    search = gfoi.Search(sphere, equalities=sums_to_one, equality_tol=0.5)
    state = search.init(np.zeros(4))
    batch = search.ask(state, KEY)
    told, _ = search.tell(state, batch, jax.vmap(sphere)(batch.x))
    np.testing.assert_allclose(told.mean, search.step(state, KEY)[0].mean, atol=1e-6)
    assert abs(sums_to_one(told.best_x)) <= 0.5


def test_a_checkpoint_resumes_and_knows_its_tolerance(tmp_path):
    def run(**options):
        return gfoi.minimize(variance, np.zeros(4), equalities=sums_to_one, jit=False, **options)

    run(num_steps=20, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="equality_tol was 1e-06"):
        run(equality_tol=1e-3, checkpoint=tmp_path / "run")
    assert_same(run(num_steps=40, checkpoint=tmp_path / "run"), run(num_steps=40))


FORMS = {
    "dicts": [
        {"type": "eq", "fun": lambda x, total: x.sum() - total, "args": (1,)},
        {"type": "ineq", "fun": lambda x: x[3] - 0.2},
    ],
    "linear": optimize.LinearConstraint(
        sparse.csr_array([[1, 1, 1, 1], [0, 0, 0, 1]]), [1, 0.2], [1, np.inf]
    ),
    "nonlinear": optimize.NonlinearConstraint(lambda x: [x.sum(), -x[3]], [1, -9], [1, -0.2]),
}


@pytest.mark.parametrize(
    ("form", "options"),
    [*((form, {"jit": False}) for form in FORMS), ("linear", {"jit": True, "vectorized": True})],
)
def test_scipys_forms_have_scipys_signs(form, options):
    exact = optimize.minimize(variance, np.zeros(4), constraints=FORMS["dicts"], tol=1e-12)
    result = gfoi.minimize(
        lambda x, costs: (costs * x**2).sum(-1),
        np.zeros(4),
        (COSTS,),
        constraints=FORMS[form],
        **options,
    )
    assert result.success
    np.testing.assert_allclose(result.x, exact.x, atol=1e-3)


SIDES = st.sampled_from([(-np.inf, np.inf), (-np.inf, 1), (-1, np.inf), (-1, 1), (1, 1)])


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.tuples(SIDES, st.integers(-2, 2)), min_size=1, max_size=4))
def test_the_violation_is_scipys(rows):
    sides, x = (np.array(column, float) for column in zip(*rows, strict=True))
    constraint = optimize.LinearConstraint(np.eye(len(x)), *sides.T)
    options = {"fun": None, "constraints": constraint, "bounds": None, "family": gfoi.Gaussian()}
    below, equal = Problem.of(options).checked().objective.sides(lambda own: own(x), ())
    assert np.concatenate([*below, *map(abs, equal)]).max(initial=0) == pytest.approx(
        -np.min(constraint.residual(x), initial=0), abs=1e-6
    )
    assert sum(map(len, equal)) == np.sum(sides[:, 0] == sides[:, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equalities": 0}, "equalities=0 is not allowed"),
        ({"equalities": lambda x: x.sum() == 1}, "equalities returned a bool"),
        ({"equalities": lambda x: None}, "equalities returned None"),
        ({"equalities": sums_to_one, "equality_tol": 0}, "equality_tol=0"),
        ({"equalities": sums_to_one, "equality_tol": [1, 2]}, "equality_tol"),
        ({"constraints": [sums_to_one]}, r"constraints\[0\]=.* one function"),
        ({"constraints": {"type": "le", "fun": np.sum}}, "choose from 'eq', 'ineq'"),
        ({"constraints": {"type": "eq"}}, r"constraints\['fun'\]"),
        ({"constraints": optimize.LinearConstraint(np.eye(3), 0)}, "3 columns, but x0 has 4"),
        ({"constraints": optimize.NonlinearConstraint(abs, [0, 2], 1)}, "no room in row 1"),
        ({"constraints": optimize.NonlinearConstraint(abs, [0, 0], 1)}, "4 numbers, but has 2"),
        (
            {"constraints": optimize.NonlinearConstraint(abs, 0, 1, keep_feasible=True)},
            "return NaN",
        ),
        ({"constraints": FORMS["dicts"], "x0": {"a": 1.0}}, "one array, not a dict"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gfoi.minimize(sphere, **{"x0": np.zeros(4)} | options)
