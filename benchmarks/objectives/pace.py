"""How many evaluations a second does `pareto` make with a compiled objective? And pymoo?

pymoo's quickest method, NSGA-II, gets the same function in NumPy, on whole generations. Its pace
does not depend on the budget, so it is timed at 20,000 evaluations. Our times are of whole calls
with a new key, after a first call that compiles. The memory is the peak of the host's allocations.
"""

import itertools
import tracemalloc

import jax.numpy as jnp
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems import trade_offs


def zdt1(x):
    distance = 1 + 9 * x[1:].mean()
    return x[0], distance * (1 - jnp.sqrt(x[0] / distance))


def dtlz2(count):
    def objectives(x):
        angles, radius = x[: count - 1] * jnp.pi / 2, 1 + ((x[count - 1 :] - 0.5) ** 2).sum()
        cosines = jnp.append(1, jnp.cumprod(jnp.cos(angles)))
        return radius * (cosines * jnp.append(jnp.sin(angles), 1))[::-1]

    return objectives


CASES = {
    "ZDT1": (zdt1, trade_offs.PROBLEMS["ZDT1"]()),
    "DTLZ2": (dtlz2(3), trade_offs.PROBLEMS["DTLZ2"]()),
    "DTLZ2, five objectives": (dtlz2(5), get_problem("dtlz2", n_var=14, n_obj=5)),
}


def row(name, budget, peers_budget, repeats):
    (fun, problem), keys, fronts = CASES[name], itertools.count(), []
    x0 = np.random.default_rng(0).random(problem.n_var)

    def ours():
        fronts.append(gfoi.pareto(fun, x0, bounds=(0, 1), max_evals=budget, key=next(keys)).fun)

    def peer():
        minimize(problem, NSGA2(), ("n_eval", peers_budget), seed=0)

    times = harness.race({"ours": ours, "peer": peer}, repeats)
    tracemalloc.start()
    ours()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    own, other = budget / times["ours"].run, peers_budget / times["peer"].run
    missed = ""
    if name in trade_offs.PROBLEMS:
        missed = f"{np.median([trade_offs.missed(name, front) for front in fronts]):.2g}"
    paces = [f"{round(own, -3):,.0f}", f"{round(other, -3):,.0f}", f"{own / other:.1f}"]
    costs = [f"{times['ours'].run:.2f}", f"{times['ours'].compile:.1f}", f"{peak / 1e6:.0f}"]
    return [name, f"{budget:,}", *paces, *costs, missed]


def main() -> None:
    report = harness.Report("pace", harness.parser(__doc__), "pymoo", "moocore")
    cases = itertools.product(CASES, (20_000, 100_000, 1_000_000), [20_000], [5])
    if report.options.quick:
        cases = [("ZDT1", 500, 200, 1)]
    header = ["Problem", "Budget", "Evaluations a second", "NSGA-II", "Ratio"]
    header += ["Seconds", "Compiling", "MB", "Missed"]
    report.table("pace", header, itertools.starmap(row, cases), keys=2)


if __name__ == "__main__":
    main()
