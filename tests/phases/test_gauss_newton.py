"""The Gauss-Newton step, against SciPy and closed forms. With no surrogate it runs in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import gfoi_jax as gfoi
from gfoi_jax import Status
from gfoi_jax.models import normal_equations
from gfoi_jax.phases.gauss_newton.descent import Iteration, Verdict
from gfoi_jax.phases.gauss_newton.passes import Coordinates
from gfoi_jax.trials.loss import Loss
from tests.helpers import assert_same, out_of_order

TIMES, X0 = np.linspace(0, 4, 30), np.array([1, 1, 0.1])
NOISE = 0.02 * np.random.default_rng(0).normal(size=30)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
# The evolution and its verification take over a thousand evaluations on any of these fits.
FEW = 300


def decay(p, xp=np):
    return p[0] * xp.exp(-p[1] * TIMES) + p[2]


DATA = decay([2, 0.7, 0.3]) + NOISE
EXACT, COVARIANCE = scipy.optimize.curve_fit(lambda _, *p: decay(p), TIMES, DATA, X0, **TIGHT)
STDERR = np.sqrt(np.diag(COVARIANCE))


def residuals(p):
    return decay(p) - DATA


def fit(fun=residuals, x0=X0, **options):
    return gfoi.least_squares(fun, x0, jit=False, surrogate=False, **options)


@np.errstate(all="ignore")
def descent(fun, x0, dtype):
    """Whether a descent alone confirms a minimum, and where it ends."""
    x, loss = np.array(x0, dtype), Loss()
    one, count = np.ones_like(x), len(fun(x))
    first, reach = np.where(x == 0, one, abs(x) / 4), np.where(x == 0, 2.0**40, one)
    frame = Coordinates(
        -np.inf * one, np.inf * one, first, reach, np.finfo(dtype).eps * one, 0 * one
    )
    state = Iteration.begin(x, np.full(1 + count, np.inf, dtype), True, frame)
    while state.verdict == Verdict.RUNNING:
        rows = np.array([fun(p) for p in state.planned.vectors(np.arange(len(x) + 2))], dtype)
        table = np.column_stack([loss.value(rows), rows])
        table[~(table[:, 0] < np.inf)] = np.nan
        new = state.after_pass(table, count, frame, loss, None)
        state = jax.tree.map(lambda a, like: np.asarray(a, like.dtype), new, state)
    return state.verdict == Verdict.CONFIRMED, state.slopes.centre


def test_elimination_gives_the_inverse_the_solution_and_the_least_sum():
    rows = np.random.default_rng(0).normal(size=(5, 12))
    swept = normal_equations.swept(rows @ rows.T, 4)
    solution, (least,), *_ = np.linalg.lstsq(rows[:4].T, rows[4])
    np.testing.assert_allclose(-swept[:4, :4], np.linalg.inv(rows[:4] @ rows[:4].T))
    np.testing.assert_allclose(swept[4], [*solution, least])


@pytest.mark.parametrize(
    "options", [{}, {"log_scale": True}, {"sigma": 0.01}, {"bounds": (-1e12, 1e12)}], ids=str
)
def test_a_smooth_fit_needs_no_evolution(options):
    result = fit(**options)
    assert result.status == Status.CONVERGED
    assert result.nfev < FEW
    np.testing.assert_allclose(result.x, EXACT, rtol=1e-6)
    np.testing.assert_allclose(result.mean, result.x, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, COVARIANCE, rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_any_units_and_a_start_at_zero(dtype):
    rng = np.random.default_rng(0)
    for _ in range(20):
        *units, factor = 10.0 ** rng.integers(-8, 9, 4)
        start = np.array([1, 1, 0]) * units
        is_confirmed, x = descent(lambda p, u=units, f=factor: f * residuals(p / u), start, dtype)
        assert is_confirmed
        assert (abs(x / units - EXACT) < 50 * np.finfo(dtype).eps ** 0.5 * STDERR).all()


@pytest.mark.parametrize(
    "bounds", [(0, [9, 9, 0.2]), ([0, 0.9, 0], 9), (0, [1.5, 1, 0.2])], ids=str
)
def test_active_bounds(bounds):
    result = fit(bounds=bounds)
    exact = scipy.optimize.least_squares(residuals, X0, bounds=bounds, method="dogbox", **TIGHT)
    assert exact.active_mask.any()
    assert result.success
    assert result.nfev < FEW
    assert result.fun == pytest.approx(2 * exact.cost, rel=1e-10)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_loss_reweights_the_rows(loss):
    def spoilt(p):
        return residuals(p) - 2 * (np.arange(30) % 9 == 3)

    result = fit(spoilt, [2.2, 0.6, 0.25], loss=loss, f_scale=0.05)
    exact = scipy.optimize.least_squares(spoilt, EXACT, loss=loss, f_scale=0.05, **TIGHT)
    assert result.success
    assert result.nfev < FEW
    assert result.fun == pytest.approx(2 * exact.cost, rel=1e-10)


NO_SMOOTH_MINIMUM = {
    "an asymptote": (lambda p: [np.exp(-p[0]), 2], [0.3]),
    "a hyperbola": (lambda p: [1 / p[0], 1, p[1] - 1], [2, 0]),
    "saturation on a line": (lambda p: p[0] * -np.expm1(-p[1] * TIMES) - TIMES**1.01, [2, 1]),
    "a step": (lambda p: 1 / (1 + np.exp(-p[0] * (TIMES - p[1]))) - (TIMES > 2), [1.7, 1.5]),
    "a product": (lambda p: (p[0] * p[1] - 2) * TIMES + NOISE, [1, 3]),
    "a ridge": (lambda p: [1 + abs(p[0] - p[1]), 0.3 * (p[0] + p[1] - 2)], [0.2, -0.7]),
    "a staircase": (lambda p: np.floor(4 * p) / 4 - 3.1, [0.2, -0.7]),
    "a plateau": (lambda p: np.minimum(abs(p - 9), 2), [0.2, -0.7]),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", NO_SMOOTH_MINIMUM)
def test_it_confirms_nothing_but_a_smooth_minimum(name, dtype):
    is_confirmed, _ = descent(*NO_SMOOTH_MINIMUM[name], dtype)
    assert not is_confirmed


def test_a_start_on_a_saddle_that_no_axis_shows():
    result = fit(lambda p: [p[0], p[1], 1 - 2 * p[0] * p[1]], [0, 0])
    assert result.success
    np.testing.assert_allclose(abs(result.x), 0.5, rtol=1e-6)


def test_the_evolution_finishes_a_pulse_whose_height_keeps_its_error_bar():
    def pulse(p):
        return p[0] * (abs(TIMES - p[1]) < p[2])

    data = pulse([1.2, 2.2, 0.8]) + NOISE
    with pytest.warns(UserWarning, match=r"determine x\[1\], x\[2\]:"):
        result = fit(lambda p: pulse(p) - data, [1, 2, 1])
    inside = data[data > 0.6]
    assert result.success
    assert result.x[0] == pytest.approx(inside.mean())
    assert result.x_stderr[0] == pytest.approx(np.sqrt(result.fun / 29 / len(inside)), rel=1e-3)


@pytest.mark.slow
def test_a_descent_that_is_led_astray_does_not_mislead_the_evolution():
    """From so small a start, some descents follow a straight line's valley towards infinity."""
    truths = np.array([[a, rate, a] for a in (15, 30, 100) for rate in (0.7, 1.5, 2.5)])
    times = np.linspace(0, 4, 30)
    errors = 0.03 * truths[:, :1] * np.random.default_rng(0).normal(size=30)
    data = truths[:, :1] * (np.exp(-truths[:, 1:2] * times) + 1) + errors

    def fit(heights):
        def residuals(p):
            return p[0] * jnp.exp(-p[1] * times) + p[2] - heights

        return gfoi.solve(residuals, jnp.ones(3), loss="linear")

    fits = jax.jit(jax.vmap(fit))(data)
    assert fits.success.all()
    assert (fits.fun < (errors**2).sum(axis=1)).all()


def test_a_value_with_a_part_beyond_the_residuals_is_what_is_minimised():
    def simulate(x):
        return gfoi.Evaluation(np.sum((x - 3) ** 2) + x @ x, residuals=x - 3)

    result = gfoi.minimize(simulate, np.zeros(2), jit=False, surrogate=False)
    assert result.success
    np.testing.assert_allclose(result.x, 1.5, rtol=1e-6)


def test_a_tolerance_or_a_target_ends_it_sooner():
    whole, rough, aimed = fit(), fit(xtol=1e-2), fit(target=0.1)
    assert rough.success
    assert aimed.status == Status.TARGET
    assert max(rough.nfev, aimed.nfev) < whole.nfev
    np.testing.assert_allclose(rough.x, EXACT, rtol=1e-2)
    np.testing.assert_allclose(rough.x_stderr, STDERR, rtol=1e-2)


def test_noise_that_was_not_declared_is_found():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="nois"):
        result = fit(lambda p: residuals(p) + 1e-6 * rng.normal(size=30), max_evals=400)
    assert result.x_stderr is None


def test_forty_parameters_take_a_few_passes():
    rng = np.random.default_rng(0)
    matrix, data = rng.normal(size=(100, 40)), rng.normal(size=100)
    result = gfoi.least_squares(lambda x: matrix @ x - data, np.zeros(40), jit=False)
    solution, (least,), *_ = np.linalg.lstsq(matrix, data)
    assert result.success
    assert result.nfev < 30 * 40
    np.testing.assert_allclose(result.x, solution, atol=1e-7)
    exact = least / 60 * np.linalg.inv(matrix.T @ matrix)
    np.testing.assert_allclose(result.covariance, exact, atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "shape"), ({"loss": "l2"}, "loss='l2' is not allowed"), ({"f_scale": 2}, "robust loss")],
    ids=str,
)
def test_solve_takes_residuals_only_with_a_known_loss(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gfoi.solve(lambda p: decay(p, jnp) - DATA, X0, **options)


@pytest.mark.slow
@pytest.mark.parametrize("num_samples", [None, 2])
def test_a_batch_of_robust_fits_within_bounds(num_samples):
    data = DATA + 0.02 * np.random.default_rng(1).normal(size=(20, 30)) + (np.arange(30) == 7)
    options = {"loss": "huber", "f_scale": 0.06, "bounds": (0, np.array([9, 9, 0.29]))}

    def one(y):
        return gfoi.solve(lambda p: decay(p, jnp) - y, X0, num_samples=num_samples, **options)

    fits = jax.jit(jax.vmap(one))(data)
    assert fits.success.all()
    assert np.median(fits.nfev) < FEW / 2
    for y, value in zip(data, fits.fun, strict=True):
        exact = scipy.optimize.least_squares(lambda p, y=y: decay(p) - y, X0, **options, **TIGHT)
        assert value == pytest.approx(2 * exact.cost, rel=1e-4)
    np.testing.assert_allclose(np.median(fits.x_stderr, axis=0), 1.5 * STDERR, rtol=0.3)


@pytest.mark.slow
def test_error_bars_stand_above_an_adaptive_solvers_noise():
    pytest.importorskip("diffrax")
    from benchmarks.problems.residual_curves import MODELS

    model = MODELS["ode"]
    truths, data = model.drawn(16, seed=2)
    fits = jax.jit(
        jax.vmap(lambda y: gfoi.solve(model.residuals, model.start, (y,), loss="linear"))
    )(data)
    slopes = np.asarray(jax.jit(jax.vmap(jax.jacfwd(model.exact)))(truths), float)
    variances = np.linalg.inv(slopes.mT @ slopes).diagonal(axis1=1, axis2=2)
    assert fits.success.all()
    assert np.median(fits.nfev) < 60
    np.testing.assert_allclose(fits.x_stderr, np.sqrt(fits.fun[:, None] / 36 * variances), rtol=0.3)


def test_a_checkpoint_resumes_it_at_any_step(tmp_path):
    whole = fit()
    for num_steps in (*range(1, whole.nit + 1), None):
        resumed = fit(num_steps=num_steps, checkpoint=tmp_path / "run")
    assert_same(resumed, whole)


def test_trials_that_fail_or_come_late_do_not_spoil_the_answer():
    minimizer = gfoi.Minimizer(X0, surrogate=False)
    result = out_of_order(
        minimizer, lambda p: gfoi.Evaluation(residuals=residuals(p)), num_pending=5, failing=0.1
    )
    assert result.success
    np.testing.assert_allclose(result.x, EXACT, rtol=1e-6)
    np.testing.assert_allclose(result.x_stderr, STDERR, rtol=1e-3)
