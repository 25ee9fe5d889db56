"""The paper's experiment: minimise the AUC risk of a linear score on Pima and Sonar."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems import datasets
from gfoi_jax import plot

NUM_STEPS = {"Pima": 1_000, "Sonar": 4_000}
# The paper's 0.2/√(1 + n) is a variance by its formulas, and a standard deviation by its results.
SCHEDULES = {
    "γ as a variance": gfoi.power_schedule(0.2, 0.5),
    "γ as a std": gfoi.power_schedule(0.04, 1.0),
}
METHODS = [
    "0.2/√(1 + n) as a variance",
    "The same as a standard deviation",
    "The default of `minimize`",
    "Nelder-Mead, from random starts",
]
SHOWN = {"Pima": "γ as a variance", "Sonar": "γ as a std"}


class Outcome(NamedTuple):
    risks: np.ndarray
    nfev: int
    result: gfoi.Result | None = None

    @classmethod
    def of(cls, results):
        risks, nfev = np.transpose([(result.fun, result.nfev) for result in results])
        return cls(risks, int(nfev.mean()))


def ours(fun, size, num_runs, key, **options) -> Outcome:
    result = gfoi.minimize(
        fun, jnp.zeros(size), key=key, num_restarts=num_runs, record_mean=True, **options
    )
    return Outcome(result.restarts.fun, result.nfev // num_runs, result)


def to_target(fun, size, num_runs, key, **options) -> Outcome:
    """One run at a time, since a target stops all restarts as soon as one reaches it."""
    results = [
        gfoi.minimize(fun, jnp.zeros(size), key=key, **options)
        for key in jax.random.split(jax.random.key(key), num_runs)
    ]
    return Outcome.of(results)


def nelder_mead(fun, size, num_runs, key) -> Outcome:
    compiled = jax.jit(fun)
    results = [
        scipy.optimize.minimize(lambda x: float(compiled(x)), x0, method="Nelder-Mead")
        for x0 in np.random.default_rng(key).normal(size=(num_runs, size))
    ]
    return Outcome.of(results)


def draw(name, outcomes, folder) -> None:
    """The paper's three figures."""
    shown, title = outcomes[SHOWN[name]].result, f"{name}, {SHOWN[name]}"
    figures = {
        "means": plot.running_means(shown, coordinates=range(-5, 0) if name == "Sonar" else None),
        "range": plot.value_range(shown),
        "risks": plot.comparison({label: outcome.risks for label, outcome in outcomes.items()}),
    }
    for kind, ax in figures.items():
        ax.set_title(name if kind == "risks" else title)
        ax.figure.savefig(folder / f"{name.lower()}_{kind}.png", dpi=120)
        plt.close(ax.figure)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--key", type=int, default=0, help="the random seed")
    parser.add_argument("--full", action="store_true", help="give the default family no target")
    report = harness.Report("paper", parser, "scipy")
    options = report.options
    options.output.mkdir(parents=True, exist_ok=True)
    num_runs, rows = 2 if options.quick else 10, [[method] for method in METHODS]
    for name, num_steps in NUM_STEPS.items():
        features, labels = datasets.load(name)
        problem = gfoi.auc.objective(features, labels), features.shape[1] - 1, num_runs, options.key
        num_steps = 10 if options.quick else num_steps
        outcomes = {}
        for label, gamma in SCHEDULES.items():
            print(f"{name}, {label}", flush=True)
            outcomes[label] = ours(*problem, family=gfoi.Gaussian(gamma), num_steps=num_steps)
        print(f"{name}, the default family, then Nelder-Mead", flush=True)
        # A target keeps the demo short. `--full` lets the default family use the whole budget.
        budget, target = 128 * num_steps, datasets.TARGETS[name]
        if options.full:
            outcomes["default"] = ours(*problem, max_evals=num_runs * budget)
        else:
            outcomes[f"default, to {target}"] = to_target(*problem, max_evals=budget, target=target)
        outcomes["Nelder-Mead"] = nelder_mead(*problem)
        draw(name, outcomes, options.output)
        for row, outcome in zip(rows, outcomes.values(), strict=True):
            row += [harness.spread(outcome.risks, ".5f"), f"{outcome.nfev:,}"]
    print("\nThe least, median and greatest final risk, and the mean evaluations of a run.")
    report.table("risks", ["Method", "Pima", "Evaluations", "Sonar", "Evaluations"], rows)
    print(f"The figures are in {options.output}/")


if __name__ == "__main__":
    main()
