"""Who solves more constrained problems on the same budget: we, pycma, or differential evolution?

A run solves a problem if, within 2,000·d candidates, it evaluates a feasible point whose value is
within a relative 1e-6 of the optimum. Starts are uniform in the bounds.
"""

import contextlib
import warnings

import cma
import jax
import numpy as np
import scipy.optimize

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.bbob import Finished
from benchmarks.constrained_problems import PROBLEMS


def goal(problem):
    return problem.optimum + 1e-6 * abs(problem.optimum)


def start(problem, seed):
    return np.random.default_rng(seed).uniform(problem.lower, problem.upper)


class Referee:
    """Counts a peer's candidates by its calls of the constraints, and ends its run."""

    def __init__(self, problem, budget):
        self.problem, self.budget, self.seen, self.solved_at = problem, budget, set(), np.inf

    def constraints(self, x):
        self.seen.add(x.tobytes())
        values = self.problem.constraints(x)
        if max(values) <= 0 and self.problem.fun(x) <= goal(self.problem):
            self.solved_at = len(self.seen)
        if len(self.seen) >= min(self.budget, self.solved_at):
            raise Finished
        return values


def ours(problem, x0, seed, budget):
    options = {"constraints": problem.constraints, "target": goal(problem), "max_evals": budget}
    bounds = scipy.optimize.Bounds(problem.lower, problem.upper)
    result = gfoi.minimize(problem.fun, x0, key=seed, bounds=bounds, progress=False, **options)
    return result.nfev if result.success else np.inf


def pycma(problem, x0, seed, budget):
    """Its augmented Lagrangian, with our first widths, and twice the samples at each relaunch."""
    referee, widths = Referee(problem, budget), np.subtract(problem.upper, problem.lower) / 4
    options = {
        "bounds": [problem.lower, problem.upper],
        "CMA_stds": widths,
        "verbose": -9,
        "verb_log": 0,
    }
    with contextlib.suppress(Finished):
        for round in range(10):
            size = {
                "seed": 10 * seed + round + 1,
                "popsize": (4 + int(3 * np.log(len(x0)))) << round,
            }
            merit = cma.ConstrainedFitnessAL(problem.fun, referee.constraints, logging=0)
            cma.fmin2(merit, x0, 1.0, options | size | {"tolstagnation": 0}, callback=merit.update)
    return referee.solved_at


def differential_evolution(problem, x0, seed, budget):
    referee = Referee(problem, budget)
    with contextlib.suppress(Finished):
        scipy.optimize.differential_evolution(
            problem.fun,
            scipy.optimize.Bounds(problem.lower, problem.upper),
            constraints=scipy.optimize.NonlinearConstraint(referee.constraints, -np.inf, 0),
            x0=x0,
            rng=seed,
            tol=0,
            polish=False,
        )
    return referee.solved_at


METHODS = {"gfoi-jax": ours, "pycma": pycma, "SciPy DE": differential_evolution}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(5)))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    harness.print_setup("cma", "scipy")
    names, seeds = (["g24"], [0]) if options.quick else (PROBLEMS, options.seeds)
    rows, totals = [], dict.fromkeys(options.methods, 0)
    for name in names:
        problem = PROBLEMS[name]
        size = len(problem.lower)
        rows.append([name, str(size)])
        for method in options.methods:
            budget = (50 if options.quick else 2_000) * size
            costs = [METHODS[method](problem, start(problem, s), s, budget) for s in seeds]
            solved = [cost for cost in costs if cost < np.inf]
            totals[method] += len(solved)
            rows[-1].append(f"{len(solved)} ({np.median(solved):,.0f})" if solved else "0")
    print(f"Runs solved out of {len(seeds)}, and their median evaluations.")
    harness.print_table(["problem", "d", *totals], [*rows, ["all", "", *map(str, totals.values())]])


if __name__ == "__main__":
    main()
