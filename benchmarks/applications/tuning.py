"""Tune a scikit-learn model by cross-validation: we, Optuna's default sampler, and random search.

The model is gradient boosting, with two integers, two log scales and one plain real to choose. The
loss is the log loss of three-fold cross-validation. Each method gets the same ranges and the same
count. We start in the middle of the ranges, and the table has the least loss found so far.
"""

import functools

import numpy as np
import optuna
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.ensemble import GradientBoostingClassifier
from sklearn.model_selection import cross_val_score

import gfoi_jax as gfoi
from benchmarks import harness

RANGES = {
    "n_estimators": (5, 40),
    "max_depth": (1, 8),
    "learning_rate": (1e-3, 1.0),
    "min_weight_fraction_leaf": (1e-4, 0.4),
    "subsample": (0.2, 1.0),
}
INTEGERS, LOGS = ("n_estimators", "max_depth"), ("learning_rate", "min_weight_fraction_leaf")
DATA = {"breast cancer": load_breast_cancer, "wine": load_wine}


def loss(settings, data):
    model = GradientBoostingClassifier(**settings, max_features="sqrt", random_state=0)
    return -cross_val_score(model, *data, cv=3, scoring="neg_log_loss").mean()


def ours(fun, count, seed):
    lower, upper = ({name: ends[side] for name, ends in RANGES.items()} for side in (0, 1))
    x0 = {n: (a * b) ** 0.5 if n in LOGS else (a + b) / 2 for n, (a, b) in RANGES.items()}
    kinds = {"integrality": dict.fromkeys(INTEGERS, True), "log_scale": dict.fromkeys(LOGS, True)}
    gfoi.minimize(fun, x0, bounds=(lower, upper), **kinds, max_evals=count, key=seed, jit=False)


def with_optuna(sampler, fun, count, seed):
    def objective(trial):
        def suggest(name):
            method = trial.suggest_int if name in INTEGERS else trial.suggest_float
            return method(name, *RANGES[name], log=name in LOGS)

        return fun({name: suggest(name) for name in RANGES})

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    optuna.create_study(sampler=sampler(seed=seed)).optimize(objective, n_trials=count)


METHODS = {
    "gfoi-jax": ours,
    "Optuna's default, TPE": functools.partial(with_optuna, optuna.samplers.TPESampler),
    "Random search": functools.partial(with_optuna, optuna.samplers.RandomSampler),
}


def least_so_far(method, name, count, seed):
    data, values = DATA[name](return_X_y=True), []

    def fun(settings):
        values.append(loss(settings, data))
        return values[-1]

    METHODS[method](fun, count, seed)
    return np.minimum.accumulate(np.pad(values, (0, count - len(values)), "edge"))


def row(options, method, name, counts):
    cases = [(method, name, counts[-1], seed) for seed in options.seeds]
    runs = harness.each(options, "tuning", least_so_far, cases)
    return [method, *(harness.spread(runs[:, n - 1], ".3f") for n in counts)]


def main() -> None:
    parser = harness.parser(__doc__, METHODS, jobs=True)
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(5)))
    parser.add_argument("--data", choices=DATA, default="breast cancer")
    report = harness.Report("tuning", parser, "optuna", "scikit-learn")
    options, counts = report.options, [30, 60, 120]
    if options.quick:
        options.seeds, options.data, counts = [0], "wine", [12]
    print("The least, median and greatest over the seeds, after this many evaluations.")
    rows = (row(options, method, options.data, counts) for method in options.methods)
    report.table("losses", ["Method", *map(str, counts)], rows)


if __name__ == "__main__":
    main()
