"""Moré and Wild's 53 problems with no settings, as published and in other units.

Each run has 1,000·(d + 1) evaluations. It meets τ once f ≤ f* + τ·(f(x0) − f*). *Area* is the share
of (problem, τ) pairs met, for τ = 1e-1, 1e-3, 1e-5 and 1e-7, averaged over 60 log-spaced budgets
from d + 1 up. In other units, each coordinate that starts away from 0 is multiplied by a power of
ten from −12 to 12, and the loss by one from −30 to 30. The problems are optimagic's.

The figure is the data profile: that share at each budget. Results are kept
in the output folder, for `--reuse`.
"""

import dataclasses

import matplotlib.pyplot as plt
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


def budgets(evals_per_point):
    """In units of d + 1 evaluations."""
    return np.geomspace(1, evals_per_point, 60)


def scores(method, problem, seed, evals_per_point):
    """Whether success was reported, whether falsely, and whether each budget met each τ."""
    points = len(problem.start) + 1
    run = least_squares.run(method, problem, seed, evals_per_point * points)
    levels = problem.least + TOLERANCES * (problem.value(problem.start) - problem.least)
    evals = (points * budgets(evals_per_point)).round().astype(int)
    best = np.minimum.accumulate(run.values)[np.minimum(evals, len(run.values)) - 1]
    return run.success, least_squares.is_false(problem, run), *(best[:, None] <= levels).flat


def table(options, method, units, published, evals):
    """The `scores` of every seed and problem. SciPy's methods draw nothing, but the units do."""
    for seed in options.seeds:
        rng = np.random.default_rng(seed)
        for problem in published:
            own = seed if units == "other units" or method in ("gfoi-jax", "pycma") else 0
            problem = in_other_units(problem, rng) if units == "other units" else problem
            case = (method, units, own, problem.name, evals)
            yield harness.kept(options, "more_wild", case, scores, method, problem, own, evals)


def main() -> None:
    parser = harness.parser(__doc__, reuse=True)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    harness.print_setup("cma", "scipy", "optimagic")
    published, evals = problems(), EVALS_PER_POINT
    if options.quick:
        published, evals, options.seeds = published[:1], 20, [0]

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    rows = []
    for units, ax in zip(("as published", "other units"), axes, strict=True):
        for method in options.methods:
            runs = np.array([*table(options, method, units, published, evals)])
            met = runs[:, 2:].reshape(len(runs), -1, len(TOLERANCES))
            ax.semilogx(budgets(evals), met.mean(axis=(0, 2)), label=method)
            counts = [f"{column.sum()} of {len(runs)}" for column in runs.T[:2]]
            rows.append(
                [units, method, f"{met[:, -1, 2].mean():.3f}", f"{met.mean():.3f}", *counts]
            )
        ax.set(title=f"Moré and Wild, {units}", xlabel="evaluations over d + 1")
    axes[0].set_ylabel("share of (problem, τ) pairs met")
    axes[0].legend()
    figure.savefig(options.output / "more_wild.png", dpi=90)
    harness.print_table(["units", "method", "met 1e-5", "area", "successes", "false ones"], rows)


if __name__ == "__main__":
    main()
