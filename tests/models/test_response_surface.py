"""The response surface and its Newton step, against closed forms and SciPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from gfoi_jax.core.arrays import library
from gfoi_jax.models.newton import Subproblem
from gfoi_jax.models.quadratic import Quadratic
from gfoi_jax.models.response_surface import Components, Design, Surface

SEEDS = st.integers(0, 2**31)


def quadratic(rng, size):
    root = rng.normal(size=(size, size))
    return rng.normal(size=size), root @ root.T + np.eye(size)


def values_of(points, gradient, hessian):
    return 3 + points @ gradient + (points @ hessian * points).sum(axis=1) / 2


@np.errstate(all="ignore")
def fitted(points, values, counts=1.0, groups=None):
    design = Design(points, np.ones(len(points)) * counts, groups)
    guess = np.full((1, Components.number(groups is not None)), np.nan)
    return Surface.of(design, values[None], guess, np.full(1, np.nan), True, 30)


@given(SEEDS, st.integers(1, 4), st.sampled_from([1e-100, 1, 1e100]))
def test_an_exact_quadratic_is_recovered_in_any_unit(seed, size, unit):
    rng = np.random.default_rng(seed)
    points, terms = rng.normal(size=(48, size)) / size**0.5, quadratic(rng, size)
    surface = fitted(points, unit * values_of(points, *terms))
    parts = surface.constant, surface.gradient, surface.hessian
    for found, true in zip(parts, (3, *terms), strict=True):
        np.testing.assert_allclose(found[0] / unit, true, atol=1e-6)


@np.errstate(all="ignore")
def test_each_of_many_outputs_is_recovered_in_numpy_and_under_a_trace(x64):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(24, 2))
    terms = [quadratic(rng, 2) for _ in range(70)]
    values = np.array([values_of(points, *own) for own in terms])

    def gradients(values):
        unknown = np.full((70, Components.number(False)), np.nan)
        design = Design(points, np.ones(24), None)
        num_turns = library(values).asarray(30)
        return Surface.of(design, values, unknown, unknown[:, 0], True, num_turns).gradient

    for each in (gradients, jax.jit(gradients)):
        np.testing.assert_allclose(each(values), [gradient for gradient, _ in terms], atol=1e-5)


def test_with_noise_it_agrees_with_least_squares_and_finds_the_noise():
    rng = np.random.default_rng(0)
    points, counts = rng.normal(size=(200, 2)) / 2**0.5, rng.integers(1, 9, 200)
    values = values_of(points, *quadratic(rng, 2)) + 0.1 * rng.normal(size=200) / counts**0.5
    features = np.c_[np.ones(200), points, points**2, points.prod(axis=1)] * counts[:, None] ** 0.5
    expected = np.linalg.lstsq(features, values * counts**0.5)[0]
    surface = fitted(points, values, counts)
    np.testing.assert_allclose(surface.gradient[0], expected[1:3], atol=0.005)
    assert Components(*surface.deviations[0]).noise == pytest.approx(0.1, rel=0.15)
    assert Components(*surface.deviations[0]).cubic < 0.01


def test_a_cubic_is_noticed_and_does_not_bias_the_gradient():
    points = np.random.default_rng(0).normal(size=(96, 2)) / 2**0.5
    surface = fitted(points, (points**2 + points**3).sum(axis=1))
    np.testing.assert_allclose(surface.gradient, 0, atol=1e-4)
    assert Components(*surface.deviations[0]).cubic > 0.3


def test_noise_that_a_group_shares_cancels():
    rng = np.random.default_rng(0)
    points, terms, groups = rng.normal(size=(96, 2)), quadratic(rng, 2), np.arange(96) // 6
    values = values_of(points, *terms) + 10 * rng.normal(size=16)[groups]
    surface = fitted(points, values, groups=groups)
    np.testing.assert_allclose(surface.gradient[0], terms[0], atol=1e-4)
    assert Components(*surface.deviations[0]).shared_offset == pytest.approx(10, rel=0.4)


@given(SEEDS, st.booleans())
@np.errstate(all="ignore")
def test_steps_reach_slsqps_answer_within_a_box_and_a_curved_constraint(seed, is_equality):
    rng = np.random.default_rng(seed)
    (gradient, hessian), normal = quadratic(rng, 3), rng.normal(size=3)
    normal /= np.linalg.norm(normal)
    terms = np.array([0, 0.05]), np.stack([gradient, normal]), np.stack([hessian, np.eye(3)])
    x, ends = np.zeros(3), np.full(3, 0.3)
    for _ in range(30):
        surface = Quadratic(Quadratic(*terms)(x), Quadratic(*terms).gradient_at(x), terms[2])
        limits = -ends - x, ends - x, np.zeros(1), np.array([is_equality])
        x = x + Subproblem(surface, np.eye(3), *limits).solved(0.0).move

    def outputs(x):
        return terms[0] + terms[1] @ x + terms[2] @ x @ x / 2

    side = {"type": "eq" if is_equality else "ineq", "fun": lambda x: -outputs(x)[1]}
    options = {"bounds": [(-0.3, 0.3)] * 3, "constraints": side, "tol": 1e-14}
    # An equality can have several local minima, so SLSQP starts from ours.
    start = x if is_equality else np.zeros(3)
    expected = optimize.minimize(lambda x: outputs(x)[0], start, method="SLSQP", **options)
    np.testing.assert_allclose(x, expected.x, atol=2e-3)
    assert outputs(x)[1] < 1e-9


def test_a_free_step_is_newtons_and_stays_in_the_trust_region(x64):
    gradient, hessian = quadratic(np.random.default_rng(0), 4)
    free = None, None, np.zeros(0), np.zeros(0, bool)

    def move(slope):
        surface = Quadratic(np.zeros(1), slope[None], hessian[None])
        return Subproblem(surface, np.eye(4), *free).solved(0.0).move

    for each in (move, jax.jit(move)):
        np.testing.assert_allclose(each(gradient / 9), -np.linalg.solve(hessian, gradient / 9))
        assert np.linalg.norm(each(1e3 * gradient)) == pytest.approx(1)


@pytest.mark.parametrize("count", [100, 3_000])
@np.errstate(all="ignore")
def test_a_step_among_many_constraints_is_slsqps(x64, count):
    rng = np.random.default_rng(0)
    gradient, hessian = quadratic(rng, 3)
    rows = rng.normal(size=(count, 3))
    limits = np.where(np.arange(count) < 12, 0.1, 2)
    hessians = np.zeros((1 + count, 3, 3))
    hessians[0] = hessian
    model = Quadratic(np.append(0, -limits), np.vstack([gradient, rows]), hessians)
    feasible = None, None, np.zeros(count), np.zeros(count, bool)
    expected = optimize.minimize(
        lambda x: x @ gradient + x @ hessian @ x / 2,
        np.zeros(3),
        method="SLSQP",
        constraints=optimize.LinearConstraint(rows, ub=limits),
        tol=1e-14,
    )
    assert (rows @ expected.x > limits - 1e-9).any()

    def move(model):
        return Subproblem(model, np.eye(3), *feasible).solved(0.0).move

    for each in (move, jax.jit(move)):
        np.testing.assert_allclose(each(model), expected.x, atol=1e-3)
