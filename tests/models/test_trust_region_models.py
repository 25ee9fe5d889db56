"""The trust region's linear algebra, against SciPy, closed forms and brute force."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from gfoi_jax.models import ratio_test
from gfoi_jax.models.interpolation import Interpolation
from gfoi_jax.models.newton import Subproblem
from gfoi_jax.models.projection import nearest
from gfoi_jax.models.quadratic import Quadratic

seeds = st.integers(0, 2**16)
traced_nearest = jax.jit(nearest)


@pytest.fixture(autouse=True)
def _as_in_a_search():
    with np.errstate(all="ignore"):
        yield


def slsqp(fun, size, below):
    constraints = {"type": "ineq", "fun": lambda u: -below(u)}
    return scipy.optimize.minimize(fun, np.zeros(size), constraints=constraints, tol=1e-13).x


@given(seeds, st.sampled_from([7, 100]))
def test_the_nearest_point_is_scipys(seed, count):
    rng = np.random.default_rng(seed)
    point, rows, limits = 3 * rng.normal(size=3), rng.normal(size=(count, 3)), rng.random(count)
    exact = slsqp(lambda u: np.sum((u - point) ** 2), 3, lambda u: rows @ u - limits)
    units = 10.0 ** rng.integers(-30, 30, count)
    found, multipliers = nearest(
        point, units[:, None] * rows, np.full(count, -np.inf), units * limits
    )
    np.testing.assert_allclose(found, exact, atol=1e-6)
    np.testing.assert_allclose(multipliers * units @ rows, point - exact, atol=1e-5)
    assert (multipliers >= 0).all()


@pytest.mark.parametrize("limit", [1, -1])
def test_many_rows_need_memory_in_proportion_even_if_they_conflict(limit):
    """The rows are the tangents of a circle, and face inwards or outwards."""
    angles = np.linspace(0, 2 * np.pi, 30_000, endpoint=False)
    rows = np.column_stack([np.cos(angles), np.sin(angles)])
    inputs = np.array([3.0, 4.0]), rows, np.full(len(rows), -np.inf), np.full(len(rows), limit)
    nearest(*inputs)  # The first call imports SciPy's solver.
    tracemalloc.start()
    try:
        found, _ = nearest(*inputs)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 20 * rows.nbytes
    if limit > 0:
        np.testing.assert_allclose(found, [0.6, 0.8], atol=1e-3)
    else:  # A compromise between rows on opposite sides lies between them.
        assert np.linalg.norm(found) < 1


@given(seed=seeds)
def test_a_trace_finds_the_nearest_point_in_a_box_and_a_plane(x64, seed):
    rng = np.random.default_rng(seed)
    point = 3 * rng.normal(size=3)
    rows = np.vstack([np.eye(3), np.ones(3)])
    high = np.append(rng.uniform(0.5, 2, 3), 0)
    exact = slsqp(
        lambda u: np.sum((u - point) ** 2), 3, lambda u: np.r_[rows @ u - high, -high - rows @ u]
    )
    units = 10.0 ** rng.integers(-30, 30, 4)
    inputs = point, units[:, None] * rows, -units * high, units * high
    for found, multipliers in (nearest(*inputs), traced_nearest(*inputs)):
        np.testing.assert_allclose(found, exact, atol=1e-6)
        np.testing.assert_allclose(multipliers * units @ rows, point - exact, atol=1e-5)


def test_rows_that_conflict_give_way_equally():
    rows, limits = np.array([[1.0, 0], [-1, 0]]), np.array([1.0, -3])
    found, _ = nearest(np.array([0.0, 5]), rows, np.full(2, -np.inf), limits, softness=1e-4)
    np.testing.assert_allclose(found, [2, 5], atol=1e-6)


def bowl(rng, size):
    root = rng.normal(size=(size, size))
    return rng.normal(size=size), root @ root.T + np.eye(size) / 2


@given(seeds)
def test_a_step_nearly_solves_its_constrained_model(seed):
    rng = np.random.default_rng(seed)
    gradients, hessians = map(np.array, zip(*(bowl(rng, 3) for _ in range(3)), strict=True))
    hessians[1:] /= 8
    model = Quadratic(np.array([0, -0.1, -0.2]), gradients, hessians)
    bounds = -rng.uniform(0.1, 1, 3), rng.uniform(0.1, 1, 3)

    def below(u):
        return np.concatenate([model(u[None])[0, 1:], bounds[0] - u, u - bounds[1]])

    exact = slsqp(lambda u: model(u[None])[0, 0], 3, lambda u: np.append(below(u), u @ u - 1))
    move = Subproblem(model, np.eye(3), *bounds, np.zeros(2), np.zeros(2, bool)).solved(0.0).move
    assert below(move).max() < 1e-6
    assert np.linalg.norm(move) < 1.1
    assert model(move[None])[0, 0] < 0.85 * model(exact[None])[0, 0]


def fitted(moves, values):
    size = moves.shape[1]
    interpolation = Interpolation(moves, values, 1e-12, np.finfo(float).eps)
    model = interpolation.fit(values[:, None], np.zeros((1, size, size)))
    return interpolation, model.gradient[0], model.hessian[0]


@given(seeds)
def test_enough_points_give_a_quadratic_back(seed):
    rng = np.random.default_rng(seed)
    (gradient, hessian), moves = bowl(rng, 3), rng.normal(size=(18, 3)) / 2
    values = moves @ gradient + np.sum(moves @ hessian * moves, axis=1) / 2
    _, found_gradient, found_hessian = fitted(moves, values)
    np.testing.assert_allclose(found_gradient, gradient, atol=0.01 * abs(hessian).max())
    np.testing.assert_allclose(found_hessian, hessian, atol=0.02 * abs(hessian).max())


def test_points_in_a_plane_leave_the_slope_along_its_normal_unknown():
    normal, moves = np.array([1, 2, 2]) / 3, np.random.default_rng(0).normal(size=(9, 3))
    flat = moves - np.outer(moves @ normal, normal)
    assert fitted(moves, moves[:, 0])[0].resolution < 2
    interpolation = fitted(flat, flat[:, 0])[0]
    assert interpolation.resolution > 1e6
    assert abs(interpolation.axes[-1] @ normal) == pytest.approx(1)


@pytest.mark.parametrize(("ratio", "radius"), [(np.nan, 0.4), (0.05, 0.4), (0.4, 0.8), (0.9, 1.6)])
def test_the_ratio_test_halves_keeps_or_doubles_the_step(ratio, radius):
    assert ratio_test.next_radius(1.0, 0.8, ratio) == radius
    assert ratio_test.next_radius(1.0, 0.8, jnp.array(ratio)) == pytest.approx(radius)
