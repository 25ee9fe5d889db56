"""Problems for a budget of tens of evaluations: tables of training runs, models, and BBOB.

The tables come from the package `simple-hpo-bench`, by Shuhei Watanabe. It repackages HPOBench
(Eggensperger et al., 2021), HPOLib (Klein and Hutter, 2019) and NAS-Bench-201 (Dong and Yang,
2020). Every second problem of each kind is held out: no default was chosen by looking at it.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import cocoex
import hpo_benchmarks
import numpy as np
from sklearn import datasets, ensemble, kernel_approximation, linear_model, neural_network, svm
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler


class Range(NamedTuple):
    """A real setting, or an integer one if its ends are integers. A choice is a list instead."""

    low: float
    high: float
    log: bool = False

    @property
    def is_integer(self) -> bool:
        return isinstance(self.low, int)


class Task(NamedTuple):
    """`evaluate(settings)` gives a value. `least` is the least that it can give, or NaN."""

    space: dict[str, Range | list]
    evaluate: Callable[[dict], float]
    least: float = np.nan


TABLES = {
    name: kind
    for kind in (hpo_benchmarks.HPOBench, hpo_benchmarks.HPOLib, hpo_benchmarks.NASBench201)
    for name in kind.available_dataset_names
}


@functools.lru_cache(len(TABLES))
def _losses(name):
    """The recorded runs of every combination of settings, by the digits of their indices."""
    bench = TABLES[name](name)
    ((metric, direction),) = bench.directions.items()
    sign = 1 if direction == "minimize" else -1
    runs = {key: sign * np.array(row[metric], float) for key, row in bench._dataset.items()}
    return runs, min(values.min() for values in runs.values())


def table(name, seed):
    """A call draws one recorded run, as the package does. Ordered settings go by their index."""
    (runs, least), rng = _losses(name), np.random.default_rng(seed)
    space = {
        setting: list(range(len(each))) if isinstance(each[0], str) else Range(0, len(each) - 1)
        for setting, each in TABLES[name].search_space.items()
    }

    def evaluate(settings):
        return rng.choice(runs["".join(str(settings[setting]) for setting in space)])

    return Task(space, evaluate, least)


@functools.cache
def _split(name):
    """Standardised data: two thirds of at most 900 rows to fit, and one third to score."""
    if name == "friedman":
        x, y = datasets.make_friedman1(900, noise=0.5, random_state=0)
    else:
        x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    x = StandardScaler().fit_transform(x[:900])
    return train_test_split(x, y[:900], test_size=1 / 3, random_state=0)


def _squared_error(model, data):
    x, x_test, y, y_test = _split(data)
    return np.mean((model.fit(x, y).predict(x_test) - y_test) ** 2)


def _log_loss(model, data):
    x, x_test, y, y_test = _split(data)
    return log_loss(y_test, model.fit(x, y).predict_proba(x_test))


def _support_vectors(**settings):
    return _squared_error(svm.SVR(**settings, max_iter=2_000), "diabetes")


def _network(width, **settings):
    model = neural_network.MLPClassifier(
        [width], solver="sgd", max_iter=4, random_state=0, **settings
    )
    return _log_loss(model, "digits")


def _boosting(**settings):
    model = ensemble.GradientBoostingClassifier(**settings, max_features="sqrt", random_state=0)
    return _log_loss(model, "breast_cancer")


def _kernel_ridge(alpha, **settings):
    features = kernel_approximation.Nystroem(**settings, random_state=0)
    return _squared_error(make_pipeline(features, linear_model.Ridge(alpha)), "friedman")


MODELS = {
    "support vectors": (
        _support_vectors,
        {
            "C": Range(1e-2, 1e4, log=True),
            "gamma": Range(1e-4, 1e1, log=True),
            "epsilon": Range(1e-2, 1e2, log=True),
            "kernel": ["rbf", "sigmoid", "poly"],
        },
    ),
    "network": (
        _network,
        {
            "width": Range(8, 128, log=True),
            "batch_size": Range(32, 256, log=True),
            "learning_rate_init": Range(1e-4, 3.0, log=True),
            "momentum": Range(0.0, 0.99),
            "alpha": Range(1e-6, 1.0, log=True),
            "activation": ["relu", "tanh", "logistic"],
        },
    ),
    "boosting": (
        _boosting,
        {
            "n_estimators": Range(5, 30),
            "max_depth": Range(1, 8),
            "learning_rate": Range(1e-3, 1.0, log=True),
            "min_weight_fraction_leaf": Range(1e-4, 0.4, log=True),
            "subsample": Range(0.2, 1.0),
        },
    ),
    "kernel ridge": (
        _kernel_ridge,
        {
            "n_components": Range(10, 120, log=True),
            "gamma": Range(1e-4, 1e1, log=True),
            "alpha": Range(1e-8, 1e2, log=True),
            "kernel": ["rbf", "laplacian", "poly"],
        },
    ),
}


def model(name, seed):
    loss, space = MODELS[name]

    def evaluate(settings):
        with warnings.catch_warnings(action="ignore"):
            return float(loss(**settings))

    return Task(space, evaluate)


# Each of BBOB's 24 functions in one of the dimensions, so that each dimension has all five groups.
FUNCTIONS = {f"f{n} in {(2, 5, 10)[n % 3]}": (n, (2, 5, 10)[n % 3]) for n in range(1, 25)}


def function(name, seed):
    """Each seed has an instance of its own."""
    number, size = FUNCTIONS[name]
    bare = cocoex.BareProblem("bbob", number, size, seed + 1)
    space = {f"x{axis}": Range(-5.0, 5.0) for axis in range(size)}
    return Task(space, lambda x: bare([x[axis] for axis in space]), bare.best_value())


KINDS = {"Tables": (table, TABLES), "Models": (model, MODELS), "BBOB": (function, FUNCTIONS)}
NAMES = [name for _, names in KINDS.values() for name in names]
HELD_OUT = [name for _, names in KINDS.values() for name in list(names)[1::2]]


def task(name, seed):
    return next(make(name, seed) for make, names in KINDS.values() if name in names)
