"""Who solves more constrained problems on the same budget: we, pycma, or one of SciPy's methods?

A run solves a problem if, within 2,000·d candidates, it evaluates a feasible point whose value is
within a relative 1e-6 of the optimum. An equality may be off by 1e-6. Starts are uniform in the
bounds, and a local method that stops early starts again from another. The local methods take no
integers, so they solve the relaxed problem, round it, and solve for the reals again.
`--methods gfoi-jax` stands for `compiled` and `python`.
"""

import collections
import contextlib
import functools
import warnings

import cma
import jax
import numpy as np
import scipy.optimize

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems.bbob import Finished
from benchmarks.problems.constrained import (
    PROBLEMS,
    WITH_EQUALITIES,
    WITH_INTEGERS,
    domain,
    goal,
    rounded,
    start,
)

SETS = {"inequalities": PROBLEMS, "equalities": WITH_EQUALITIES, "integers": WITH_INTEGERS}
TOLERANCE = 1e-6
# The local methods close in from outside, so they aim this far inside.
MARGIN = 1e-8


class Referee:
    """Counts the points that a peer asks about, and ends its run."""

    def __init__(self, problem, budget):
        self.problem, self.budget, self.seen, self.solved_at = problem, budget, set(), np.inf

    def _sides(self, x):
        problem = self.problem
        self.seen.add(x.tobytes())
        below, equal = (
            np.ravel(f(x) if f else []) for f in (problem.constraints, problem.equalities)
        )
        is_inside = np.all((problem.lower <= x) & (x <= problem.upper) & (x == rounded(problem, x)))
        is_feasible = is_inside and np.all(below <= 0) and np.all(np.abs(equal) <= TOLERANCE)
        if is_feasible and problem.fun(x) <= goal(problem):
            self.solved_at = len(self.seen)
        if len(self.seen) >= min(self.budget, self.solved_at):
            raise Finished
        return below, equal

    def inequalities(self, x):
        return self._sides(x)[0]

    def equalities(self, x):
        return self._sides(x)[1]

    def constraints(self, x):
        """With each equality as two inequalities."""
        below, equal = self._sides(x)
        return [*below, *(equal - TOLERANCE), *(-equal - TOLERANCE)]


def ours(problem, x0, seed, budget, **options):
    result = gfoi.minimize(
        problem.fun,
        x0,
        key=seed,
        equality_tol=TOLERANCE,
        target=goal(problem),
        max_evals=budget,
        progress=False,
        **domain(problem),
        **options,
    )
    return result.nfev if result.success else np.inf


def local(method, problem, x0, seed, budget):
    referee, rng = Referee(problem, budget), np.random.default_rng([seed, 1])
    lower, upper = np.asarray(problem.lower, float), np.asarray(problem.upper, float)
    forms = [
        (problem.constraints, "ineq", lambda x: -referee.inequalities(x) - MARGIN),
        (problem.equalities, "eq", referee.equalities),
    ]

    def descend(x, is_free):
        """SciPy sees the free coordinates alone: COBYLA's constraints fail beside equal bounds."""

        def whole(free):
            point = np.array(x, float)
            point[is_free] = free
            return point

        result = scipy.optimize.minimize(
            lambda free: problem.fun(whole(free)),
            x[is_free],
            method=method,
            bounds=scipy.optimize.Bounds(lower[is_free], upper[is_free]),
            constraints=[
                {"type": kind, "fun": lambda free, side=side: side(whole(free))}
                for is_given, kind, side in forms
                if is_given
            ],
            tol=1e-10,
            options={"maxiter": budget},
        )
        return whole(result.x)

    with contextlib.suppress(Finished):
        while True:
            x = descend(x0, np.ones(len(x0), bool))
            if problem.integrality:
                x = rounded(problem, np.clip(x, lower, upper))
                descend(x, np.logical_not(problem.integrality))
            x0 = rng.uniform(problem.lower, problem.upper)
    return referee.solved_at


def pycma(problem, x0, seed, budget):
    """Its augmented Lagrangian, with our first widths, and twice the samples at each relaunch."""
    referee, widths = Referee(problem, budget), np.subtract(problem.upper, problem.lower) / 4
    options = {
        "bounds": [problem.lower, problem.upper],
        "CMA_stds": widths,
        "integer_variables": np.flatnonzero(problem.integrality).tolist(),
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
            integrality=problem.integrality or None,
            x0=x0,
            rng=seed,
            tol=0,
            polish=False,
        )
    return referee.solved_at


METHODS = {
    "compiled": ours,
    "python": functools.partial(ours, jit=False),
    "SLSQP": functools.partial(local, "SLSQP"),
    "COBYLA": functools.partial(local, "COBYLA"),
    "pycma": pycma,
    "SciPy DE": differential_evolution,
}
OURS = {"compiled": "gfoi-jax", "python": "Called in Python, with the model"}
TITLES = {
    "vessel": "pressure vessel, 2 integers",
    "reducer": "speed reducer, 1 integer",
    "synthesis": "process synthesis, 4 integers",
}


def cost(method, kind, name, seed, budget):
    """The evaluations until the problem was solved, or infinity."""
    problem = SETS[kind][name]
    return METHODS[method](problem, start(problem, seed), seed, budget)


def rows(options, sets):
    """A row for each problem, then each set's count of solved runs, and then that of all sets."""

    def by_method(cells):
        return [str(cells[method]) if method in options.methods else None for method in METHODS]

    in_all = collections.Counter()
    for kind, problems in sets.items():
        in_set = collections.Counter()
        for name, problem in problems.items():
            budget, cells = (50 if options.quick else 2_000) * len(problem.lower), {}
            for method in options.methods:
                cases = [(method, kind, name, seed, budget) for seed in options.seeds]
                costs = harness.each(options, "constrained", cost, cases)
                solved = costs[costs < np.inf]
                in_set[method] += len(solved)
                cells[method] = f"{len(solved)} ({np.median(solved):,.0f})" if len(solved) else "0"
            yield [TITLES.get(name, name), str(len(problem.lower)), *by_method(cells)]
        num_runs = len(problems) * len(options.seeds)
        yield [f"**with {kind}, of {num_runs}**", "", *by_method(in_set)]
        in_all.update(in_set, runs=num_runs)
    if sets.keys() == SETS.keys():
        yield [f"**all, of {in_all['runs']}**", "", *by_method(in_all)]


def main() -> None:
    parser = harness.parser(__doc__, METHODS, jobs=True)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(5)))
    report = harness.Report("constrained", parser, "cma", "scipy", ours=list(OURS))
    options = report.options
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    sets = {kind: SETS[kind] for kind in options.sets}
    if options.quick:
        sets, options.seeds = {"equalities": {"hs71": WITH_EQUALITIES["hs71"]}}, [0]
    report.table(
        "solved", ["Problem", "d", *(OURS.get(m, m) for m in METHODS)], rows(options, sets)
    )


if __name__ == "__main__":
    main()
