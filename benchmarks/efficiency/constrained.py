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
from benchmarks.problems.simulators import Referee

SETS = {"inequalities": PROBLEMS, "equalities": WITH_EQUALITIES, "integers": WITH_INTEGERS}
# The local methods close in from outside, so they aim this far inside.
MARGIN = 1e-8


def compiled(problem, x0, seed, budget):
    """A referee cannot see inside a compiled run, so this counts to the end of the step."""
    options = {"target": goal(problem), "max_evals": budget, "progress": False}
    result = gfoi.minimize(problem.fun, x0, key=seed, **domain(problem), **options)
    return result.nfev if result.success else np.inf


def in_python(referee, x0, seed):
    def simulate(x):
        value, below, equal = referee.simulate(x)
        return gfoi.Evaluation(value, constraints=below, equalities=equal)

    options = domain(referee.problem) | {"constraints": None, "equalities": None}
    # Steps are whole, so a little more lets the referee's budget be used up.
    budget = int(1.1 * referee.budget) + 20
    gfoi.minimize(simulate, x0, key=seed, max_evals=budget, jit=False, progress=False, **options)


def local(method, referee, x0, seed):
    problem, rng = referee.problem, np.random.default_rng([seed, 1])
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
            lambda free: referee.fun(whole(free)),
            x[is_free],
            method=method,
            bounds=scipy.optimize.Bounds(lower[is_free], upper[is_free]),
            constraints=[
                {"type": kind, "fun": lambda free, side=side: side(whole(free))}
                for is_given, kind, side in forms
                if is_given
            ],
            tol=1e-10,
            options={"maxiter": int(referee.budget)},
        )
        return whole(result.x)

    while True:
        with contextlib.suppress(ValueError, np.linalg.LinAlgError):  # It has met a NaN.
            x = descend(x0, np.ones(len(x0), bool))
            if problem.integrality:
                x = rounded(problem, np.clip(x, lower, upper))
                descend(x, np.logical_not(problem.integrality))
        x0 = rng.uniform(problem.lower, problem.upper)


def pycma(referee, x0, seed):
    """Its augmented Lagrangian, with our first widths, and twice the samples at each relaunch."""
    problem = referee.problem
    options = {
        "bounds": [list(problem.lower), list(problem.upper)],
        "CMA_stds": np.subtract(problem.upper, problem.lower) / 4,
        "integer_variables": np.flatnonzero(problem.integrality).tolist(),
        "verbose": -9,
        "verb_log": 0,
    }
    for round in range(10):
        size = {"seed": 10 * seed + round + 1, "popsize": (4 + int(3 * np.log(len(x0)))) << round}
        merit = cma.ConstrainedFitnessAL(referee.fun, referee.constraints, logging=0)
        cma.fmin2(merit, x0, 1.0, options | size | {"tolstagnation": 0}, callback=merit.update)


def differential_evolution(referee, x0, seed):
    problem = referee.problem
    scipy.optimize.differential_evolution(
        referee.fun,
        scipy.optimize.Bounds(problem.lower, problem.upper),
        constraints=scipy.optimize.NonlinearConstraint(referee.constraints, -np.inf, 0),
        integrality=problem.integrality or None,
        x0=x0,
        rng=seed,
        tol=0,
        polish=False,
    )


PEERS = {
    **{name: functools.partial(local, name) for name in ("SLSQP", "COBYQA", "COBYLA")},
    "pycma": pycma,
    "SciPy DE": differential_evolution,
}
METHODS = {"compiled": compiled, "python": in_python} | PEERS
OURS = {"compiled": "gfoi-jax", "python": "Called in Python, with the model"}
TITLES = {
    "vessel": "pressure vessel, 2 integers",
    "reducer": "speed reducer, 1 integer",
    "synthesis": "process synthesis, 4 integers",
}


def cost_under(referee, method, x0, seed):
    """The evaluations until the problem was solved, or infinity."""
    with contextlib.suppress(Finished), np.errstate(all="ignore"):
        method(referee, x0, seed)
    return referee.solved_at


def cost(method, kind, name, seed, budget):
    problem = SETS[kind][name]
    if method == "compiled":
        return compiled(problem, start(problem, seed), seed, budget)
    return cost_under(Referee(problem, budget), METHODS[method], start(problem, seed), seed)


def over_local_methods(costs, ours):
    """The geometric mean of our cost over the better of SLSQP's and COBYQA's, where both solved.

    `costs` has a vector for each method. The cell is None unless all three have been run.
    """
    if not {ours, "SLSQP", "COBYQA"} <= costs.keys():
        return None
    own, better = np.array(costs[ours]), np.minimum(costs["SLSQP"], costs["COBYQA"])
    is_solved = (own < np.inf) & (better < np.inf)
    logs = np.log(own[is_solved] / better[is_solved])
    return f"{np.exp(logs.mean()):.2f}" if len(logs) else "–"


def rows(options, sets):
    """A row for each problem, then each set's count of solved runs, and then that of all sets."""

    def by_method(cells):
        return [str(cells[method]) if method in options.methods else None for method in METHODS]

    in_all, smooth = collections.Counter(), collections.defaultdict(list)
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
                if kind != "integers":
                    smooth[method].append(np.median(solved) if len(solved) else np.inf)
            yield [TITLES.get(name, name), str(len(problem.lower)), *by_method(cells)]
        num_runs = len(problems) * len(options.seeds)
        yield [f"**with {kind}, of {num_runs}**", "", *by_method(in_set)]
        in_all.update(in_set, runs=num_runs)
    if sets.keys() == SETS.keys():
        yield [f"**all, of {in_all['runs']}**", "", *by_method(in_all)]
        ratios = [over_local_methods(smooth, m) if m in OURS else "" for m in METHODS]
        yield ["**medians over the better of SLSQP's and COBYQA's, without integers**", "", *ratios]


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
