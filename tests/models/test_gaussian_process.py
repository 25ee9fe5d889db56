"""The Gaussian process against scikit-learn's, and the acquisition against quadrature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from gfoi_jax.models import acquisition, gaussian_process
from gfoi_jax.models.acquisition import Acquisition
from gfoi_jax.models.gaussian_process import GaussianProcess, Hyperparameters

RNG = np.random.default_rng(0)
X, NEW = RNG.random((25, 3)), RNG.random((40, 3))
Y = np.sin(5 * X[:, 0]) + X[:, 1] ** 2
LENGTHS, AXES = np.array([0.3, 0.8, 2.0]), np.arange(3)


def fitted(outputs, x=X):
    return Acquisition.fit(x, outputs, AXES, 0.9, acquisition.first_logs(3), tunes=True)


def test_the_posterior_is_scikit_learns():
    kernel = 1.7 * kernels.Matern(LENGTHS, nu=2.5)
    theirs = GaussianProcessRegressor(kernel, alpha=1e-3, optimizer=None).fit(X, Y)
    ours = GaussianProcess.fit(X, Y, LENGTHS, 1.7, np.full(25, 1e-3))
    np.testing.assert_allclose(ours.predict(NEW), theirs.predict(NEW, return_std=True), atol=1e-9)


def test_the_likelihood_and_its_gradient_are_scikit_learns():
    kernel = kernels.Matern(LENGTHS, nu=2.5) * 1.7 + kernels.WhiteKernel(1e-2)
    theirs = GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(X, Y)
    value, gradient = theirs.log_marginal_likelihood(kernel.theta, eval_gradient=True)
    ours = gaussian_process.log_likelihood(X, Y, AXES, Hyperparameters(LENGTHS, 1.7, 1e-2))
    np.testing.assert_allclose(np.append(*ours), np.append(value, gradient), rtol=1e-8)
    # A length that two columns share has the sum of their slopes.
    each, shared = (
        gaussian_process.log_likelihood(X, Y, np.array(groups), Hyperparameters(own, 1.7, 1e-2))[1]
        for groups, own in [(AXES, LENGTHS[[0, 1, 1]]), ([0, 1, 1], LENGTHS[:2])]
    )
    np.testing.assert_allclose(shared, [each[0], each[1] + each[2], *each[3:]])


def test_tuning_finds_the_axis_that_matters_and_the_noise():
    x = np.random.default_rng(1).random((120, 3))
    y = np.sin(8 * x[:, 0]) + 0.1 * np.random.default_rng(2).normal(size=120)
    logs = gaussian_process.prior(3)[0]
    for _ in range(3):
        logs = gaussian_process.tuned(x, y, AXES, logs)
    lengths, _, noise = Hyperparameters.from_logs(logs)
    assert lengths[0] < lengths[1:].min() / 5
    assert noise**0.5 == pytest.approx(0.1, rel=0.25)


@pytest.mark.parametrize("z", [-1e3, -40, -5, -0.5, 0, 2, 30])
def test_log_improvement_matches_quadrature(z):
    # The integrand is taken relative to the density at min(z, 0), so that it does not underflow.
    offset, scale = stats.norm.logpdf(min(z, 0)), 1 / max(-z, 1)
    end = max(z, 0) + 40 * scale
    integral, _ = integrate.quad(lambda t: t * np.exp(stats.norm.logpdf(z - t) - offset), 0, end)
    assert acquisition.log_improvement(np.array(z)) == pytest.approx(offset + np.log(integral))


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=30))
def test_warping_keeps_the_order_and_leaves_no_outlier(values):
    warped = acquisition.warped(np.sort(values))
    assert (np.diff(warped) >= 0).all()
    assert abs(warped).max() <= 2 * len(values) ** 0.5


def test_warping_does_not_depend_on_the_units_or_on_how_bad_the_worst_is():
    np.testing.assert_allclose(acquisition.warped(1e-9 * Y + 3e-9), acquisition.warped(Y))
    bad, worse = (acquisition.warped(np.append(Y, top)) for top in (1e3, 1e30))
    np.testing.assert_array_equal(bad, worse)


@pytest.mark.parametrize(
    ("x", "outputs"),
    [
        (np.repeat(X[:5], 5, axis=0), Y[:, None]),
        (np.repeat(X[:1], 25, axis=0), Y[:, None]),
        (X, np.full((25, 2), 7.0)),
        (X, np.zeros((25, 2))),
        (X, np.where(X[:, :2] > 0.4, 1e30, X[:, 1:] - 0.5)),
        (X, np.where(X[:, :2] > 0.8, -1e308, 1e308)),
        (X, np.where(X[:, :1] > X[:, 0].min(), np.inf, X[:, :2])),
        (X, RNG.normal(size=(25, 12))),
    ],
    ids=[
        "repeats",
        "one point",
        "constant",
        "zero",
        "1e30",
        "1e308",
        "one valid",
        "11 constraints",
    ],
)
def test_awkward_data_give_finite_scores(x, outputs):
    scores = fitted(outputs, x).given_pending(np.vstack([x[:2], NEW[:1], NEW[:1]])).scores(NEW)
    assert np.isfinite(scores).all()


def test_a_pending_point_loses_its_appeal():
    model = fitted(Y[:, None])
    best = NEW[[model.scores(NEW).argmax()]]
    assert model.given_pending(best).scores(best) < model.scores(best) - 3


@pytest.mark.parametrize("fails", [False, True])
def test_the_best_score_is_not_where_calls_fail_or_break_a_constraint(fails):
    outputs = np.stack([-X[:, 0], X[:, 0] - 0.5], axis=1)
    outputs = np.where(X[:, :1] > 0.5, np.inf, outputs[:, :1]) if fails else outputs
    line = np.linspace([0, 0.5, 0.5], [1, 0.5, 0.5], 101)
    assert 0.35 < line[fitted(outputs).scores(line).argmax(), 0] < 0.6
