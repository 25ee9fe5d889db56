"""The quadratic's fit and its minimum, against NumPy's and SciPy's solvers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from gfoi_jax.models.quadratic import Eigendecomposition, Quadratic
from gfoi_jax.models.surrogate import Surrogate, capacity
from gfoi_jax.space.box import FoldedBox, Space
from gfoi_jax.space.layout import Layout
from gfoi_jax.trials.archive import Newest
from gfoi_jax.trials.evaluation import Evaluations

SEEDS = st.integers(0, 2**31)


def monomials(points):
    padded = np.column_stack([np.ones(len(points)), points])
    return np.column_stack([a * b for a, b in itertools.combinations_with_replacement(padded.T, 2)])


def archive_of(points, values):
    empty = Newest.empty(capacity(points.shape[1]), points[0], values[0], None)
    return empty.including(points, Evaluations(values), len(points))


def fitted(points, values, factor):
    with np.errstate(all="ignore"):
        return Surrogate.fit(archive_of(points, values), Space(Layout.of(points[0])), factor)


@given(st.integers(1, 7), SEEDS)
def test_fit_is_weighted_least_squares(size, seed):
    rng = np.random.default_rng(seed)
    points, others = rng.normal(size=(2, capacity(size), size)) / size**0.5
    targets, errors = rng.normal(size=(len(points), 2)), rng.uniform(1, 5, len(points))
    errors[::7] = np.inf
    rows = np.column_stack([monomials(points), targets]) / errors[:, None]
    solution, squares, *_ = np.linalg.lstsq(rows[:, :-2], rows[:, -2:])
    expected = monomials(others) @ solution
    found, misfits = Quadratic.fit(points, targets, 1e-8 * errors**2)
    np.testing.assert_allclose(found(others), expected, atol=1e-3 * np.abs(expected).max())
    np.testing.assert_allclose(1e-8 * misfits, squares, rtol=1e-3)


@given(st.integers(2, 8), SEEDS)
def test_too_few_points_give_the_roundest_quadratic_through_them(size, seed):
    rng = np.random.default_rng(seed)
    points, slope = rng.normal(size=(size + 3, size)), rng.normal(size=size)
    targets = points @ slope + 1.5 * (points**2).sum(axis=1)
    found, _ = Quadratic.fit(points, targets[:, None], np.full(len(points), 1e-10))
    np.testing.assert_allclose(found.hessian[0], 3 * np.eye(size), atol=1e-4)
    np.testing.assert_allclose(found.gradient[0], slope, atol=1e-4)


@given(st.integers(1, 8), SEEDS)
def test_model_recovers_a_quadratic_in_any_units(size, seed):
    rng = np.random.default_rng(seed)
    units, height = 10.0 ** rng.integers(-30, 30, size), 10.0 ** rng.integers(-100, 100)
    root, least = rng.normal(size=(size, size)) + 3 * np.eye(size), rng.normal(size=size)
    points = rng.normal(size=(capacity(size), size))
    values = height * (7 + (((points - least) @ root) ** 2).sum(axis=1))
    model = fitted(points * units, values, (np.eye(size) + np.tri(size) / 4) * units)
    found = model.origin + model.decomposed().least_within(1e3) @ model.basis
    np.testing.assert_allclose(found / units, least, atol=1e-2)
    whitening = units[:, None] * model.whitening
    hessian = model.heights[0] / height * whitening @ model.quadratic.hessian[0] @ whitening.T
    np.testing.assert_allclose(hessian, 2 * root @ root.T, atol=1e-2)


RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(32, 3))
SQUARES = (POINTS**2).sum(axis=1)
AWKWARD = {
    "repeated": (POINTS[np.arange(32) % 2], SQUARES[np.arange(32) % 2], np.eye(3)),
    "one point": (0 * POINTS, SQUARES, np.eye(3)),
    "collinear": (POINTS[:, :1] * [1, 2, 3], POINTS[:, 0] ** 2, np.eye(3)),
    "constant": (POINTS, 0 * SQUARES, np.eye(3)),
    "huge penalties": (POINTS, np.where(POINTS[:, 0] > 0, 3e38, SQUARES), np.eye(3)),
    "both extremes": (POINTS, np.where(POINTS[:, 0] > 0, 3e38, -3e38), np.eye(3)),
    "not valid": (POINTS, np.where(POINTS[:, 0] > 0, np.nan, SQUARES), np.eye(3)),
    "none valid": (POINTS, np.inf + SQUARES, np.eye(3)),
    "a fixed coordinate": (POINTS * [1, 1, 0], SQUARES, np.diag([1.0, 1, 0])),
    "no width": (POINTS, SQUARES, np.zeros((3, 3))),
}


def solved(points, values, factor):
    model = fitted(points, values, factor)
    with np.errstate(all="ignore"):
        eigen = model.decomposed()
        return model.quadratic, eigen.least_within(2.0), model.reshaped(factor, eigen)


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize(("run", "dtype"), [(solved, np.float64), (jax.jit(solved), np.float32)])
def test_awkward_points_give_no_nan(name, run, dtype):
    results = run(*(array.astype(dtype) for array in AWKWARD[name]))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))


def test_a_few_huge_penalties_do_not_bend_the_fit():
    values = np.where(np.arange(32) % 3 == 0, 1e30, ((POINTS - 0.5) ** 2) @ [1, 2, 3])
    model = fitted(POINTS, values, np.eye(3))
    found = model.origin + model.decomposed().least_within(10) @ model.basis
    np.testing.assert_allclose(found, 0.5, atol=1e-3)


@pytest.mark.parametrize("power", [0.5, 2])
def test_a_cone_or_a_fourth_power_is_warped_towards_its_quadratic(power):
    points = np.random.default_rng(1).normal(size=(capacity(5), 5))
    squares = (points - 0.5) ** 2 @ np.arange(1, 6)
    gaps = fitted(points, squares**power, np.eye(5)).predict(points)[:, 0]
    plain = monomials(points) @ np.linalg.lstsq(monomials(points), squares**power)[0]
    ours, theirs = (1 - np.corrcoef(guess, squares)[0, 1] for guess in (gaps, plain))
    assert ours < theirs / 10


@pytest.mark.slow
def test_jax_and_numpy_fit_alike(x64):
    inputs = POINTS[:20], np.cosh(POINTS[:20]).sum(axis=1), np.diag([1.0, 2, 3])
    on_host, traced = (
        run(*inputs).predict(POINTS) for run in (fitted, lambda *a: fitted(*map(jnp.asarray, a)))
    )
    np.testing.assert_allclose(traced, on_host, atol=1e-6)


@given(st.integers(1, 4), st.floats(0.01, 100), SEEDS)
def test_least_within_a_ball_is_no_worse_than_scipys(size, radius, seed):
    rng = np.random.default_rng(seed)
    slope, root = rng.normal(size=size), rng.normal(size=(size, size))
    hessian = root @ root.T - rng.uniform() * np.eye(size)

    def value(u):
        return slope @ u + u @ hessian @ u / 2

    step = Eigendecomposition.of(slope, hessian).least_within(radius)
    ball = {"type": "ineq", "fun": lambda u: (0.8 * radius) ** 2 - u @ u}
    other = scipy.optimize.minimize(value, np.zeros(size), constraints=ball).x
    other *= min(1, 0.8 * radius / np.linalg.norm(other))
    assert np.linalg.norm(step) <= 1.001 * radius
    assert value(step) <= value(other) + 1e-9


@given(st.floats(-30, 30), st.sampled_from([(0, 2), (0, np.inf), (-np.inf, 2)]))
def test_an_upright_vector_stands_for_the_same_points(vector, limits):
    vector = np.array([vector + 1e-3])
    box = FoldedBox(Layout.of(vector), *np.array([*limits, 0.3])[:, None])
    with np.errstate(all="ignore"):
        upright, sign = box.upright(vector)
        np.testing.assert_allclose(box.lifted(box.lowered(vector)), upright, atol=1e-7)
        moved = box.lowered(vector + 1e-4), box.lowered(upright + sign * 1e-4)
    np.testing.assert_allclose(*moved, atol=1e-10)
