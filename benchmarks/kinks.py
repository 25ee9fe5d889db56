"""How often does a call with no settings reach the bottom of a valley with kinks?

Each seed has a problem of its own, under an L1 loss. One is the Cholesky factor of a 5 × 5 matrix
of condition 100, from the identity. The other is a point seen through a rotated matrix of condition
30, from 0. A run has solved it if the relative error is under 1e-4.
"""

import itertools

import jax
import numpy as np
from scipy import stats

import gfoi_jax as gfoi
from benchmarks import harness, matrices

MAX_ERROR = 1e-4


def on_a_factor(seed):
    """The loss, its start and arguments, and what measures an answer's error."""
    goal = matrices.random_goal(seed)

    def error(x):
        return matrices.relative_error(matrices.from_factor(x), goal)

    return matrices.factor_distance, matrices.IDENTITY, (goal,), error


def rotated_distance(x, matrix, goal):
    return abs(matrix @ (x - goal)).sum()


def rotated(seed, size=30):
    basis = stats.special_ortho_group.rvs(size, random_state=seed)
    goal = np.random.default_rng(seed).normal(size=size)
    args = np.geomspace(1, 30, size)[:, None] * basis, goal
    return rotated_distance, np.zeros(size), args, lambda x: matrices.relative_error(x, goal)


def ours(problem, seed):
    fun, x0, args, error = problem(seed)
    result = gfoi.minimize(fun, x0, args, key=seed)
    return error(result.x), result.success, result.nfev


def in_float64(*inputs):
    with jax.enable_x64(True):
        return ours(*inputs)


PROBLEMS = {"a factor, d = 15": on_a_factor, "rotated, d = 30": rotated}
METHODS = {"float32": ours, "float64": in_float64}


def main() -> None:
    options, rows = harness.parser(__doc__).parse_args(), []
    harness.print_setup()
    seeds, cases = range(100), list(itertools.product(PROBLEMS, METHODS))
    if options.quick:
        seeds, cases = range(1), cases[:1]
    for problem, method in cases:
        errors, successes, evals = np.transpose(
            [METHODS[method](PROBLEMS[problem], s) for s in seeds]
        )
        is_solved, successes = errors < MAX_ERROR, successes > 0
        counts = [flags.sum() for flags in (is_solved, successes, successes & ~is_solved)]
        rows.append([problem, method, *map(str, counts), f"{np.median(evals):,.0f}"])
    header = [
        "problem",
        "method",
        "solved",
        "successes",
        "of those, unsolved",
        "median evaluations",
    ]
    harness.print_table(header, rows)


if __name__ == "__main__":
    main()
