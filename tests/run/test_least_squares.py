"""`least_squares` and `Evaluation(residuals=...)`, against SciPy and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import gfoi_jax as gfoi
from gfoi_jax import Status
from tests.helpers import assert_same, in_order, out_of_order

TIMES, X0 = np.linspace(0, 4, 30), np.array([1, 1, 0.1])


def decay(t, height, rate, base):
    return height * np.exp(-rate * t) + base


DATA = decay(TIMES, 2, 0.7, 0.3) + 0.02 * np.random.default_rng(0).normal(size=30)
EXACT, COVARIANCE = scipy.optimize.curve_fit(decay, TIMES, DATA, X0, xtol=1e-14, ftol=1e-14)
STDERR = np.sqrt(np.diag(COVARIANCE))


def residuals(p, data=DATA):
    return decay(TIMES, *p) - data


def fit(fun=residuals, x0=X0, **options):
    return gfoi.least_squares(fun, x0, **{"jit": False} | options)


@pytest.mark.parametrize(
    "options",
    [{}, {"surrogate": False}, {"log_scale": True}, {"num_restarts": 2, "max_evals": 600}],
    ids=str,
)
def test_it_agrees_with_curve_fit(options):
    result = fit(**options)
    assert result.success
    np.testing.assert_allclose(result.x, EXACT, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, COVARIANCE, rtol=1e-4)
    np.testing.assert_allclose(result.x_stderr, STDERR, rtol=1e-4)
    np.testing.assert_array_equal(result.residuals, residuals(result.x))
    assert result.fun == np.sum(result.residuals**2)


def test_residuals_take_fewer_calls_than_their_sum():
    plain = gfoi.minimize(lambda p: np.sum(residuals(p) ** 2), X0, jit=False)
    assert fit().nfev < 0.6 * plain.nfev
    assert plain.residuals is plain.covariance is plain.x_stderr is None


def test_minimize_and_minimizer_do_the_same():
    def simulate(p):
        return gfoi.Evaluation(residuals=residuals(p))

    assert_same(fit(), gfoi.minimize(simulate, X0, jit=False))
    assert_same(fit(), in_order(gfoi.Minimizer(X0), simulate))
    late = out_of_order(gfoi.Minimizer(X0), simulate, num_pending=5, failing=0.2)
    np.testing.assert_allclose(late.x_stderr, STDERR, rtol=1e-3)


@pytest.mark.slow
def test_a_compiled_fit_and_a_batch_of_them():
    def compiled(p, data):
        return p[0] * jnp.exp(-p[1] * TIMES) + p[2] - data

    result = gfoi.least_squares(compiled, X0, (DATA,), surrogate=True)
    assert result.trials is None
    np.testing.assert_allclose(result.x_stderr, STDERR, rtol=5e-3)

    def solve(data):
        return gfoi.solve(lambda p: gfoi.Evaluation(residuals=compiled(p, data)), X0)

    factors = np.array([[1, 1, 1], [3, 1, 3]])
    fits = jax.jit(jax.vmap(solve))(jnp.stack([DATA, 3 * DATA]))
    assert fits.success.all()
    np.testing.assert_allclose(fits.x_stderr, factors * STDERR, rtol=5e-3)
    np.testing.assert_allclose(fits.covariance[0], COVARIANCE, rtol=1e-2)
    np.testing.assert_allclose(fits.residuals[0], residuals(np.array(fits.x[0])), atol=1e-6)


@given(st.lists(st.integers(-12, 12), min_size=4, max_size=4))
def test_the_error_bars_are_in_the_users_units(powers):
    *units, factor = 10.0 ** np.array(powers)
    result = fit(lambda p: factor * residuals(p / units), X0 * units)
    np.testing.assert_allclose(result.x_stderr / units, STDERR, rtol=1e-4)


def test_a_narrow_line_far_from_zero_gets_a_step_of_its_own():
    def line(t, height, centre):
        return height * np.exp(-((t - centre) ** 2))

    data = line(TIMES, 2, 2) + DATA - decay(TIMES, *EXACT)
    _, covariance = scipy.optimize.curve_fit(line, TIMES, data, [2, 2])
    result = fit(lambda p: line(1e7 + TIMES, *p) - data, [1.5, 1e7 + 1.8], sigma=0.2)
    np.testing.assert_allclose(result.x_stderr, np.sqrt(np.diag(covariance)), rtol=1e-3)


@pytest.mark.parametrize("digits", [3, 5])
def test_a_model_whose_output_is_rounded(digits):
    result = fit(lambda p: decay(TIMES, *p).round(digits) - DATA, xtol=1e-3)
    np.testing.assert_allclose(result.x_stderr, STDERR, rtol=0.02)


def test_a_squared_parameter_at_0_leaves_the_others_their_error_bars():
    with pytest.warns(UserWarning, match=r"determine x\[2\]:"):
        result = fit(lambda p: residuals([p[0], p[1], 0.4 + p[2] ** 2]), [1, 1, 0])
    _, exact = scipy.optimize.curve_fit(lambda t, a, b: decay(t, a, b, 0.4), TIMES, DATA)
    np.testing.assert_allclose(result.x_stderr[:2], np.sqrt(np.diag(exact)), rtol=1e-3)


def test_earlier_trials_of_the_same_fit_make_it_no_dearer():
    first = fit()
    assert fit(x0=first.x, trials=first.trials).nfev <= first.nfev


def test_pytrees_fixed_coordinates_and_equalities():
    def in_two_parts(p):
        both = residuals([*p["shape"], p["base"]])
        return {"early": both[:10], "late": both[10:]}

    x0 = {"shape": X0[:2], "base": 0.3}
    fixed = fit(in_two_parts, x0, bounds=({"shape": 0, "base": 0.3}, {"shape": 9, "base": 0.3}))
    _, exact = scipy.optimize.curve_fit(lambda t, a, b: decay(t, a, b, 0.3), TIMES, DATA)
    assert fixed.x_stderr["base"] == 0
    np.testing.assert_allclose(fixed.covariance[1:, 1:], exact, rtol=1e-4)

    tied = fit(equalities=lambda p: p[0] + p[2] - 2.3)
    _, exact = scipy.optimize.curve_fit(lambda t, a, b: decay(t, a, b, 2.3 - a), TIMES, DATA)
    np.testing.assert_allclose(tied.x_stderr, np.sqrt(np.diag(exact))[[0, 1, 0]], rtol=1e-3)


@pytest.mark.parametrize("is_wall", [False, True])
def test_at_a_bound_or_a_wall_the_differences_stay_inside(is_wall):
    def fun(p):
        assert is_wall or p[2] <= 0.2
        return residuals(p) if p[2] <= 0.2 else np.nan

    result = fit(fun, bounds=None if is_wall else (0, [9, 9, 0.2]))
    assert result.x[2] == pytest.approx(0.2)
    wave = np.exp(-result.x[1] * TIMES)
    jacobian = np.stack([wave, -result.x[0] * TIMES * wave, np.ones(30)], axis=1)
    exact = result.fun / 27 * np.linalg.inv(jacobian.T @ jacobian)
    np.testing.assert_allclose(result.covariance, exact, rtol=1e-5)


SPOILT = DATA + 2 * np.isin(np.arange(30), [3, 11, 20])


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_loss_is_scipys(loss):
    options = {"args": (SPOILT,), "loss": loss, "f_scale": 0.05}
    result = fit(x0=[2.2, 0.6, 0.25], **options)
    exact = scipy.optimize.least_squares(residuals, EXACT, ftol=1e-14, xtol=1e-14, **options)
    assert result.success
    assert result.fun == pytest.approx(2 * exact.cost, rel=1e-8)
    # Three outliers widen the plain loss's error bars over thirty times.
    assert ((result.x_stderr > 0.9 * STDERR) & (result.x_stderr < 2.5 * STDERR)).all()


def test_the_l1_loss_gives_the_median_with_its_standard_error():
    sample = np.random.default_rng(1).normal(size=2_001)
    result = fit(lambda x: x - sample, 1.0, loss="l1")
    assert result.x == pytest.approx(np.median(sample), abs=1e-9)
    assert result.x_stderr == pytest.approx(np.sqrt(np.pi / 2 / len(sample)), rel=0.15)


@pytest.mark.parametrize("surrogate", [True, False])
def test_parameters_of_which_only_a_ratio_is_determined_are_named(surrogate):
    def by_ratio(p):
        return residuals([p["charge"] / p["capacitance"], p["rate"], 0.3])

    with pytest.warns(UserWarning, match=r"determine x\['capacitance'\], x\['charge'\]:"):
        result = fit(
            by_ratio, {"charge": 1e-9, "capacitance": 1e-9, "rate": 1}, surrogate=surrogate
        )
    _, exact = scipy.optimize.curve_fit(lambda t, a, b: decay(t, a, b, 0.3), TIMES, DATA)
    assert result.x_stderr["charge"] == result.x_stderr["capacitance"] == np.inf
    assert result.x_stderr["rate"] == pytest.approx(exact[1, 1] ** 0.5, rel=1e-3)
    assert "do not determine" in result.message


def test_a_parameter_that_the_model_ignores_is_named():
    with pytest.warns(UserWarning, match=r"determine x\[3\]:"):
        result = fit(lambda p: residuals(p[:3]), [*X0, 5])
    np.testing.assert_allclose(result.x_stderr, [*STDERR, np.inf], rtol=1e-4)


def test_there_are_no_error_bars_without_a_minimum_or_a_spare_residual():
    early = fit(max_evals=12)
    assert early.status == Status.BUDGET
    assert np.isnan(early.x_stderr).all()
    np.testing.assert_array_equal(early.residuals, residuals(early.x))
    root = fit(lambda x: [x @ x - 2, x[0] - x[1]], [2, 3])
    np.testing.assert_allclose(root.x, 1, rtol=1e-10)
    assert (root.x_stderr == np.inf).all()


def test_noisy_residuals_are_averaged():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="nois"):
        result = fit(lambda p: residuals(p) + 1e-3 * rng.normal(size=30), max_evals=800)
    np.testing.assert_allclose(result.x, EXACT, atol=5e-3)
    np.testing.assert_allclose(result.residuals, residuals(result.x), atol=1e-3)
    assert result.x_stderr is None


def test_a_checkpoint_a_pickle_and_earlier_trials_keep_the_residuals(tmp_path):
    whole = fit(loss="huber", f_scale=0.02)
    for num_steps in (*range(1, whole.nit + 1), None):
        options = {"num_steps": num_steps, "checkpoint": tmp_path / "run"}
        resumed = fit(loss="huber", f_scale=0.02, **options)
    assert_same(pickle.loads(pickle.dumps(resumed)), whole)
    with pytest.raises(ValueError, match="loss was"):
        fit(checkpoint=tmp_path / "run")
    # Another loss makes its own values of the old residuals.
    again = fit(trials=whole.trials)
    np.testing.assert_array_equal(again.trials.value, np.sum(again.trials.residuals**2, axis=1))
    np.testing.assert_allclose(again.x, EXACT, rtol=1e-6)


def test_nan_means_not_here():
    result = fit(lambda p: residuals(p) if p[0] > 1.01 else np.nan, loss="arctan", f_scale=10)
    np.testing.assert_allclose(result.x, EXACT, rtol=1e-5)


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (lambda p: residuals(p, DATA[:, None]), {}, r"shape \(30, 30\), where a vector"),
        (lambda p: residuals(p)[: 20 + (p[0] > 1)], {}, "21 residuals here, but there were"),
        (lambda p: residuals(p)[:0], {}, "residuals are empty"),
        (lambda p: residuals(p) + 0j, {}, "complex"),
        (lambda p: residuals(p) > 0, {}, "a bool"),
        (lambda p: None, {}, "`return` missing"),
        (lambda p: gfoi.Evaluation(1.0, residuals=p), {}, "Leave the value out"),
        (lambda p: p[:, None] - p, {"jit": None}, r"shape \(3, 3\), where a vector"),
        (residuals, {"loss": "l2"}, "loss='l2' is not allowed"),
        (residuals, {"f_scale": 0}, "f_scale=0"),
        (residuals, {"max_eval": 9}, "least_squares has no option 'max_eval'"),
    ],
)
def test_bad_input_is_named(fun, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(fun, **options)
