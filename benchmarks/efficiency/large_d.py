"""Hundreds to thousands of coordinates: who solves valleys and bad scales in fewer evaluations?

A *valley* is a direction along no axis in which the loss curves 1e4 times less than across it. The
*ellipsoid* has curvatures from 1 to 1e6 along the axes. The start is 1 + 3 times each valley's
direction, and the first σ is 1. A run ends at a value of 1e-6, or after 500·d evaluations. All
compute in float64, a batch at a time. Times are of the first 10,000 evaluations on one valley.
"""

import functools
import itertools
import warnings

import cma
import jax
import numpy as np
from cma.restricted_gaussian_sampler import GaussVkDSampler

import gfoi_jax as gfoi
from benchmarks import harness

TARGET = 1e-6
PARTS = ["evaluations", "times"]
# The number of valleys, and the ratio of the greatest curvature along an axis to the least.
PROBLEMS = {"one valley": (1, 1), "four valleys": (4, 1), "ellipsoid": (0, 1e6), "both": (1, 1e4)}


def problem(name, size, seed):
    """The loss, of a point or a stack in NumPy or JAX, and the start."""
    count, condition = PROBLEMS[name]
    valleys = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, count)))[0]
    scales = np.geomspace(1, condition**0.5, size)

    def loss(x):
        y = x * scales
        if not count:
            return (y * y).sum(axis=-1)
        along = y @ valleys
        return (along**2).sum(axis=-1) + 1e4 * ((y - along @ valleys.T) ** 2).sum(axis=-1)

    return loss, 1 + 3 * valleys.sum(axis=1)


def ours(loss, x0, seed, budget):
    options = {"target": TARGET, "max_evals": budget, "jit": True, "progress": False}
    result = gfoi.minimize(loss, x0, key=seed, sigma=1.0, **options)
    return result.nfev, result.fun


def pycma(mode, loss, x0, seed, budget):
    """It runs on past its own rules for stopping."""
    options = mode() | {"seed": seed + 1, "verbose": -9, "verb_log": 0}
    search, least = cma.CMAEvolutionStrategy(x0, 1.0, options), np.inf
    while least > TARGET and search.countevals < budget:
        points = search.ask()
        search.tell(points, (values := loss(np.array(points))).tolist())
        least = min(least, values.min())
    return search.countevals, least


METHODS = {
    "gfoi-jax": ours,
    "pycma VkD": functools.partial(pycma, GaussVkDSampler.extend_cma_options),
    "pycma diagonal": functools.partial(pycma, lambda: {"CMA_diagonal": True}),
}


def count(options, method, name, size):
    """The median over the seeds."""
    budget, runs = (10 if options.quick else 500) * size, []
    for seed in options.seeds:
        case, inputs = (method, name, size, seed, budget), problem(name, size, seed)
        runs.append(harness.kept(options, "large_d", case, METHODS[method], *inputs, seed, budget))
    evaluations, least = np.median(runs, axis=0)
    return f"{evaluations:,.0f}" if least <= TARGET else "–"


def times(options, size):
    budget, inputs = 100 if options.quick else 10_000, problem("one valley", size, 0)
    calls = {m: functools.partial(METHODS[m], *inputs, 0, budget) for m in options.methods}
    timings = harness.race(calls, repeats=1 if options.quick else 2)
    return [f"{1e6 * timings[m].run / budget:.0f}" if m in timings else None for m in METHODS]


def main() -> None:
    parser = harness.parser(__doc__, METHODS, reuse=True)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--dimensions", nargs="+", type=int, default=[200, 201, 1_000, 10_000])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    report = harness.Report("large_d", parser, "cma")
    options = report.options
    if options.quick:
        options.dimensions, options.problems = [201], ["one valley"]
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if "evaluations" in options.parts:
        rows = (
            [f"{size:,}", name]
            + [count(options, m, name, size) if m in options.methods else None for m in METHODS]
            for size, name in itertools.product(options.dimensions, options.problems)
        )
        report.table("evaluations", ["d", "Problem", *METHODS], rows, keys=2)
    if "times" in options.parts:
        print("Microseconds an evaluation.")
        rows = ([f"{size:,}", *times(options, size)] for size in options.dimensions)
        report.table("times", ["d", *METHODS], rows)


if __name__ == "__main__":
    main()
