"""Integers beside reals: COCO's bbob-mixint, by the protocol of `benchmarks.bbob`.

Four fifths of the coordinates are integers, with 2, 4, 8 or 16 values. All methods get the bounds
and a start that is uniform in them. Those that take a first σ get a fifth of each range, counting
an integer's from half under its least value to half over its greatest.
"""

import contextlib
import itertools
import tempfile
import warnings

import cma
import cmaes
import cocoex
import jax
import numpy as np
import scipy.optimize

from benchmarks import bbob, harness


class Problem(bbob.Problem):
    def __init__(self, function, size, instance, budget):
        self._suite = cocoex.Suite("bbob-mixint", f"instances: {instance}", f"dimensions: {size}")
        coco = self._suite.get_problem_by_function_dimension_instance(function, size, instance)
        # COCO tells the optimum only by writing it to a file.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            coco._best_parameter("print")
            super().__init__(coco, coco(np.loadtxt("._bbob_problem_best_parameter.txt")), budget)
        self.lower, self.upper = coco.lower_bounds.copy(), coco.upper_bounds.copy()
        self.bounds = scipy.optimize.Bounds(self.lower, self.upper)
        self.is_integer = np.arange(size) < coco.number_of_integer_variables
        self.stds = (self.upper - self.lower + self.is_integer) / 5


def ours(problem, x0, seed, **options):
    own = {"bounds": problem.bounds, "integrality": problem.is_integer, "sigma": problem.stds}
    bbob.ours(problem, x0, seed, **own | options)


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
    "without the model": lambda *inputs: ours(*inputs, surrogate=False),
    "pycma IPOP": pycma,
    "CMA with margin": with_margin,
    "SciPy DE": differential_evolution,
}


def first_met(method, size, seed, function, instance, budget):
    rng = np.random.default_rng([seed, size, function, instance])
    problem = Problem(function, size, instance, budget)
    lower, upper = problem.lower, problem.upper
    x0 = rng.uniform(lower, upper + problem.is_integer)
    with contextlib.suppress(bbob.Finished):
        x0 = np.where(problem.is_integer, np.floor(x0), x0)
        METHODS[method](problem, x0, int(rng.integers(2**30)))
    return problem.first_met


def main() -> None:
    parser = harness.parser(__doc__, reuse=True)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--dimensions", nargs="+", type=int, default=[5, 10, 20])
    parser.add_argument("--instances", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    options = parser.parse_args()
    if options.quick:
        options.dimensions, options.instances, options.seeds = [5], [1], [0]
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    harness.print_setup("cma", "cmaes", "scipy", "coco-experiment")
    rows, trials = [], (options.seeds, options.instances)
    for size, method in itertools.product(options.dimensions, options.methods):
        _, each = bbob.curves(method, size, *trials, options, "mixint", first_met)
        rows.append([str(size), method, *bbob.cells(each)])
    print("The mean over the seeds, and their range. Then the area on each group.")
    harness.print_table(["d", "method", "reached", "area", *bbob.GROUPS], rows)


if __name__ == "__main__":
    main()
