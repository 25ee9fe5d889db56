"""What does the quadratic model cost, in ms an evaluation, beside that of lq-CMA-ES?

Each method runs with and without its model on BBOB's Rosenbrock function and rotated Rastrigin, and
the difference is the model's. The first keeps a model at work, and the second mostly defeats it.
"""

import contextlib
import functools
import statistics

import numpy as np

from benchmarks import bbob, harness

PAIRS = {"ours": ("gfoi-jax", "without the model"), "lq-CMA-ES": ("lq-CMA-ES", "pycma IPOP")}
METHODS = bbob.METHODS | {"gfoi-jax": functools.partial(bbob.METHODS["gfoi-jax"], surrogate=True)}
FUNCTIONS = {"Rosenbrock": 8, "Rastrigin": 15}


def milliseconds(method, function, size, budget, seed):
    problem = bbob.Problem.of(function, size, 1, budget)

    def run():
        with contextlib.suppress(bbob.Finished):
            METHODS[method](problem, np.zeros(size), seed)

    return 1e3 * harness.seconds(run) / problem.nfev


def main() -> None:
    quick = harness.parser(__doc__).parse_args().quick
    harness.print_setup("cma", "numpy")
    rows = []
    for size, repeats in {5: 1}.items() if quick else {5: 7, 10: 3, 20: 1, 40: 1}.items():
        # Long enough for both to reach a full quadratic.
        budget = 50 if quick else min(100 * size, 2_000)
        milliseconds("gfoi-jax", 15, size, 20 * size, 0)  # It compiles.
        for name, function in FUNCTIONS.items():
            run = functools.partial(milliseconds, function=function, size=size, budget=budget)
            times = [
                [run(on, seed=seed) - run(off, seed=seed) for on, off in PAIRS.values()]
                for seed in range(repeats)
            ]
            ours, theirs = map(statistics.median, zip(*times, strict=True))
            rows.append([str(size), name, f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs:.2f}"])
    harness.print_table(["d", "loss", *PAIRS, "ratio"], rows)


if __name__ == "__main__":
    main()
