"""Can a success be trusted on a scientist's fit, with no settings and no budget?

Fourteen models in SI units, each from several starts that are off by factors of 2 to 100. A fit is
*found* if its value is within a millionth of the minimum next to the truth, or under it. Some
starts lie in other valleys, and a success there is true if no local solver can gain on it.
"""

import itertools

import numpy as np

from benchmarks import harness, least_squares
from benchmarks.fit_problems import HELD_OUT, TUNING
from benchmarks.least_squares import METHODS

SETS = {"tuning": TUNING, "held out": HELD_OUT}
SHOWN = ["gfoi-jax", "pycma", "Nelder-Mead", "BFGS"]


def scores(method, problem, seed):
    run = least_squares.run(method, problem, seed)
    is_found = problem.value(run.x) <= (1 + least_squares.MAX_GAIN) * problem.least
    return is_found, run.success, least_squares.is_false(problem, run), len(run.values)


def main() -> None:
    parser = harness.parser(__doc__, reuse=True)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=SHOWN)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--starts", type=int, default=25)
    options = parser.parse_args()
    harness.print_setup("cma", "scipy")
    rows = []
    for name, method in itertools.product(options.sets, options.methods):
        cases = list(itertools.product(SETS[name].items(), range(options.starts)))
        table = [
            harness.kept(
                options,
                "fits",
                (method, title, seed),
                scores,
                method,
                model.problem(title, seed),
                seed,
            )
            for (title, model), seed in (cases[:1] if options.quick else cases)
        ]
        *columns, evals = np.transpose(table)
        counts = [f"{column.sum()} of {len(table)}" for column in columns]
        rows.append([name, method, *counts, f"{np.median(evals):,.0f}"])
    header = ["models", "method", "found", "successes", "false ones", "median evaluations"]
    harness.print_table(header, rows)


if __name__ == "__main__":
    main()
