"""Moré and Wild's 53 problems with no settings, as published and in other units.

Each run has 1,000·(d + 1) evaluations. It meets τ once f ≤ f* + τ·(f(x0) − f*). *Area* is the share
of (problem, τ) pairs met, for τ = 1e-1, 1e-3, 1e-5 and 1e-7, averaged over 60 log-spaced budgets
from d + 1 up. In other units, each coordinate that starts away from 0 is multiplied by a power of
ten from −12 to 12, and the loss by one from −30 to 30. The problems are optimagic's.

Results are kept in the output folder, for `--reuse`.
"""

import dataclasses
import itertools

import numpy as np
import optimagic

from benchmarks import harness, least_squares
from benchmarks.least_squares import METHODS, Problem

TOLERANCES = np.array([1e-1, 1e-3, 1e-5, 1e-7])
EVALS_PER_POINT = 1_000


def problems():
    found = optimagic.get_benchmark_problems("more_wild").items()
    every = [
        Problem(name, p["noise_free_fun"], p["inputs"]["params"] * 1.0, p["solution"]["value"])
        for name, p in found
    ]
    return [problem for problem in every if len(problem.start) <= 12]


def in_other_units(problem, rng):
    units = np.where(problem.start == 0, 1, 10.0 ** rng.integers(-12, 13, len(problem.start)))
    return dataclasses.replace(problem, units=units, factor=10.0 ** rng.integers(-30, 31))


def scores(method, problem, seed, evals_per_point):
    """Whether τ = 1e-5 was met, the area, whether success was reported, and whether falsely."""
    points = len(problem.start) + 1
    run = least_squares.run(method, problem, seed, evals_per_point * points)
    levels = problem.least + TOLERANCES * (problem.value(problem.start) - problem.least)
    budgets = np.geomspace(points, evals_per_point * points, 60).round().astype(int)
    best = np.minimum.accumulate(run.values)[np.minimum(budgets, len(run.values)) - 1]
    met = best[:, None] <= levels
    return met[-1, 2], met.mean(), run.success, least_squares.is_false(problem, run)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--reuse", action="store_true", help="read results that are already there")
    options = parser.parse_args()
    harness.print_setup("cma", "scipy", "optimagic")
    published, evals = problems(), EVALS_PER_POINT
    if options.quick:
        published, evals, options.seeds = published[:1], 20, [0]
    (folder := options.output / "more_wild").mkdir(parents=True, exist_ok=True)

    rows = []
    for units, method in itertools.product(("as published", "other units"), options.methods):
        table = []
        for seed in options.seeds:
            rng, path = np.random.default_rng(seed), folder / f"{method}-{units}-{seed}-{evals}.npy"
            cases = [in_other_units(p, rng) if units == "other units" else p for p in published]
            if not (options.reuse and path.exists()):
                np.save(path, [scores(method, problem, seed, evals) for problem in cases])
            table.extend(np.load(path))
        met, area, successes, false = np.transpose(table)
        counts = [f"{column.sum():.0f} of {len(table)}" for column in (successes, false)]
        rows.append([units, method, f"{met.mean():.3f}", f"{area.mean():.3f}", *counts])
    harness.print_table(["units", "method", "met 1e-5", "area", "successes", "false ones"], rows)


if __name__ == "__main__":
    main()
