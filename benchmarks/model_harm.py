"""Does the quadratic model cost evaluations on losses that are no quadratics?

Each loss is called in Python until it meets a target, by default and with `surrogate=False`. The
cost is the evaluations of all runs over the number that met it. The interval is a bootstrap's, at
90%. Sonar is left out: with 59 coordinates it gets no model by default.
"""

import functools

import jax
import numpy as np
import scipy.optimize
import scipy.stats

import gfoi_jax as gfoi
from benchmarks import constrained, datasets, harness, kinks, paper
from benchmarks.constrained_problems import PROBLEMS


@jax.jit
def for_each(risk, points):
    return jax.vmap(risk)(points)


def pima(seed):
    features, labels = datasets.load("Pima")
    return {
        "fun": functools.partial(for_each, gfoi.auc.objective(features, labels)),
        "x0": np.zeros(features.shape[1] - 1),
        "vectorized": True,
        "target": paper.TARGETS["Pima"],
        "max_evals": 128_000,
    }


def valley(problem, seed):
    fun, x0, args, _ = problem(seed)
    goal = 1e-6 * fun(x0, *args)
    return {"fun": fun, "x0": x0, "args": args, "target": goal, "max_evals": 5_000 * len(x0)}


def with_constraints(problem, seed):
    return {
        "fun": problem.fun,
        "x0": constrained.start(problem, seed),
        "bounds": scipy.optimize.Bounds(problem.lower, problem.upper),
        "constraints": problem.constraints,
        "target": constrained.goal(problem),
        "max_evals": 2_000 * len(problem.lower),
    }


# Each makes a call's arguments from a seed, and has its number of seeds.
CASES = {
    "Pima": (pima, 400),
    "L1 factor": (functools.partial(valley, kinks.on_a_factor), 20),
    "L1 rotated": (functools.partial(valley, kinks.rotated), 12),
    **{name: (functools.partial(with_constraints, p), 10) for name, p in PROBLEMS.items()},
}


def outcome(arguments, seed, surrogate):
    result = gfoi.minimize(**arguments, key=seed, surrogate=surrogate, jit=False, progress=False)
    return result.nfev, result.success and result.fun <= arguments["target"]


def cost(evals, met, axis=-1):
    return evals.sum(axis) / np.maximum(met.sum(axis), 1)


def ratio(*columns, axis=-1):
    return cost(*columns[:2], axis) / cost(*columns[2:], axis)


def main() -> None:
    parser = harness.parser(__doc__, reuse=True)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options, rows = parser.parse_args(), []
    jax.config.update("jax_enable_x64", True)
    harness.print_setup()
    for name in ["g24"] if options.quick else options.cases:
        case, num_seeds = CASES[name]
        runs = [
            [
                harness.kept(options, "model_harm", (name, s, on), outcome, case(s), s, on)
                for on in (None, False)
            ]
            for s in range(3 if options.quick else num_seeds)
        ]
        columns = tuple(np.reshape(runs, (-1, 4)).T)
        low, high = scipy.stats.bootstrap(
            columns, ratio, paired=True, confidence_level=0.9, method="percentile", rng=0
        ).confidence_interval
        cells = [f"{cost(e, m):,.0f} ({m.sum():.0f})" for e, m in (columns[:2], columns[2:])]
        interval = f"{ratio(*columns):.2f} ({low:.2f} to {high:.2f})"
        rows.append([name, str(len(runs)), *cells, interval])
    print("Evaluations for each target met, and the runs that met it.")
    harness.print_table(["loss", "runs", "default", "surrogate=False", "ratio"], rows)


if __name__ == "__main__":
    main()
