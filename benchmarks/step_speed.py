"""How long does a step take, beside evosax's fastest strategy?

The loss is Σ|x − 0.3| in float32, N = 128, and the best point is tracked.
"""

import functools

import jax
import jax.numpy as jnp
from evosax.algorithms import SNES, Open_ES, Sep_CMA_ES

import gfoi_jax as gfoi
from benchmarks import harness, peers

# The dimension, the number of restarts, and the steps that one timed call takes.
CELLS = [(10, 1, 2_000), (10, 64, 50), (100, 1, 1_000), (100, 64, 25), (10_000, 1, 20)]


def loss(x):
    return jnp.sum(jnp.abs(x - 0.3))


def search_run(search, x0, num_steps):
    return lambda key: search.run(search.init(x0), key, num_steps)


def timed_call(run, num_restarts):
    key = jax.random.key(0)
    if num_restarts == 1:
        return functools.partial(jax.jit(run), key)
    return functools.partial(jax.jit(jax.vmap(run)), jax.random.split(key, num_restarts))


def measure(size, num_restarts, num_steps, strategies, repeats):
    x0 = jnp.zeros(size)
    runs = {"ours": search_run(gfoi.Search(loss), x0, num_steps)} | {
        peer.__name__: peers.evosax_run(peer(population_size=128, solution=x0), loss, x0, num_steps)
        for peer in strategies
    }
    times = harness.race(
        {name: timed_call(run, num_restarts) for name, run in runs.items()}, repeats
    )
    micros = {name: 1e6 * time.run / (num_steps * num_restarts) for name, time in times.items()}
    peer = min((peer.__name__ for peer in strategies), key=micros.get)
    return [
        f"{size:,}",
        str(num_restarts),
        f"{micros['ours']:,.1f}",
        f"{micros[peer]:,.0f} ({peer})",
        f"{micros[peer] / micros['ours']:.1f}×",
        f"{times['ours'].compile:.1f} / {times[peer].compile:.1f}",
    ]


def main() -> None:
    quick = harness.parser(__doc__).parse_args().quick
    harness.print_setup("evosax")
    if quick:
        rows = [measure(10, 2, 5, [Open_ES], repeats=1)]
    else:
        rows = [measure(*cell, [Open_ES, SNES, Sep_CMA_ES], repeats=7) for cell in CELLS]
    header = ["d", "restarts", "ours, µs", "evosax, µs", "ratio", "compile, s: ours / evosax"]
    harness.print_table(header, rows)


if __name__ == "__main__":
    main()
