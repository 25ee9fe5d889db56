"""How soon after a smooth problem is solved does the run stop, and is it right to?

Each run has a Python objective, no settings and no budget. Its *ratio* is all of its calls, over
those that first reached its answer to six digits of the value. Where the minimum is 0, the digits
are those of a millionth of the start's value. The calls for error bars count too.
"""

import warnings

import jax
import numpy as np

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems import constrained, fits, more_wild

SMOOTH = constrained.PROBLEMS | constrained.WITH_EQUALITIES
MODELS = fits.TUNING | fits.HELD_OUT
# A run that has not stopped after this many steps counts as no success.
MAX_STEPS = 3_000


def ratio(result):
    trials = result.trials
    is_feasible = (trials.constraints <= 0).all(1) & (np.abs(trials.equalities) <= 1e-6).all(1)
    size = max(abs(result.fun), 1e-6 * abs(trials.value[0]) * (not trials.constraints.size))
    return result.nfev / (1 + np.argmax(is_feasible & (trials.value <= result.fun + 1e-6 * size)))


def outcome(kind, name, seed, has_residuals):
    """The ratio, the calls, and whether it was a success, and a false one."""
    options = {"key": seed, "jit": False, "progress": False, "num_steps": MAX_STEPS}
    if kind == "constrained":
        problem = SMOOTH[name]
        x0, domain = constrained.start(problem, seed), constrained.domain(problem)
        result = gfoi.minimize(problem.fun, x0, **domain, **options)
        is_wrong = not constrained.is_feasible(problem, result.x)
        is_wrong = is_wrong or constrained.is_improvable(problem, result.x)
    else:
        problem = MODELS[name].problem(name, seed) if kind == "fit" else more_wild.problems()[name]
        with np.errstate(all="ignore"):
            if has_residuals:
                result = gfoi.least_squares(problem.residuals, problem.start, **options)
            else:
                result = gfoi.minimize(problem.value, problem.start, **options)
        is_wrong = problem.is_improvable(result.x)
    return ratio(result), result.nfev, result.success, result.success and is_wrong


def sets():
    published = [("published", index, 0) for index in range(len(more_wild.problems()))]
    curves = [("fit", name, seed) for name in MODELS for seed in range(5)]
    return {
        "Moré and Wild, from the sum": [(*case, False) for case in published],
        "Moré and Wild, from residuals": [(*case, True) for case in published],
        "Curve fits, from the sum": [(*case, False) for case in curves],
        "Curve fits, from residuals": [(*case, True) for case in curves],
        "Smooth constraints": [
            ("constrained", n, seed, False) for n in SMOOTH for seed in range(5)
        ],
    }


def rows(options):
    runs = {
        title: harness.each(options, "stopping", outcome, cases[: 1 if options.quick else None])
        for title, cases in sets().items()
    }
    return [row(*item) for item in (*runs.items(), ("All", np.concatenate([*runs.values()])))]


def row(title, runs):
    ratios, calls, successes, false = runs.T
    counts = (f"{column.sum():.0f}" for column in (successes, false))
    return [title, str(len(runs)), *counts, f"{np.median(calls):,.0f}", f"{np.median(ratios):.2f}"]


def main() -> None:
    report = harness.Report("stopping", harness.parser(__doc__, jobs=True), "scipy", "optimagic")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    header = ["Problems", "Runs", "Successes", "False", "Median calls", "Median ratio"]
    report.table("ratios", header, rows(report.options))


if __name__ == "__main__":
    main()
