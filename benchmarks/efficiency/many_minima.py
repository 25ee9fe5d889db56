"""How soon is the global minimum found, among many local ones in a box? We and SciPy's methods.

A run has 1,000·d evaluations of a Python function. Its 31 targets lie from 1 to 1e-6 of the way
from the minimum to the median value in the box. It has *found* the minimum if it meets the last.
The *area* is the share of targets met, averaged over budgets from 10·d on, evenly on a log scale.
A peer that stops early starts again.
"""

import itertools

import numpy as np
from scipy import optimize

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems import bbob, many_minima

GAPS = np.logspace(0, -6, 31)


def ours(problem, x0, bounds, seed):
    # With twice the budget, it is the problem that ends the run.
    gfoi.minimize(problem, x0, bounds=bounds, max_evals=2 * problem.budget, key=seed, jit=False)


def dual_annealing(problem, x0, bounds, seed):
    for again in itertools.count():
        optimize.dual_annealing(problem, bounds, x0=None if again else x0, rng=[seed, again])


def differential_evolution(problem, x0, bounds, seed):
    for again in itertools.count():
        optimize.differential_evolution(
            problem, bounds, x0=None if again else x0, rng=[seed, again]
        )


def direct(problem, x0, bounds, seed):
    """It has no seed to start again with, so its tolerances are set not to stop it."""
    limits = {"maxfun": problem.budget, "maxiter": problem.budget, "vol_tol": 0, "len_tol": 0}
    optimize.direct(problem, bounds, **limits)


METHODS = {
    "gfoi-jax": ours,
    "dual_annealing": dual_annealing,
    "direct": direct,
    "differential_evolution": differential_evolution,
}


def scores(method, name, seed, evals_per_axis):
    """Whether a run found the minimum, and its area."""
    function, bounds, median, x0 = many_minima.case(name, seed)
    least, budget = many_minima.least(name), evals_per_axis * len(x0)
    problem = bbob.Problem(function, least, budget, GAPS * (median - least))
    met = bbob.first_met(lambda f, *_: METHODS[method](f, x0, bounds, seed), problem, x0, seed)
    return met[-1] < np.inf, (met[:, None] <= bbob.budgets(len(x0), budget)).mean()


def row(options, method):
    names = list(many_minima.FUNCTIONS)
    cases = itertools.product([method], names, range(options.num_seeds), [options.evals_per_axis])
    runs = harness.each(options, "many_minima", scores, list(cases)).reshape(len(names), -1, 2)
    is_held_out, cells = np.isin(names, many_minima.HELD_OUT), [method]
    for half in (runs[~is_held_out], runs[is_held_out]):
        found, areas = half.reshape(-1, 2).T
        cells += [f"{found.sum():.0f} of {len(found)}", f"{areas.mean():.3f}"]
    return cells


def main() -> None:
    parser = harness.parser(__doc__, METHODS, jobs=True)
    parser.add_argument("--num-seeds", type=int, default=10)
    parser.add_argument("--evals-per-axis", type=int, default=1_000)
    report = harness.Report("many_minima", parser, "scipy")
    options = report.options
    if options.quick:
        options.num_seeds, options.evals_per_axis = 1, 12
    header = ["Method", "Found", "Area", "Found, held out", "Area, held out"]
    report.table("found", header, (row(options, method) for method in options.methods))


if __name__ == "__main__":
    main()
