"""Which finds a 5 × 5 matrix of condition 100 sooner: `Wishart`, or a search on a Cholesky factor?

The loss is the L1 distance to the matrix, the start is the identity, and the error is relative, in
the Frobenius norm.
"""

import cma
import jax
import jax.numpy as jnp
import numpy as np

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems.valleys import (
    IDENTITY,
    SIZE,
    distance,
    factor_distance,
    from_factor,
    random_goal,
    relative_error,
)
from benchmarks.speed.runs import search_run, timed_call


def wishart(goal, seed, budget):
    result = gfoi.minimize(
        distance, np.eye(SIZE), (goal,), family=gfoi.Wishart(), key=seed, max_evals=budget
    )
    return result.x, result.nfev


def adaptive(goal, seed, budget):
    result = gfoi.minimize(factor_distance, IDENTITY, (goal,), key=seed, num_steps=budget // 8)
    return from_factor(result.x), result.nfev


def pycma(goal, seed, budget):
    options = {"seed": seed + 1, "verbose": -9, "verb_log": 0, "maxfevals": budget}
    x, strategy = cma.fmin2(factor_distance, IDENTITY, 0.5, options, args=(goal,))
    return from_factor(x), strategy.countevals


def accuracy(method, seeds, budget):
    errors, counts, seconds = [], [], []
    for seed in seeds:
        goal, found = random_goal(seed), []
        seconds.append(harness.seconds(lambda: found.extend(method(goal, seed, budget))))  # noqa: B023
        errors.append(relative_error(found[0], goal))
        counts.append(found[1])
    return [harness.spread(errors, ".1e"), f"{np.median(counts):,.0f}", f"{np.median(seconds):.2f}"]


def step_times(num_steps, repeats):
    def jax_gammas(key):
        shapes = jnp.full((128, SIZE), 10.0)
        return jax.lax.map(
            lambda key: jax.random.gamma(key, shapes).sum(), jax.random.split(key, num_steps)
        )

    search = gfoi.Search(distance, gfoi.Wishart(), args=(2 * jnp.eye(SIZE),))
    runs = {
        "A whole `Wishart` step": search_run(search, np.eye(SIZE), num_steps),
        "`jax.random.gamma` for that step's gamma numbers alone": jax_gammas,
    }
    for name, time in harness.race(
        {k: timed_call(run, 1) for k, run in runs.items()}, repeats
    ).items():
        yield [name, f"{1e6 * time.run / num_steps:,.0f}"]


def main() -> None:
    report = harness.Report("matrices", harness.parser(__doc__), "cma")
    quick = report.options.quick
    seeds, budget = (range(1), 256) if quick else (range(10), 128_000)
    methods = {
        "`Wishart`, 1,000 steps": wishart,
        "`AdaptiveGaussian` on a Cholesky factor": adaptive,
        "pycma on a Cholesky factor": pycma,
    }
    report.table(
        "errors",
        ["Method", "Relative error: least / median / greatest", "Evaluations", "Seconds"],
        [[name, *accuracy(method, seeds, budget)] for name, method in methods.items()],
    )
    report.table("steps", ["Work", "µs"], step_times(*((2, 1) if quick else (200, 5))))


if __name__ == "__main__":
    main()
