import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from benchmarks.applications.classifier import imbalanced
from gfoi_jax.sklearn import AUCClassifier

COVARIANCE = np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]])
GAP = np.array([1.0, 0.2, -0.5])


def normal_classes(size, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.random(size) < 0.3
    return rng.multivariate_normal(np.zeros(3), COVARIANCE, size) + np.outer(y, GAP), y


def true_auc(weights):
    return ndtr(weights @ GAP / np.sqrt(2 * weights @ COVARIANCE @ weights))


def model(**options):
    return AUCClassifier(**{"num_steps": 100, "random_state": 0} | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_passes_the_checks_of_scikit_learn():
    outcomes = check_estimator(model(num_steps=4), on_fail=None)
    assert [o for o in outcomes if o["status"] == "failed"] == []


def test_nears_the_best_auc_of_normal_classes_in_any_units():
    X, y = normal_classes(1_400)
    units = np.array([1e-9, 1, 1e12])
    plain, scaled = model().fit(X, y), model().fit((X + 1_000) * units, y)
    best = true_auc(np.linalg.solve(COVARIANCE, GAP))
    assert true_auc(plain.coef_[0]) > best - 0.003
    np.testing.assert_allclose(scaled.coef_ * units, plain.coef_, atol=0.02)


def test_wild_rows_mislead_logistic_regression_but_not_it():
    X, y = imbalanced(1_000, 3, wild_share=0)
    wild = np.concatenate([X, 1e4 * X[y][:5], [[1e300, 0, 0]]]), np.r_[y, [False] * 6]
    rival = make_pipeline(StandardScaler(), LogisticRegression()).fit(wild[0][:-1], wild[1][:-1])
    ours, clean, theirs = (
        roc_auc_score(y, fitted.decision_function(X))
        for fitted in (model().fit(*wild), LogisticRegression().fit(X, y), rival)
    )
    assert ours > clean - 0.005
    assert ours > theirs + 0.02


def test_weights_decide_which_rows_are_ranked():
    X, y = normal_classes(1_000)
    weights = np.tile([1, 1e-3], 500)
    fitted = model().fit(X, np.where(weights == 1, y, X[:, 2] > 0), weights)
    assert true_auc(fitted.coef_[0]) > true_auc(np.linalg.solve(COVARIANCE, GAP)) - 0.01


def test_the_threshold_has_the_best_training_accuracy():
    X, y = normal_classes(200)
    fitted = model().fit(X, y)
    scores = fitted.decision_function(X)
    assert fitted.score(X, y) == max(np.mean((scores > cut) == y) for cut in scores)


@pytest.mark.slow
def test_single_constant_and_collinear_columns():
    X, y = normal_classes(300)
    x, alone = X[:, :1], roc_auc_score(y, X[:, 0])
    for table in (x, -x, np.c_[x, np.full(300, 7.0), -3 * x]):
        fitted = model().fit(table, y)
        assert roc_auc_score(y, fitted.decision_function(table)) == pytest.approx(alone)
    assert fitted.coef_[0, 1] == 0
    assert not model().fit(np.ones((300, 3)), y).predict(X).any()


@pytest.mark.slow
def test_a_frame_in_a_grid_search_compiles_once_and_pickles(caplog):
    X, y = normal_classes(301)
    frame, labels = pd.DataFrame(X, columns=list("abc")), np.where(y, "yes", "no")
    model().fit(X[:50], y[:50])
    grid = {"aucclassifier__alpha": [0, 1]}
    search = GridSearchCV(make_pipeline(model()), grid, scoring="roc_auc", cv=3)
    with jax.log_compiles():
        search.fit(frame, labels)
    assert "Compiling" not in caplog.text
    assert search.best_score_ > 0.75
    assert search.best_estimator_[0].feature_names_in_.tolist() == list("abc")
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(search)).predict(frame), search.predict(frame)
    )


def test_random_state_fixes_the_result():
    first, again, other = (model(random_state=s).fit(*normal_classes(99)).coef_ for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("X", "y", "weights", "message"),
    [
        ([[np.nan], [1], [2]], [0, 1, 1], None, "NaN"),
        ([[0], [1], [2]], [1, 1, 1], None, "only one class"),
        ([[0], [1], [2]], [0, 1, 1], [0, 1, 1], "only one class"),
        ([[0], [1], [2]], [0, 1, 2], None, "Only binary classification"),
        ([[0], [1], [2]], [0, 1, 1], [1, -1, 1], "negative"),
    ],
)
def test_bad_data_is_refused(X, y, weights, message):
    with pytest.raises(ValueError, match=message):
        model().fit(X, y, weights)
