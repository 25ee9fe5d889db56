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
from benchmarks import harness, tables
from benchmarks.problems.losses import loss, rosenbrock
from benchmarks.speed import peers
from benchmarks.speed.runs import search_run, timed_call

PEERS = {"full": CMA_ES, "diagonal": Sep_CMA_ES}
METHODS = {"gfoi-jax": "`minimize`", "evosax": "evosax CMA_ES", "pycma": "pycma"}
PARTS = ["steps", "calls"]


def step_row(covariance, size, num_samples, num_steps, repeats, methods):
    x0, peer = jnp.zeros(size), PEERS[covariance]
    search = gfoi.Search(
        loss, gfoi.AdaptiveGaussian(covariance=covariance), num_samples=num_samples
    )
    runs = {
        "gfoi-jax": search_run(search, x0, num_steps),
        "evosax": peers.evosax_run(peer(num_samples, x0), loss, x0, num_steps),
    }
    calls = {name: timed_call(run, 1) for name, run in runs.items() if name in methods}
    micros = {k: f"{1e6 * t.run / num_steps:,.1f}" for k, t in harness.race(calls, repeats).items()}
    return [
        covariance,
        f"{size:,}",
        f"{num_samples:,}",
        *map(micros.get, runs),
        tables.Ratio(4, 3, ".1f"),
    ]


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
    for name, (first, second, values) in zip(names, runs.transpose(1, 2, 0), strict=True):
        print(f"{name} reached {values[0]:.0e}.")
        yield [METHODS[name], harness.spread(first, ".2f"), f"{np.median(second):.3f}"]


def main() -> None:
    parser = harness.parser(__doc__, METHODS)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    report = harness.Report("adaptive_speed", parser, "evosax", "cma")
    quick, methods = report.options.quick, report.options.methods
    cells = [(c, *sizes) for c in PEERS for sizes in ((10, 8), (10, 128), (100, 12), (100, 128))]
    cells.append(("diagonal", 1_000, 4_096))
    repeats = 1 if quick else 7
    rows = (
        step_row(*cell, 5 if quick else 10_000 // cell[1], repeats, methods)
        for cell in (cells[:1] if quick else cells)
    )
    if "steps" in report.options.parts:
        header = ["Covariance", "d", "N", "Ours, µs", "evosax, µs", "Ratio"]
        report.table("steps", header, rows, keys=3)
    if "calls" in report.options.parts:
        header = ["Method", "First call, s: least / median / greatest", "Second call, s"]
        report.table("calls", header, call_rows(methods[:1], 1) if quick else call_rows(methods, 5))


if __name__ == "__main__":
    main()
