"""Moré and Wild's 53 problems with no settings, as published and in other units.

Each run has 1,000·(d + 1) evaluations. It meets τ once f ≤ f* + τ·(f(x0) − f*). *Area* is the share
of (problem, τ) pairs met, for τ = 1e-1, 1e-3, 1e-5 and 1e-7, averaged over 60 log-spaced budgets
from d + 1 up. In other units, each coordinate that starts away from 0 is multiplied by a power of
ten from −12 to 12, and the loss by one from −30 to 30. The problems are optimagic's.

The figure is the data profile: that share at each budget. Results are kept
in the output folder, for `--reuse`.
"""

import functools

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import harness
from benchmarks.problems import least_squares, more_wild
from benchmarks.trust.methods import METHODS

TOLERANCES = np.array([1e-1, 1e-3, 1e-5, 1e-7])
EVALS_PER_POINT = 1_000
UNITS = ("as published", "other units")


def budgets(evals_per_point):
    """In units of d + 1 evaluations."""
    return np.geomspace(1, evals_per_point, 60)


@functools.cache
def problems(units, seed):
    rng, published = np.random.default_rng(seed), more_wild.problems()
    return [p if units == "as published" else more_wild.in_other_units(p, rng) for p in published]


def scores(method, units, seed, index, evals_per_point):
    """Whether success was reported, whether falsely, and whether each budget met each τ."""
    problem = problems(units, seed)[index]
    points = len(problem.start) + 1
    run = least_squares.run(METHODS[method], problem, seed, evals_per_point * points)
    levels = problem.least + TOLERANCES * (problem.value(problem.start) - problem.least)
    evals = (points * budgets(evals_per_point)).round().astype(int)
    best = np.minimum.accumulate(run.values)[np.minimum(evals, len(run.values)) - 1]
    return run.success, least_squares.is_false(problem, run), *(best[:, None] <= levels).flat


def cells(options, method, units, ax):
    """The share met, the area, the successes and the false ones. It also draws the profile."""
    count, evals = (1, 20) if options.quick else (len(more_wild.problems()), EVALS_PER_POINT)
    # SciPy's methods draw nothing, so one seed's runs stand for all unless the units are drawn.
    is_random = units == "other units" or method in ("gfoi-jax", "pycma")
    seeds = options.seeds if is_random else [0]
    cases = [(method, units, seed, index, evals) for seed in seeds for index in range(count)]
    runs = harness.each(options, "more_wild", scores, cases)
    runs = runs.repeat(len(options.seeds) // len(seeds), axis=0)
    met = runs[:, 2:].reshape(len(runs), -1, len(TOLERANCES))
    ax.semilogx(budgets(evals), met.mean(axis=(0, 2)), label=method)
    ax.set(title=f"Moré and Wild, {units}", xlabel="evaluations over d + 1")
    return [f"{met[:, -1, 2].mean():.3f}", f"{met.mean():.3f}", *map(str, runs[:, :2].sum(axis=0))]


def main() -> None:
    parser = harness.parser(__doc__, METHODS, jobs=True)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    report = harness.Report("more_wild", parser, "cma", "scipy", "optimagic")
    options = report.options
    if options.quick:
        options.seeds = [0]
    num_runs = len(options.seeds) * (1 if options.quick else len(more_wild.problems()))
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    rest = ["Area", f"Successes of {num_runs}", "False"]
    rows = (
        [m, *cells(options, m, UNITS[0], axes[0]), *cells(options, m, UNITS[1], axes[1])]
        for m in options.methods
    )
    report.table("profile", ["Method", "As published: met", *rest, "Other units: met", *rest], rows)
    axes[0].set_ylabel("share of (problem, τ) pairs met")
    axes[0].legend()
    report.figure(figure, "more_wild")


if __name__ == "__main__":
    main()
