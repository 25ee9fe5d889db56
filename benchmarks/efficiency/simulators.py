"""Who solves more constrained problems beyond the published smooth ones?

The methods are those of `benchmarks.efficiency.constrained`, with ours called in Python.

COCO's bbob-constrained has 54 functions, with 1 to 54 constraints. Each gets one run on its first
instance, from its own feasible start, with 200·d calls.

The flawed problems are the published ones with inequalities and d ≤ 10, with two starts and 500·d
calls. *Kinked* returns only the greatest constraint. *Jumping* rounds each up to a staircase.
*Noisy* adds noise to each, and asks for a relative 1e-3. In *failing*, a call in ten gives NaN.
"""

import warnings

import numpy as np

from benchmarks import harness
from benchmarks.efficiency import constrained
from benchmarks.problems.constrained import PROBLEMS, start
from benchmarks.problems.simulators import FLAWS, Referee, from_coco

METHODS = {harness.OURS: constrained.in_python} | constrained.PEERS
SETS = {
    **{f"bbob-constrained, d = {size}": [(size, n) for n in range(1, 55)] for size in (5, 10)},
    **{
        flaw: [(flaw, name, seed) for name in PROBLEMS if name != "g01" for seed in range(2)]
        for flaw in FLAWS
    },
}


def cost(method, share, kind, name, seed=0):
    """The calls until the problem was solved, or infinity. `share` scales the budget."""
    if kind in FLAWS:
        problem, x0 = PROBLEMS[name], start(PROBLEMS[name], seed)
        referee = Referee(problem, share * 500 * len(x0), seed, kind)
    else:
        problem, x0 = from_coco(name, kind)
        referee = Referee(problem, share * 200 * len(x0))
    return constrained.cost_under(referee, METHODS[method], x0, seed)


def row(options, title):
    cases, share = (SETS[title][:1], 0.05) if options.quick else (SETS[title], 1)
    costs = {
        method: harness.each(options, "simulators", cost, [(method, share, *c) for c in cases])
        for method in options.methods
    }
    solved = [str(np.isfinite(costs[m]).sum()) if m in costs else None for m in METHODS]
    return [title, str(len(cases)), *solved, constrained.over_local_methods(costs, harness.OURS)]


def main() -> None:
    parser = harness.parser(__doc__, METHODS, jobs=True)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    report = harness.Report("simulators", parser, "cma", "scipy", "coco-experiment")
    warnings.simplefilter("ignore")
    sets = report.options.sets[::4] if report.options.quick else report.options.sets
    header = ["Problems", "Runs", *METHODS, "Our calls over the better of SLSQP's and COBYQA's"]
    report.table("solved", header, (row(report.options, title) for title in sets))


if __name__ == "__main__":
    main()
