"""How much does `Minimizer` lose when trials return late, out of order, or not at all?

It runs BBOB at d = 5 by the protocol of `efficiency.bbob`. Trials are asked for until so many are
pending, and then a random one of them is evaluated and told. A trial counts when it is told. One
that fails counts as an evaluation too, and meets no target.
"""

import functools

import numpy as np

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.efficiency.bbob import cells, curves
from benchmarks.problems import bbob

SIZE = 5
# The number of pending trials, and the share of trials that fail. The first is the reference.
WAYS = {
    "One at a time": (1, 0.0),
    "8 pending, told in random order": (8, 0.0),
    "The same, with a tenth failing": (8, 0.1),
}


def ask_and_tell(num_pending, failure_rate, problem, x0, seed):
    rng, pending = np.random.default_rng(seed), []
    # With twice the budget, it is the problem that ends the run.
    with gfoi.Minimizer(x0, key=seed, sigma=bbob.SIGMA, max_evals=2 * problem.budget) as minimizer:
        while True:
            while len(pending) < num_pending and (trial := minimizer.ask()) is not None:
                pending.append(trial)
            if not pending:
                return
            trial = pending.pop(rng.integers(len(pending)))
            if rng.random() < failure_rate:
                problem.fail()
                minimizer.fail(trial)
            else:
                minimizer.tell(trial, problem(trial.x))


def first_met(way, *case):
    return bbob.first_met(functools.partial(ask_and_tell, *WAYS[way]), *bbob.case(*case))


def rows(options):
    areas = []
    for way in WAYS:
        _, each = curves(way, SIZE, options.seeds, options.instances, options, "pending", first_met)
        areas.append(each.mean())
        yield [way, *cells(each), f"{areas[-1] / areas[0]:.2f}"]


def main() -> None:
    parser = harness.parser(__doc__, jobs=True)
    parser.add_argument("--instances", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    report = harness.Report("pending", parser, "coco-experiment")
    options = report.options
    if options.quick:
        options.instances, options.seeds = [1], [0]
    report.table("areas", ["Trials", "Reached", "Area", "Over the first area"], rows(options))


if __name__ == "__main__":
    main()
