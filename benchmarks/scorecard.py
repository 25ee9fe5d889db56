"""Is the default of `minimize` better or worse than it was? Run this before changing a default.

Each suite is a list of small seeded runs on Python objectives. A run's *score* is the share of its
targets that it has met, averaged over log-spaced budgets, so higher is better. The baseline holds
the same runs, and the interval is a bootstrap's, at 99%, for the mean of the paired differences. A
suite with *no model* has `surrogate=False`, which is what a compiled objective gets.

On BBOB's suites and in a box, the problem ends the run. Elsewhere `minimize` stops by its own
rules, so the table also counts its successes, the false ones, and the geometric mean of its
evaluations. The exit status is 1 if a suite is worse, or has more false successes.

BBOB's instances, the seeds and the fitted models are not those that the manual holds out or
reports. Moré and Wild's problems and the constrained ones are the same, with other units or starts.
The noisy suite is the tuning half of `benchmarks.noise.regret`, at d ≤ 6.
"""

import argparse
import functools
import itertools
import json
import os
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
from tqdm.auto import tqdm

import gfoi_jax as gfoi
from benchmarks import harness, tables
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

# With a dozen suites, a wider interval than usual keeps chance from calling one of them worse.
CONFIDENCE = 0.99
# The targets outside BBOB, as shares of the gap to the minimum.
GAPS = np.logspace(-1, -7, 13)
FIRST_SEED = 1_000
SMOOTH = (1, 2, 5, 6, 8, 9, 10, 11, 12, 13, 14)
ROUGH = (3, 4, 7, *range(15, 25))
BOXED = [name for name in many_minima.FUNCTIONS if name not in many_minima.HELD_OUT]
CONSTRAINED = constrained.PROBLEMS | constrained.WITH_EQUALITIES | constrained.WITH_INTEGERS


class Outcome(NamedTuple):
    """`success` and `false` are None if the run is not meant to stop by itself."""

    score: float
    evaluations: int
    success: bool | None = None
    false: bool | None = None


def area(gaps, size, budget):
    """The score of a run, from the relative gap to the minimum at each of its evaluations."""
    best = np.fmin.accumulate(gaps)
    budgets = np.geomspace(size + 1, budget, 60).round().astype(int)
    return np.mean(best[np.minimum(budgets, len(best)) - 1, None] <= GAPS)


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


def sides(problem, x):
    """The values of the inequalities, and of the equalities."""
    return [np.ravel(f(x) if f else []) for f in (problem.constraints, problem.equalities)]


def is_feasible(problem, x):
    below, equal = sides(problem, x)
    return np.all(below <= 0) and np.all(np.abs(equal) <= 1e-6)


def is_improvable(problem, x):
    """Whether SLSQP gains a relative 1e-4 by moving the reals up to 1% of their ranges."""
    is_real = ~np.broadcast_to(problem.integrality or False, x.shape)
    reach = is_real * np.subtract(problem.upper, problem.lower) / 100
    found = scipy.optimize.minimize(
        problem.fun,
        x,
        method="SLSQP",
        bounds=np.clip([x - reach, x + reach], problem.lower, problem.upper).T,
        constraints=[
            {"type": "ineq", "fun": lambda x: -sides(problem, x)[0] - 1e-8},
            {"type": "eq", "fun": lambda x: sides(problem, x)[1]},
        ],
        tol=1e-10,
    )
    return is_feasible(problem, found.x) and problem.fun(x) - found.fun > 1e-4 * abs(found.fun)


def with_constraints(name, seed, **options):
    problem, gaps = CONSTRAINED[name], []
    size, budget = len(problem.lower), 1_000 * len(problem.lower)

    def fun(x):
        value = problem.fun(x)
        gap = (value - problem.optimum) / abs(problem.optimum)
        # The last target is then a relative 1e-6, which the published optima's digits allow.
        gaps.append(gap / 10 if is_feasible(problem, x) else np.inf)
        return value

    x0, domain = constrained.start(problem, seed), constrained.domain(problem)
    result = until_it_stops(fun, x0, budget, key=seed, **domain, **options)
    success = bool(result and result.success)
    is_false = success and (not is_feasible(problem, result.x) or is_improvable(problem, result.x))
    return Outcome(area(gaps, size, budget), len(gaps), success, is_false)


def with_noise(evals_per_coordinate, *case):
    """The score is the share of the targets that the true regret of the answer meets."""
    regret, success, _ = noisy.outcome(harness.OURS, evals_per_coordinate, *case)
    budget = evals_per_coordinate * noisy.Case(*case).size
    return Outcome(np.mean(regret <= GAPS), budget, success, success and regret > MAX_LEFT)


def grid(*axes):
    return list(itertools.product(*axes))


def seeds(count):
    return range(FIRST_SEED, FIRST_SEED + count)


def no_model(run):
    return functools.partial(run, surrogate=False)


SMOOTH_CASES = grid([5], SMOOTH, range(6, 9)) + grid([10], SMOOTH, [6, 7])
VALLEYS = grid(["rotated"], [4, 8], seeds(10))
# Each suite has a function, and the arguments of its runs.
SUITES = {
    "smooth": (on_bbob, SMOOTH_CASES),
    "smooth-no-model": (no_model(on_bbob), SMOOTH_CASES),
    "rough": (on_bbob, grid([5], ROUGH, range(6, 10))),
    "rough-no-model": (no_model(on_bbob), grid([5], ROUGH, range(6, 10))),
    "units": (on_more_wild, grid(range(53), seeds(1))),
    "fits": (on_a_fit, grid(fits.TUNING, seeds(5))),
    "fits-no-model": (no_model(on_a_fit), grid(fits.TUNING, seeds(5))),
    "kinked": (on_a_valley, VALLEYS),
    "kinked-no-model": (no_model(on_a_valley), VALLEYS + grid(["factor"], [15], seeds(3))),
    "constrained": (with_constraints, grid(CONSTRAINED, seeds(2))),
    "constrained-no-model": (no_model(with_constraints), grid(CONSTRAINED, seeds(1))),
    "integer": (on_mixint, grid([5], range(1, 25), [6, 7])),
    "boxed": (
        in_a_box,
        grid(BOXED, seeds(2)),
    ),
    "small-budget": (on_a_small_budget, grid([3], range(1, 25), [6])),
    "objectives": (with_two_objectives, grid([5], range(1, 56, 2), [6])),
    "noisy": (
        with_noise,
        [(300, *case) for size in noisy.SIZES[:3] for case in noisy.cases(size, False)],
    ),
}


def measure(task):
    """A run's outcome as plain numbers, and its seconds."""
    suite, case = task
    start = time.perf_counter()
    score, evaluations, *flags = SUITES[suite][0](*case)
    flags = [None if flag is None else bool(flag) for flag in flags]
    return Outcome(round(float(score), 5), evaluations, *flags), time.perf_counter() - start


def interval(differences):
    """A bootstrap's interval for their mean."""
    means = np.random.default_rng(0).choice(differences, (10_000, len(differences))).mean(axis=1)
    return np.quantile(means, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])


def compare(old, new):
    """The cells for two lists of the same runs, and whether the new ones do harm."""
    old, new = (Outcome(*map(np.array, zip(*runs, strict=True))) for runs in (old, new))
    differences = new.score - old.score
    low, high = interval(differences)
    verdict = "better" if low > 0 else "worse" if high < 0 else "same"
    cells = [
        f"{old.score.mean():.3f} → {new.score.mean():.3f}",
        f"{differences.mean():+.3f} ({low:+.3f} to {high:+.3f})",
        verdict,
    ]
    if new.success[0] is None:
        return [*cells, "", "", ""], verdict == "worse"
    cells += [
        f"{old.success.sum()} → {new.success.sum()}",
        f"{old.false.sum()} → {new.false.sum()}",
        " → ".join(f"{np.exp(np.log(runs.evaluations).mean()):,.0f}" for runs in (old, new)),
    ]
    return cells, verdict == "worse" or new.false.sum() > old.false.sum()


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--baseline", type=Path, default=tables.RESULTS / "scorecard.json")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--save", action="store_true", help="make these runs the baseline")
    mode.add_argument("--quick", action="store_true", help="a run a suite: only check that it runs")
    options = parser.parse_args()
    baseline = json.loads(options.baseline.read_text("utf-8")) if options.baseline.exists() else {}
    for suite in () if options.save else options.suites:
        if not set(map(label, SUITES[suite][1])) <= set(baseline.get(suite, {}).get("runs", ())):
            parser.error(f"{options.baseline} lacks runs of {suite}. Make them with --save.")
    return options, baseline


def label(case):
    return " ".join(map(str, case))


def main() -> None:
    options, baseline = parse()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    setup = harness.setup("numpy", "scipy")
    sources = {baseline[suite]["source"] for suite in options.suites if suite in baseline}
    print(*setup.values(), f"Baseline: {', '.join(sorted(sources)) or 'none'}\n", sep="\n")

    cases = {suite: SUITES[suite][1][: 1 if options.quick else None] for suite in options.suites}
    tasks = [(suite, case) for suite, own in cases.items() for case in own]
    results = iter(
        tqdm(harness.mapped(measure, tasks, options.jobs), total=len(tasks), disable=None)
    )
    rows, harmed, remarks = [], [], []
    for suite, own in cases.items():
        outcomes, seconds = zip(*itertools.islice(results, len(own)), strict=True)
        new = dict(zip(map(label, own), outcomes, strict=True))
        saved = baseline.get(suite, {}).get("runs", {})
        # A run that is being saved for the first time is compared with itself.
        old = {name: Outcome(*saved.get(name, run)) for name, run in new.items()}
        cells, is_harmed = compare(old.values(), new.values())
        rows.append([suite, str(len(own)), *cells, f"{sum(seconds):.0f}"])
        if is_harmed:
            harmed.append(suite)
        remarks += [f"A false success in {suite}: {name}" for name in new if new[name].false]
        if options.save:
            baseline[suite] = setup | {"fields": Outcome._fields, "runs": new}
            options.baseline.write_text(tables.to_json(baseline), "utf-8")
    header = ["Suite", "Runs", "Score", "Difference", "Verdict", "Successes", "False"]
    harness.print_table([*header, "Evaluations to stop", "Seconds"], rows)
    for remark in remarks:
        print(remark)
    if harmed and not (options.quick or options.save):
        sys.exit(f"Worse than the baseline: {', '.join(harmed)}.")


if __name__ == "__main__":
    main()
