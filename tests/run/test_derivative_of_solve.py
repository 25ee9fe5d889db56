"""The derivative of `solve`, against closed forms and differences. It is right or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from scipy import optimize

import gfoi_jax as gfoi

RNG = np.random.default_rng(0)
A = np.c_[np.ones(21), RNG.normal(size=(21, 2))].astype(np.float32)
YS = (A @ [1.0, -2.0, 0.0] + 0.3 * RNG.standard_t(3, size=(12, 21))).astype(np.float32)
TIMES = np.linspace(0, 2, 15, dtype=np.float32)
HEIGHTS = (3 * np.exp(-1.5 * TIMES) + 0.05 * RNG.normal(size=15)).astype(np.float32)


def shrunk(weight):
    """The minimum is at 3/(1 + weight), and its value is 9·weight/(1 + weight)."""
    solution = gfoi.solve(lambda x: (x - 3) ** 2 + weight * x**2, 1.0)
    return jnp.stack([solution.x, solution.fun, solution.mean, solution.maxcv])


def median(y):
    return gfoi.solve(lambda x, y: jnp.abs(x - y).sum(), 0.0, (y,)).x


def test_smooth_minimum_in_both_modes():
    expected = np.array([-3, 9, -3, 0]) / 1.5**2
    assert_allclose(jax.vjp(shrunk, 0.5)[1](jnp.ones(4))[0], expected.sum(), rtol=1e-4)
    assert_allclose(jax.jvp(shrunk, (0.5,), (1.0,))[1], expected, rtol=1e-4)


def test_second_derivative_is_refused():
    with pytest.raises(NotImplementedError, match="no second derivatives"):
        jax.make_jaxpr(jax.hessian(shrunk))(0.5)


def test_start_and_sigma_do_not_move_the_minimum():
    def found(x0, sigma):
        return gfoi.solve(lambda x: (x - 3) ** 2, x0, sigma=sigma).x

    assert jax.jit(jax.grad(found, (0, 1)))(1.0, 0.5) == (0, 0)


def test_program_that_is_not_differentiated_holds_none_of_it():
    lowered = jax.jit(jax.vmap(median)).lower(YS).as_text()
    assert "_derivative" not in lowered
    assert "_derivative" in jax.jit(jax.grad(median)).lower(YS[0]).as_text()


@pytest.mark.slow
def test_problem_with_no_derivative_spoils_no_other():
    """The second search fails, and the third loss has a level bottom."""
    rows = jnp.array([[1.0, 9, 2, 2], [np.nan, 0, 0, 0], [1, 2, 3, 4]]).at[0, 3].set(5)
    weights = jnp.array([[1.0, 1, 1, 0], [1, 1, 1, 1], [1, 1, 1, 1]])

    def medians(rows, shift):
        def one(y, weights):
            return gfoi.solve(lambda x: weights @ jnp.abs(x - y - shift), 0.0).x

        return jax.vmap(one)(rows, weights)

    pull = jax.vjp(medians, rows, 0.0)[1]
    of_rows, of_shift = pull(jnp.array([1.0, 1.0, 1.0]))
    assert_allclose(of_rows[0], [0, 0, 1, 0], atol=1e-4)
    assert np.isnan(of_rows[1:]).all()
    assert np.isnan(of_shift)
    # A loss that leaves those two out has a gradient in what all of them share.
    assert_allclose(pull(jnp.array([1.0, 0.0, 0.0]))[1], 1, rtol=1e-4)


@pytest.mark.slow
def test_quantile_regression_follows_the_points_that_it_passes_through():
    def fit(y):
        return gfoi.solve(
            lambda x: jnp.maximum(0.3 * (y - A @ x), 0.7 * (A @ x - y)).sum(), [0] * 3
        )

    found = jax.jit(jax.vmap(jax.jacrev(lambda y: fit(y).x)))(YS)
    costs, rows = np.repeat([0, 0.3, 0.7], [3, 21, 21]), np.c_[A, np.eye(21), -np.eye(21)]
    for y, jacobian in zip(YS, found, strict=True):
        bounds = [(None, None)] * 3 + [(0, None)] * 42
        x = optimize.linprog(costs, A_eq=rows, b_eq=y, bounds=bounds).x[:3]
        is_hit, expected = abs(A @ x - y) < 1e-6, np.zeros((3, 21))
        expected[:, is_hit] = np.linalg.inv(A[is_hit])
        assert_allclose(jacobian, expected, atol=1e-3 * abs(expected).max())


@pytest.mark.slow
def test_lasso_in_odd_units():
    units, weights = np.array([1e-8, 1.0, 1e8], np.float32), jnp.array([0.1, 10.0, 20.0, 500.0])

    def fit(weight):
        def loss(x):
            return 1e-6 * (((A @ (x / units) - YS[0]) ** 2).sum() + weight * abs(x / units).sum())

        return gfoi.solve(loss, units).x / units

    points, found = jax.jit(lambda w: jax.jvp(jax.vmap(fit), (w,), (jnp.ones(4),)))(weights)
    assert (abs(points) > 1e-3).sum(axis=1).tolist() == [3, 2, 2, 0]
    for x, slopes in zip(np.array(points), found, strict=True):
        free, expected = abs(x) > 1e-3, np.zeros(3)
        expected[free] = -np.linalg.solve(2 * A[:, free].T @ A[:, free], np.sign(x[free]))
        assert_allclose(slopes, expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_curved_kinks_against_differences():
    """An L1 fit with a penalty lies on fewer kinks than it has variables, and those are curved."""

    def fit(weight):
        def loss(p):
            return abs(p[0] * jnp.exp(-p[1] * TIMES) + p[2] - HEIGHTS).sum() + weight * p @ p

        solution = gfoi.solve(loss, jnp.ones(3))
        return jnp.append(solution.x, solution.fun)

    weights = jnp.array([0.03, 0.3, 1.0])[:, None] * (1 + 1e-3 * jnp.array([-1, 0, 1]))
    both = jax.jit(jax.vmap(lambda w: jax.jvp(fit, (w,), (w,))))(weights.ravel())
    values, slopes = (a.reshape(3, 3, 4) for a in both)
    assert_allclose(slopes[:, 1], (values[:, 2] - values[:, 0]) / 2e-3, rtol=0.01, atol=1e-3)


@pytest.mark.slow
def test_bounds_constraints_and_equalities():
    def found(radius, gap, top):
        solution = gfoi.solve(
            lambda x: ((x - jnp.array([3.0, 4, 1, 0, 2])) ** 2).sum(),
            jnp.zeros(5),
            constraints=lambda x: jnp.stack([x[:2] @ x[:2] - radius**2, x[0] - 50]),
            equalities=lambda x: x[2] - x[3] - gap,
            bounds=(-10.0, jnp.full(5, 10.0).at[4].set(top)),
        )
        return jnp.append(solution.x, solution.fun)

    expected = [[0.6, 0.8, 0, 0, 0, -6], [0, 0, 0.5, -0.5, 0, -0.5], [0, 0, 0, 0, 1, -2]]
    assert_allclose(jax.jit(jax.jacrev(found, (0, 1, 2)))(2.0, 0.5, 1.0), expected, atol=1e-3)


@pytest.mark.slow
def test_linear_program_with_a_kinked_constraint():
    def found(budget):
        def spent(x):
            return abs(x) @ jnp.array([1.0, 2.0]) - budget

        return gfoi.solve(lambda x: x[0] - 3 * x[1], jnp.zeros(2), constraints=spent).x

    assert_allclose(jax.jacfwd(found)(1.0), [0, 0.5], atol=1e-4)


@pytest.mark.slow
def test_pytree_with_an_integer_and_a_log_scale():
    def found(goal):
        def loss(x):
            return (x["n"] - goal) ** 2 + jnp.log(1e6 * x["rate"] / (x["n"] * goal)) ** 2

        kinds = {"integrality": {"n": True, "rate": False}, "log_scale": {"n": False, "rate": True}}
        solution = gfoi.solve(loss, {"n": 1, "rate": 1.0}, **kinds)
        return jnp.stack([solution.x["n"], 1e6 * solution.x["rate"], solution.fun])

    assert_allclose(jax.jacrev(found)(3.2), [0, 3, 0.4], atol=1e-3)


@pytest.mark.slow
def test_residuals_of_a_vectorized_fit_and_its_error_bars():
    def fit(y):
        return gfoi.solve(
            lambda x: gfoi.Evaluation(residuals=x @ A.T - y), jnp.zeros(3), vectorized=True
        )

    change = jax.jit(lambda y: jax.jvp(fit, (y,), (YS[1],))[1])(YS[0])
    expected = np.linalg.pinv(A) @ YS[1]
    assert_allclose(change.x, expected, atol=1e-4)
    assert_allclose(change.residuals, A @ expected - YS[1], atol=1e-4)
    assert np.isnan(change.x_stderr).all()
    assert np.isnan(change.covariance).all()


@pytest.mark.slow
def test_minimum_that_is_not_strict_or_lies_at_a_jump_gets_nan():
    def found(case, a):
        losses = [
            lambda x: (x[0] - a) ** 2 + x[1] ** 2,
            lambda x: (x[0] - 1) ** 2 + x[1] ** 2 + 3 * (x[0] > a),
            lambda x: (x[0] - 0.201) ** 2 + x[1] ** 2 + 0.01 * (x[0] > a),
            lambda x: (x[0] + x[1] - a) ** 2,
            lambda x: jnp.floor(10 * abs(x - a)).sum(),
            lambda x: jnp.maximum(abs(x - a) - 0.1, 0).sum(),
            # Three kinks meet in a plane, and only one of them moves.
            lambda x: abs(x[0] - a) + abs(x[1]) + abs(x[0] + x[1] - 0.2),
        ]
        return gfoi.solve(lambda x: jax.lax.switch(case, losses, x), -jnp.ones(2)).x[0]

    slopes = jax.jit(jax.vmap(jax.grad(found, 1), (0, None)))(jnp.arange(7), 0.2)
    assert_allclose(slopes, [1] + 6 * [np.nan], rtol=1e-4)


@pytest.mark.slow
def test_noisy_minimum_gets_nan():
    def found(a):
        def loss(x, key):
            return (x - a) ** 2 + jax.random.normal(key)

        return gfoi.solve(loss, 0.0, noisy=True, num_steps=3, family=gfoi.Gaussian(0.1)).x

    assert np.isnan(jax.grad(found)(1.0))


@pytest.mark.slow
def test_loop_that_has_only_forward_derivatives():
    def found(goal):
        def loss(x):
            cube = jax.lax.while_loop(lambda a: a[0] < 3, lambda a: (a[0] + 1, a[1] * x), (0, 1.0))
            return (cube[1] - goal) ** 2

        return gfoi.solve(loss, 1.0).x

    assert_allclose(jax.grad(found)(8.0), 1 / 12, rtol=1e-3)


@pytest.mark.slow
def test_differential_equation_that_has_only_reverse_derivatives():
    diffrax = pytest.importorskip("diffrax")

    def found(height):
        def loss(rate):
            term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
            steps = {"stepsize_controller": diffrax.PIDController(1e-4, 1e-6), "throw": False}
            path = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.1, 1.0, rate, **steps)
            return (path.ys[-1] - height) ** 2

        return gfoi.solve(loss, 1.0).x

    assert_allclose(jax.jvp(found, (0.2,), (1.0,))[1], -1 / 0.2, rtol=0.01)


@pytest.mark.slow
def test_custom_derivative_is_used():
    @jax.custom_jvp
    def exp(x):
        return jax.pure_callback(np.exp, x, x, vmap_method="expand_dims")

    exp.defjvps(lambda change, value, x: change * value)
    slope = jax.grad(lambda a: gfoi.solve(lambda x: (exp(x) - a) ** 2, 0.0).x)(2.0)
    assert_allclose(slope, 0.5, rtol=1e-3)


def test_function_with_no_derivative_is_refused():
    def found(a):
        def loss(x):
            return jax.pure_callback(np.square, x, x - a, vmap_method="expand_dims")

        return gfoi.solve(loss, 0.0).x

    with pytest.raises(TypeError, match="stop_gradient"):
        jax.make_jaxpr(jax.grad(found))(1.0)
    jax.make_jaxpr(jax.grad(lambda a: a * found(jax.lax.stop_gradient(a))))(1.0)


def test_too_many_variables_are_refused():
    def found(a):
        return gfoi.solve(lambda x: ((x - a) ** 2).sum(), jnp.zeros(257)).fun

    with pytest.raises(ValueError, match="up to 256 real variables"):
        jax.make_jaxpr(jax.grad(found))(1.0)


@pytest.mark.slow
def test_batch_may_be_sharded():
    mesh = jax.make_mesh((4,), ("fits",), (AxisType.Explicit,), devices=jax.devices("cpu"))
    rows = jax.device_put(YS, NamedSharding(mesh, PartitionSpec("fits")))
    slopes = jax.jit(jax.vmap(jax.grad(median)))(rows)
    assert_allclose(slopes, np.median(YS, axis=1, keepdims=True) == YS, atol=1e-4)
