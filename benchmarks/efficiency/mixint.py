"""Integers beside reals: COCO's bbob-mixint, by the protocol of `bbob`.

Four fifths of the coordinates are integers, with 2, 4, 8 or 16 values. All methods get the bounds
and a start that is uniform in them. Those that take a first σ get a fifth of each range, counting
an integer's from half under its least value to half over its greatest.
"""

import itertools
import warnings

import cma
import cmaes
import jax
import numpy as np
import scipy.optimize

from benchmarks import harness, tables
from benchmarks.efficiency import bbob
from benchmarks.problems import bbob as problems


def ours(problem, x0, seed):
    own = {"bounds": problem.bounds, "integrality": problem.is_integer, "sigma": problem.stds}
    bbob.ours(problem, x0, seed, **own)


def pycma(problem, x0, seed):
    options = {
        "integer_variables": np.flatnonzero(problem.is_integer).tolist(),
        "bounds": [problem.lower.tolist(), problem.upper.tolist()],
        "CMA_stds": problem.stds,
        "seed": seed + 1,
        "verbose": -9,
        "verb_log": 0,
    }
    cma.fmin2(problem, x0, 1.0, options, restarts=9)


def with_margin(problem, x0, seed):
    """It has no restarts of its own, so this doubles its samples as pycma does."""
    bounds, cov = np.stack([problem.lower, problem.upper], axis=1), np.diag(problem.stds**2)
    for round in itertools.count():
        size = (4 + int(3 * np.log(len(x0)))) << min(round, 9)
        search = cmaes.CMAwM(
            x0.copy(),
            1.0,
            bounds,
            1.0 * problem.is_integer,
            seed=seed + round,
            population_size=size,
            cov=cov.copy(),
        )
        while not search.should_stop():
            asked = [search.ask() for _ in range(size)]
            search.tell([(raw, problem(x)) for x, raw in asked])


def differential_evolution(problem, x0, seed):
    """It ends when all its members tie, and then starts again."""
    options = {"integrality": problem.is_integer, "tol": 0, "polish": False}
    for round in itertools.count():
        scipy.optimize.differential_evolution(
            problem, problem.bounds, x0=x0, rng=seed + round, **options
        )


METHODS = {
    "gfoi-jax": ours,
    "pycma IPOP": pycma,
    "CMA with margin": with_margin,
    "SciPy DE": differential_evolution,
}


def first_met(method, *case):
    return problems.first_met(METHODS[method], *problems.mixed_case(*case))


def cell(method, size, options):
    """The area, and in brackets the share of targets reached."""
    _, each = bbob.curves(
        method, size, options.seeds, options.instances, options, "mixint", first_met
    )
    return f"{each.mean():.3f} ({each[..., -1].mean():.3f})"


def main() -> None:
    parser = harness.parser(__doc__, METHODS, jobs=True)
    parser.add_argument("--dimensions", nargs="+", type=int, default=[5, 10, 20])
    parser.add_argument("--instances", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    report = harness.Report("mixint", parser, "cma", "cmaes", "scipy", "coco-experiment")
    options = report.options
    if options.quick:
        options.dimensions, options.instances, options.seeds = [5], [1], [0]
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    rows = (
        [
            str(size),
            *(cell(m, size, options) if m in options.methods else None for m in METHODS),
            tables.Ratio(1, 2, ".2f", is_timed=False),
        ]
        for size in options.dimensions
    )
    report.table("areas", ["d", *METHODS, "Our area over pycma's"], rows)


if __name__ == "__main__":
    main()
