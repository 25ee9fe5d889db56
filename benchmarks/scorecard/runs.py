"""Single seeded runs of `minimize` and `pareto` on Python objectives. Each gives an `Outcome`."""

import functools
import itertools

import numpy as np

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.noise import cases as noisy
from benchmarks.noise.regret import MAX_LEFT
from benchmarks.objectives import biobj
from benchmarks.problems import (
    bbob,
    constrained,
    fits,
    least_squares,
    many_minima,
    more_wild,
    valleys,
)
from benchmarks.scorecard.outcome import FIRST_SEED, GAPS, Outcome, area

CONSTRAINED = constrained.PROBLEMS | constrained.WITH_EQUALITIES | constrained.WITH_INTEGERS


def until_it_stops(fun, x0, budget, **options):
    """The result of a call with no budget, or None if it went on past `budget` evaluations."""
    calls = itertools.count(1)

    def counted(x):
        if next(calls) > budget:
            raise bbob.Finished
        return fun(x)

    try:
        return gfoi.minimize(counted, x0, jit=False, progress=False, **options)
    except bbob.Finished:
        return None


def on_coco(problem, x0, seed, **options):
    def method(problem, x0, seed):
        budget = 2 * problem.budget
        gfoi.minimize(problem, x0, key=seed, max_evals=budget, jit=False, progress=False, **options)

    met = bbob.first_met(method, problem, x0, seed)
    return Outcome(np.mean(met[:, None] <= bbob.budgets(len(x0), problem.budget)), problem.nfev)


def on_bbob(size, function, instance, **options):
    inputs = bbob.case(size, FIRST_SEED, function, instance, 600 * size)
    return on_coco(*inputs, sigma=bbob.SIGMA, **options)


def on_mixint(size, function, instance):
    problem, x0, seed = bbob.mixed_case(size, FIRST_SEED, function, instance, 300 * size)
    options = {"bounds": problem.bounds, "integrality": problem.is_integer, "sigma": problem.stds}
    return on_coco(problem, x0, seed, **options)


def in_a_box(name, seed):
    function, bounds, median, x0 = many_minima.case(name, seed)
    least = many_minima.least(name)
    problem = bbob.Problem(function, least, 300 * len(x0), 10 * GAPS * (median - least))
    return on_coco(problem, x0, seed, bounds=bounds)


def on_a_small_budget(size, function, instance):
    problem, x0, seed = bbob.case(size, FIRST_SEED, function, instance, 30 * size)
    return on_coco(problem, x0, seed, bounds=(-5, 5))


def with_two_objectives(size, function, instance):
    met = biobj.observed(biobj.ours, size, function, instance, budget := 200 * size)
    return Outcome(np.mean(met[:, None] <= bbob.budgets(size, budget)), budget)


def on_squares(problem, seed, scale, **options):
    """The gap to the minimum is measured in units of `scale`."""
    size, budget = len(problem.start), 1_000 * (len(problem.start) + 1)

    def method(fun, x0, seed, _):
        result = until_it_stops(fun, x0, budget, key=seed, **options)
        return (result.x, result.success) if result else (x0, False)

    run = least_squares.run(method, problem, seed)
    score = area((run.values - problem.least) / scale, size, budget)
    return Outcome(score, len(run.values), run.success, least_squares.is_false(problem, run))


def on_more_wild(index, seed):
    rng = np.random.default_rng([seed, index])
    problem = more_wild.in_other_units(more_wild.problems()[index], rng)
    return on_squares(problem, seed + index, problem.value(problem.start) - problem.least)


def on_a_fit(name, seed, **options):
    # A start can be many orders of magnitude worse than the fit, so the noise sets the scale.
    problem = fits.TUNING[name].problem(name, seed)
    return on_squares(problem, seed, 100 * problem.least, **options)


def on_a_valley(kind, size, seed, **options):
    make = (
        valleys.on_a_factor if kind == "factor" else functools.partial(valleys.rotated, size=size)
    )
    loss, x0, args, error = make(seed)
    values, budget = [], 3_000 * size

    def fun(x):
        values.append(loss(x, *args))
        return values[-1]

    result = until_it_stops(fun, x0, budget, key=seed, **options)
    success = bool(result and result.success)
    score = area(np.divide(values, loss(x0, *args)), size, budget)
    return Outcome(score, len(values), success, success and error(result.x) > 1e-4)


def with_constraints(name, seed, **options):
    problem, gaps = CONSTRAINED[name], []
    size, budget = len(problem.lower), 1_000 * len(problem.lower)

    def fun(x):
        value = problem.fun(x)
        gap = (value - problem.optimum) / abs(problem.optimum)
        # The last target is then a relative 1e-6, which the published optima's digits allow.
        gaps.append(gap / 10 if constrained.is_feasible(problem, x) else np.inf)
        return value

    x0, domain = constrained.start(problem, seed), constrained.domain(problem)
    result = until_it_stops(fun, x0, budget, key=seed, **domain, **options)
    success = bool(result and result.success)
    is_false = success and (
        not constrained.is_feasible(problem, result.x)
        or constrained.is_improvable(problem, result.x)
    )
    return Outcome(area(gaps, size, budget), len(gaps), success, is_false)


def with_noise(evals_per_coordinate, *case):
    """The score is the share of the targets that the true regret of the answer meets."""
    regret, success, _ = noisy.outcome(harness.OURS, evals_per_coordinate, *case)
    budget = evals_per_coordinate * noisy.Case(*case).size
    return Outcome(np.mean(regret <= GAPS), budget, success, success and regret > MAX_LEFT)
