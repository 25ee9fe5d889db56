"""Can a success be trusted on a scientist's fit, with no settings and no budget?

Fourteen models in SI units, each from several starts that are off by factors of 2 to 100. A fit is
*found* if its value is within a millionth of the minimum next to the truth, or under it. Some
starts lie in other valleys, and a success there is true if no local solver can gain on it.
"""

import numpy as np

from benchmarks import harness
from benchmarks.problems import least_squares
from benchmarks.problems.fits import HELD_OUT, TUNING
from benchmarks.trust.methods import METHODS

SHOWN = ["gfoi-jax", "pycma", "Nelder-Mead", "BFGS"]


def scores(method, name, seed):
    problem = (TUNING | HELD_OUT)[name].problem(name, seed)
    run = least_squares.run(METHODS[method], problem, seed)
    is_found = problem.value(run.x) <= (1 + least_squares.MAX_GAIN) * problem.least
    return is_found, run.success, least_squares.is_false(problem, run), len(run.values)


def row(options, method, sets):
    cells = [method]
    for names in sets:
        cases = [(method, name, seed) for name in names for seed in range(options.starts)]
        *columns, evals = harness.each(options, "fits", scores, cases).T
        cells += [str(column.sum()) for column in columns]
    return [*cells, f"{np.median(evals):,.0f}"]


def main() -> None:
    parser = harness.parser(__doc__, SHOWN, jobs=True)
    parser.add_argument("--starts", type=int, default=25)
    report = harness.Report("fits", parser, "cma", "scipy")
    options, sets = report.options, [list(TUNING), list(HELD_OUT)]
    if options.quick:
        options.starts, sets = 1, [names[:1] for names in sets]
    header = ["Method"]
    for title, names in zip(("Tuning", "Held out"), sets, strict=True):
        header += [f"{title}: found of {len(names) * options.starts}", "Successes", "False"]
    rows = (row(options, method, sets) for method in options.methods)
    report.table("found", [*header, "Median evaluations, held out"], rows)


if __name__ == "__main__":
    main()
