"""How fast are the adaptive family's step and a whole call, beside evosax and pycma?"""

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import cma
import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import CMA_ES, Sep_CMA_ES

import gfoi_jax as gfoi
from benchmarks import harness, peers
from benchmarks.step_speed import loss, rosenbrock, search_run, timed_call

PEERS = {"full": CMA_ES, "diagonal": Sep_CMA_ES}


def step_row(covariance, size, num_samples, num_steps, repeats):
    x0, peer = jnp.zeros(size), PEERS[covariance]
    search = gfoi.Search(
        loss, gfoi.AdaptiveGaussian(covariance=covariance), num_samples=num_samples
    )
    runs = {
        "ours": search_run(search, x0, num_steps),
        "peer": peers.evosax_run(peer(num_samples, x0), loss, x0, num_steps),
    }
    ours, theirs = harness.race(
        {k: timed_call(run, 1) for k, run in runs.items()}, repeats
    ).values()
    micros = (f"{1e6 * time.run / num_steps:,.0f}" for time in (ours, theirs))
    return [covariance, str(size), str(num_samples), *micros, f"{theirs.run / ours.run:.1f}×"]


@functools.cache
def evosax_solver():
    """evosax has no stopping rule, so it takes 700 steps."""
    return jax.jit(peers.evosax_run(CMA_ES(10, jnp.zeros(10)), rosenbrock, jnp.zeros(10), 700))


def solve(name):
    """Rosenbrock at d = 10, from 0, to convergence."""
    if name == "gfoi-jax":
        return gfoi.minimize(rosenbrock, np.zeros(10)).fun
    if name == "pycma":
        options = {"seed": 1, "verbose": -9, "verb_log": 0}
        return cma.fmin2(rosenbrock, np.zeros(10), 1.0, options)[1].result.fbest
    return float(evosax_solver()(jax.random.key(0)).best_fitness)


def two_calls(name):
    call = functools.partial(solve, name)
    return harness.seconds(call), harness.seconds(call), call()


def call_rows(names, repeats):
    """Each pair of calls is in a new process, after its imports."""
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        runs = np.reshape(list(pool.map(two_calls, names * repeats)), (repeats, len(names), 3))
    return [
        [name, harness.spread(first, ".2f"), f"{np.median(second):.3f}", f"{values[0]:.0e}"]
        for name, (first, second, values) in zip(names, runs.transpose(1, 2, 0), strict=True)
    ]


def main() -> None:
    quick = harness.parser(__doc__).parse_args().quick
    harness.print_setup("evosax", "cma")
    cells = [(c, *sizes) for c in PEERS for sizes in ((10, 8), (10, 128), (100, 12), (100, 128))]
    repeats = 1 if quick else 7
    harness.print_table(
        ["covariance", "d", "N", "ours, µs", "evosax, µs", "ratio"],
        [
            step_row(*cell, 5 if quick else 1_000 if cell[1] == 10 else 100, repeats)
            for cell in (cells[:1] if quick else cells)
        ],
    )
    names = ["gfoi-jax", "evosax CMA_ES", "pycma"]
    harness.print_table(
        ["Rosenbrock", "first call, s: least / median / greatest", "second call, s", "value"],
        call_rows(names[:1], 1) if quick else call_rows(names, 5),
    )


if __name__ == "__main__":
    main()
