"""The methods of `small_budgets`. Each tunes a task, with some trials pending at every `ask`."""

import collections
import functools

import numpy as np
import optuna
from scipy.stats import loguniform

import gfoi_jax as gfoi
from benchmarks.problems.tuning import Range
from gfoi_jax.optuna import Sampler


def _run(ask, tell, task, count, num_pending):
    """The values of the trials, in the order of telling. The oldest trial is told first."""
    pending, values = collections.deque(), []
    while True:
        while len(pending) < num_pending and len(values) + len(pending) < count:
            if (asked := ask()) is None:
                break
            pending.append(asked)
        if not pending:
            return np.pad(values, (0, count - len(values)), "edge")
        trial, settings = pending.popleft()
        values.append(task.evaluate(settings))
        tell(trial, values[-1])


def minimizer(space, count, seed):
    """A `Minimizer` that starts at a random point, and a function from its points to settings."""
    rng = np.random.default_rng(seed)
    ranges = {name: own for name, own in space.items() if isinstance(own, Range)}
    choices = {name: own for name, own in space.items() if name not in ranges}
    x0 = {
        name: loguniform.rvs(low, high, random_state=rng) if log else rng.uniform(low, high)
        for name, (low, high, log) in ranges.items()
    }
    x0 = {name: round(x) if ranges[name].is_integer else x for name, x in x0.items()}
    options = {
        "bounds": tuple({name: own[side] for name, own in ranges.items()} for side in (0, 1)),
        "integrality": {name: own.is_integer for name, own in ranges.items()},
        "log_scale": {name: own.log for name, own in ranges.items()},
    }
    uniform = {name: np.full(len(own), 1 / len(own)) for name, own in choices.items()}
    if ranges and choices:
        family = gfoi.Product({"ranges": gfoi.AdaptiveGaussian(), "choices": gfoi.Categorical()})
        bounds = tuple({"ranges": side} for side in options.pop("bounds"))
        options = {name: {"ranges": option} for name, option in options.items()}
        options |= {"family": family, "bounds": bounds}
        x0 = {"ranges": x0, "choices": uniform}
    elif choices:
        x0, options = uniform, {"family": gfoi.Categorical(), "surrogate": True}

    def settings(x):
        x = x["ranges"] | x["choices"] if ranges and choices else x
        return {name: choices[name][x[name]] if name in choices else x[name].item() for name in x}

    return gfoi.Minimizer(x0, **options, max_evals=count, key=seed), settings


def ours(task, count, num_pending, seed):
    search, settings = minimizer(task.space, count, seed)

    def ask():
        trial = search.ask()
        return trial and (trial, settings(trial.x))

    return _run(ask, search.tell, task, count, num_pending)


def distributions(space):
    def distribution(own):
        if not isinstance(own, Range):
            return optuna.distributions.CategoricalDistribution(own)
        kinds = optuna.distributions.FloatDistribution, optuna.distributions.IntDistribution
        return kinds[own.is_integer](own.low, own.high, log=own.log)

    return {name: distribution(own) for name, own in space.items()}


def with_optuna(sampler, task, count, num_pending, seed):
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study, space = optuna.create_study(sampler=sampler(seed=seed)), distributions(task.space)

    def ask():
        trial = study.ask(space)
        return trial, trial.params

    return _run(ask, study.tell, task, count, num_pending)


OURS = {"Minimizer": ours, "Sampler": functools.partial(with_optuna, Sampler)}
PEERS = {
    "GPSampler": functools.partial(with_optuna, optuna.samplers.GPSampler),
    "TPE": functools.partial(with_optuna, optuna.samplers.TPESampler),
    "Random search": functools.partial(with_optuna, optuna.samplers.RandomSampler),
}
