"""How fast are the adaptive family's step and a whole call, beside evosax and pycma?"""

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


def call_rows(repeats):
    """Rosenbrock at d = 10, from 0, to convergence. evosax cannot stop, and takes 700 steps."""
    x0, run = np.zeros(10), peers.evosax_run
    solve = jax.jit(lambda key: run(CMA_ES(10, jnp.zeros(10)), rosenbrock, jnp.zeros(10), 700)(key))
    options = {"seed": 1, "verbose": -9, "verb_log": 0}
    calls = {
        "gfoi-jax": lambda: gfoi.minimize(rosenbrock, x0).fun,
        "evosax CMA_ES": lambda: solve(jax.random.key(0)).best_fitness,
        "pycma": lambda: cma.fmin2(rosenbrock, x0, 1.0, options)[1].result.fbest,
    }
    times, compiles = harness.race(calls, repeats), harness.compile_seconds(calls, -(-repeats // 2))
    return [
        [name, f"{time.run + compiles[name]:.2f}", f"{time.run:.3f}", f"{float(calls[name]()):.0e}"]
        for name, time in times.items()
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
    harness.print_table(
        ["Rosenbrock", "first call, s", "later calls, s", "value"], call_rows(repeats)
    )


if __name__ == "__main__":
    main()
