"""How soon does each method approach the reference hypervolumes of COCO's bbob-biobj?

All 55 functions, with 1,000·d evaluations in the box [−5, 5]^d, from its middle. COCO's observer
keeps every point that is not dominated, and notes the gap to its reference hypervolume. There are
26 targets for that gap, from 1 to 1e-5. *Reached* is the share met within the budget, and *area* is
that share averaged over 60 log-spaced budgets from 10·d up.

*Best of 2016* is COCO's own reference: for each function and target, the least expected number of
evaluations of the fifteen entries of that year, over ten instances. It is read from `cocopp`.
"""

import contextlib
import importlib.util
import io
import itertools
import pkgutil
import tarfile
import tempfile
from pathlib import Path

import cocoex
import numpy as np

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems import bbob

TARGETS = np.logspace(0, -5, 26)
BEST = "best of 2016"


def ours(fun, budget, seed):
    x0 = fun.initial_solution
    gfoi.pareto(fun, x0, max_evals=budget, bounds=(-5, 5), key=seed, jit=False)


def with_pymoo(name):
    def run(fun, budget, seed):
        from pymoo.core.problem import Problem
        from pymoo.optimize import minimize

        algorithm = pkgutil.resolve_name(f"pymoo.algorithms.moo.{name}")

        class Boxed(Problem):
            def _evaluate(self, x, out, *_, **__):
                out["F"] = np.array([fun(row) for row in x])

        first = np.random.default_rng(seed).uniform(-5, 5, (100, fun.dimension))
        first[0] = fun.initial_solution
        problem = Boxed(n_var=fun.dimension, n_obj=2, xl=-5, xu=5)
        minimize(problem, algorithm(sampling=first), ("n_eval", budget), seed=seed)

    return run


def como(num_kernels):
    """It is given the true nadir as its reference point, which no other method is told."""

    def run(fun, budget, seed):
        import comocma

        starts, options = [fun.initial_solution] * num_kernels, {"seed": seed + 1, "verbose": -9}
        kernels = comocma.get_cmas(starts, bbob.SIGMA, inopts=options | {"verb_log": 0})
        settings = {"archive": False, "verb_disp": 0, "verb_log": 0}
        method = comocma.Sofomore(kernels, list(fun.largest_fvalues_of_interest), settings)
        while fun.evaluations < budget and not method.stop():
            points = method.ask()
            method.tell(points, [list(fun(x)) for x in points])

    return run


METHODS = {
    harness.OURS: ours,
    "COMO-CMA-ES, 3 kernels": como(3),
    "COMO-CMA-ES, 10 kernels": como(10),
    "NSGA-II": with_pymoo("nsga2:NSGA2"),
    "SMS-EMOA": with_pymoo("sms:SMSEMOA"),
}


def read(lines):
    """From one of COCO's logs, the evaluation at which each target was first met."""
    counts, gaps = np.loadtxt(lines, comments="%", usecols=(0, 1), ndmin=2).T
    return np.where(gaps <= TARGETS[:, None] * (1 + 1e-9), counts, np.inf).min(axis=1)


def observed(method, size, function, instance, budget):
    cocoex.log_level("error")
    suite = cocoex.Suite("bbob-biobj", f"instances: {instance}", f"dimensions: {size}")
    fun = suite.get_problem_by_function_dimension_instance(function, size, instance)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        fun.observe_with(cocoex.Observer("bbob-biobj", "log_nondominated: none"))
        method(fun, budget, 100 * instance + function)
        fun.free()
        return read(next(Path().rglob("*_hyp.dat")))


def best_of_2016(size, function):
    # Importing cocopp would look for its archives on the web.
    folder = Path(importlib.util.find_spec("cocopp").origin).parent
    with tarfile.open(folder / "refalgs" / "best2016-bbob-biobj.tar.gz") as archive:
        name = f"best2016-bbob-biobj/bbob-bestalg_f{function:02}_d{size:02}.dat"
        return read(io.TextIOWrapper(archive.extractfile(name)))


def first_met(method, size, function, instance, budget):
    if method == BEST:
        return best_of_2016(size, function)
    return observed(METHODS[method], size, function, instance, budget)


def row(options, method):
    cells = [method]
    for size in (5, 10, 20):
        if size not in options.dimensions:
            cells.append(None)
            continue
        functions, budget = ([1], 20 * size) if options.quick else (range(1, 56), 1_000 * size)
        cases = itertools.product([method], [size], functions, options.instances, [budget])
        met = harness.each(options, "biobj", first_met, list(cases))
        shares = (met[..., None] <= bbob.budgets(size, budget)).mean(axis=(0, 1))
        cells.append(f"{shares.mean():.3f} ({shares[-1]:.3f})")
    return cells


def main() -> None:
    parser = harness.parser(__doc__, [*METHODS, BEST], jobs=True)
    parser.add_argument("--dimensions", nargs="+", type=int, default=[5, 10, 20])
    parser.add_argument("--instances", nargs="+", type=int, default=[1, 2])
    report = harness.Report("biobj", parser, "coco-experiment", "comocma", "pymoo")
    options = report.options
    if options.quick:
        options.dimensions = [5]
    header = ["Method", "d = 5", "d = 10", "d = 20"]
    report.table("areas", header, (row(options, method) for method in options.methods))


if __name__ == "__main__":
    main()
