"""How often does a call with no settings reach the bottom of a valley with kinks?

Each seed has a problem of its own, under an L1 loss. One is the Cholesky factor of a 5 × 5 matrix
of condition 100, from the identity. The other is a point seen through a rotated matrix of condition
30, from 0. A run has solved it if the relative error is under 1e-4. Any other success is
false.
"""

import jax
import numpy as np

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems import valleys

MAX_ERROR = 1e-4
PROBLEMS = {"A factor, d = 15": valleys.on_a_factor, "Rotated, d = 30": valleys.rotated}


def outcome(name, precision, seed):
    with jax.enable_x64(precision == "float64"):
        fun, x0, args, error = PROBLEMS[name](seed)
        result = gfoi.minimize(fun, x0, args, key=seed, progress=False)
        return error(result.x), result.success, result.nfev


def cells(options, name, precision):
    cases = [(name, precision, seed) for seed in range(1 if options.quick else 100)]
    errors, successes, evals = harness.each(options, "kinks", outcome, cases).T
    is_solved = errors < MAX_ERROR
    return [str(is_solved.sum()), f"{successes[~is_solved].sum():.0f}", f"{np.median(evals):,.0f}"]


def main() -> None:
    report = harness.Report("kinks", harness.parser(__doc__, jobs=True))
    options, rest = report.options, ["False", "Median evaluations"]
    rows = (
        [name, *cells(options, name, "float32"), *cells(options, name, "float64")]
        for name in list(PROBLEMS)[: 1 if options.quick else None]
    )
    report.table("solved", ["Loss", "float32: solved", *rest, "float64: solved", *rest], rows)


if __name__ == "__main__":
    main()
