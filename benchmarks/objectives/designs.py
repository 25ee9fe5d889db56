"""How much of the hypervolume is missed on ZDT, DTLZ and constrained designs? We and pymoo.

Every method is scored on all the feasible points that it evaluated, and not only on its last
population. pymoo's methods have their defaults, and about 100 members. Ours starts from a random
point of the box. A cell is the median over the seeds.
"""

import functools

import numpy as np
from pymoo.algorithms.moo.moead import MOEAD
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.optimize import minimize
from pymoo.util.ref_dirs import get_reference_directions

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems import trade_offs


def directions(problem):
    partitions = 99 if problem.n_obj == 2 else 12
    return get_reference_directions("uniform", problem.n_obj, n_partitions=partitions)


PEERS = {
    "NSGA-II": lambda problem: NSGA2(),
    "NSGA-III": lambda problem: NSGA3(directions(problem)),
    "SMS-EMOA": lambda problem: SMSEMOA(),
    "MOEA/D": lambda problem: None if problem.n_ieq_constr else MOEAD(directions(problem)),
}


def ours(problem, budget, seed, **options):
    def fun(x):
        values, constraints = problem.outputs(x)
        return gfoi.Evaluation(values, constraints=constraints if problem.n_ieq_constr else None)

    x0 = np.random.default_rng(seed).uniform(problem.xl, problem.xu)
    options |= {"bounds": (problem.xl, problem.xu), "vectorized": True, "jit": False}
    gfoi.pareto(fun, x0, max_evals=budget, key=seed, **options)


def front(method, name, budget, seed):
    """The values that no other of a run dominates. There are none if the method does not apply."""
    problem, method = trade_offs.Recorded(name, budget), method.replace("_", "/")
    if method == harness.OURS:
        ours(problem, budget, seed)
    elif (algorithm := PEERS[method](problem)) is None:
        return np.empty((0, 0))
    else:
        minimize(problem, algorithm, ("n_eval", budget), seed=seed)
    return problem.front()


def median_missed(options, method, name, budget):
    cases = [(method.replace("/", "_"), name, budget, seed) for seed in range(options.num_seeds)]
    run = functools.partial(_kept_front, options)
    return np.median([trade_offs.missed(name, f) for f in harness.mapped(run, cases, options.jobs)])


def _kept_front(options, case):
    return harness.kept(options, "designs", case, front, *case)


def row(options, name):
    cells = [name + " (held out)" * (name in trade_offs.HELD_OUT)]
    for budget in (100, 200) if options.quick else (2_000, 20_000):
        each = {m: median_missed(options, m, name, budget) for m in options.methods}
        own = each.pop(harness.OURS, None)
        cells += [None if own is None else f"{own:.2g}", None]
        if each.keys() == PEERS.keys():
            best = min(each, key=each.get)
            cells[-1] = f"{each[best]:.2g}" + f" ({best})" * bool(each[best] < 1)
    return cells


def main() -> None:
    parser = harness.parser(__doc__, [harness.OURS, *PEERS], jobs=True)
    names = list(trade_offs.PROBLEMS)
    parser.add_argument("--problems", nargs="+", choices=names, default=names)
    parser.add_argument("--num-seeds", type=int, default=5)
    report = harness.Report("designs", parser, "pymoo", "moocore")
    options = report.options
    if options.quick:
        options.problems, options.num_seeds = ["ZDT4", "disc brake", "speed reducer"], 1
    header = ["Problem", "2,000: ours", "pymoo's best", "20,000: ours", "pymoo's best"]
    report.table("missed", header, (row(options, name) for name in options.problems))


if __name__ == "__main__":
    main()
