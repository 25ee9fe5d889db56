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
from benchmarks import harness
from benchmarks.problems import constrained, datasets, valleys


@jax.jit
def for_each(risk, points):
    return jax.vmap(risk)(points)


def pima(seed):
    features, labels = datasets.load("Pima")
    return {
        "fun": functools.partial(for_each, gfoi.auc.objective(features, labels)),
        "x0": np.zeros(features.shape[1] - 1),
        "vectorized": True,
        "target": datasets.TARGETS["Pima"],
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
        **constrained.domain(problem),
        "target": constrained.goal(problem),
        "max_evals": 2_000 * len(problem.lower),
    }


# Each makes a call's arguments from a seed, and has its number of seeds.
LOSSES = {
    "Pima": (pima, 400),
    "L1 on a factor, d = 15": (functools.partial(valley, valleys.on_a_factor), 20),
    "L1, rotated, d = 30": (functools.partial(valley, valleys.rotated), 12),
    **{n: (functools.partial(with_constraints, p), 10) for n, p in constrained.PROBLEMS.items()},
}
# The manual gives these one row between them.
OTHERS = [name for name in constrained.PROBLEMS if name != "g01"]
HEADER = ["Loss", "Runs", "The default", "`surrogate=False`", "Ratio"]


def outcome(name, seed, surrogate):
    arguments = LOSSES[name][0](seed)
    result = gfoi.minimize(**arguments, key=seed, surrogate=surrogate, jit=False, progress=False)
    return result.nfev, result.success and result.fun <= arguments["target"]


def cost(evals, met, axis=-1):
    return evals.sum(axis) / np.maximum(met.sum(axis), 1)


def ratio(*columns, axis=-1):
    return cost(*columns[:2], axis) / cost(*columns[2:], axis)


def measure(name, options):
    """The evaluations of each run and whether it met its target, with the model and without."""
    seeds = range(3 if options.quick else LOSSES[name][1])
    cases = [(name, seed, surrogate) for seed in seeds for surrogate in (None, False)]
    return tuple(harness.each(options, "model_harm", outcome, cases).reshape(-1, 4).T)


def row(name, columns):
    low, high = scipy.stats.bootstrap(
        columns, ratio, paired=True, confidence_level=0.9, method="percentile", rng=0
    ).confidence_interval
    cells = [f"{cost(e, m):,.0f} ({m.sum():.0f})" for e, m in (columns[:2], columns[2:])]
    return [name, str(len(columns[0])), *cells, f"{ratio(*columns):.2f} ({low:.2f} to {high:.2f})"]


def summary(others):
    """The row that stands for all of `OTHERS`."""
    ratios, met = [ratio(*columns) for columns in others], np.array(others)[:, 1::2]
    return [
        "The eight other [problems with inequalities](#constraints)",
        f"{met.shape[2]} each",
        *("all met" if m.all() else f"{m.sum()} of {m.size} met" for m in met.swapaxes(0, 1)),
        f"{min(ratios):.2f} to {max(ratios):.2f}",
    ]


def main() -> None:
    parser = harness.parser(__doc__, jobs=True)
    parser.add_argument("--cases", nargs="+", choices=LOSSES, default=list(LOSSES))
    report = harness.Report("model_harm", parser)
    options = report.options
    jax.config.update("jax_enable_x64", True)
    names, others = ["g24"] if options.quick else options.cases, {}

    def rows():
        for name in names:
            if name in OTHERS:
                others[name] = measure(name, options)
            else:
                yield row(name, measure(name, options))
        if len(others) == len(OTHERS):
            yield summary(list(others.values()))

    report.table("evaluations", HEADER, rows())
    if others:
        harness.print_table(HEADER, [row(*item) for item in others.items()])


if __name__ == "__main__":
    main()
