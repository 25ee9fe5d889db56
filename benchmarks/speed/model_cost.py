"""What does the quadratic model cost, in ms an evaluation, beside that of lq-CMA-ES?

Each method runs with and without its model on BBOB's Rosenbrock function and rotated Rastrigin, and
the difference is the model's. The first keeps a model at work, and the second mostly defeats it.
"""

import collections
import functools
import itertools
import statistics

import numpy as np

from benchmarks import harness
from benchmarks.efficiency.bbob import METHODS
from benchmarks.problems import bbob

# Each method with its model, and without.
PAIRS = {
    "gfoi-jax": (functools.partial(METHODS["default"], surrogate=True), METHODS["no-model"]),
    "lq-CMA-ES": (METHODS["lq-CMA-ES"], METHODS["pycma IPOP"]),
}
FUNCTIONS = {"Rosenbrock": 8, "Rastrigin": 15}


def milliseconds(method, function, size, budget, seed):
    problem = bbob.Problem.of(function, size, 1, budget)
    seconds = harness.seconds(lambda: bbob.first_met(method, problem, np.zeros(size), seed))
    return 1e3 * seconds / problem.nfev


def row(options, size, repeats):
    # Long enough for both to reach a full quadratic.
    budget = 50 if options.quick else min(100 * size, 2_000)
    milliseconds(PAIRS["gfoi-jax"][0], 15, size, 20 * size, 0)  # A first call may take longer.
    times = collections.defaultdict(list)
    for function, seed, name in itertools.product(
        FUNCTIONS.values(), range(repeats), options.methods
    ):
        on, off = (milliseconds(method, function, size, budget, seed) for method in PAIRS[name])
        times[name, function].append(on - off)
    cells = {key: f"{statistics.median(own):.2f}" for key, own in times.items()}
    return [str(size), *map(cells.get, itertools.product(PAIRS, FUNCTIONS.values()))]


def main() -> None:
    report = harness.Report("model_cost", harness.parser(__doc__, PAIRS), "cma", "numpy")
    repeats = {5: 1} if report.options.quick else {5: 7, 10: 3, 20: 1, 40: 1}
    header = ["d", "Ours: Rosenbrock", "Rastrigin", "lq-CMA-ES: Rosenbrock", "Rastrigin"]
    report.table("milliseconds", header, (row(report.options, *item) for item in repeats.items()))


if __name__ == "__main__":
    main()
