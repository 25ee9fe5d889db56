"""How long does a step take, beside evosax's fastest strategy and beside the floor?

The loss is Σ|x − 0.3| in float32, N = 128, and the best point is tracked. The floor is our step
with no sampling. `--odd` looks for cliffs at other sizes and losses, beside Open_ES.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import SNES, Open_ES, Sep_CMA_ES

import gfoi_jax as gfoi
from benchmarks import harness, peers


def loss(x):
    return sum(jnp.sum(jnp.abs(leaf - 0.3)) for leaf in jax.tree.leaves(x))


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def rastrigin(x):
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x))


class Cell(NamedTuple):
    """`num_steps` are those of one timed call. With several leaves, `size` is their total."""

    size: int
    num_restarts: int
    num_steps: int
    num_leaves: int = 1
    loss: Any = loss

    @property
    def x0(self):
        leaves = [jnp.zeros(self.size // self.num_leaves) for _ in range(self.num_leaves)]
        return leaves if self.num_leaves > 1 else leaves[0]

    def __str__(self):
        leaves = f" in {self.num_leaves} leaves" * (self.num_leaves > 1)
        return f"{self.size:,}{leaves}" + f", {self.loss.__name__}" * (self.loss is not loss)


CELLS = [
    Cell(10, 1, 2_000),
    Cell(10, 64, 50),
    Cell(100, 1, 1_000),
    Cell(100, 64, 25),
    Cell(10_000, 1, 20),
]
ODD_CELLS = [
    Cell(1, 1, 2_000),
    Cell(37, 1, 1_000),
    Cell(1_021, 1, 100),
    Cell(30_011, 1, 6),
    Cell(7, 1_000, 6),
    Cell(1_000, 1, 100, num_leaves=100),
    Cell(100, 1, 500, loss=rosenbrock),
    Cell(100, 1, 500, loss=rastrigin),
]


class Unsampled(gfoi.Gaussian):
    """Reads one fixed table at every step, so the compiler drops the sampling."""

    table: Any = None

    def sample(self, params, gamma, points):
        return super().sample(params, gamma, points._replace(base_normal=self.table))

    def statistics(self, params, points, x, weights):
        return super().statistics(params, points._replace(base_normal=self.table), x, weights)


def search_run(search, x0, num_steps):
    return lambda key: search.run(search.init(x0), key, num_steps)


def timed_call(run, num_restarts):
    key = jax.random.key(0)
    if num_restarts == 1:
        return functools.partial(jax.jit(run), key)
    return functools.partial(jax.jit(jax.vmap(run)), jax.random.split(key, num_restarts))


def measure(cell, strategies, repeats):
    x0, table = cell.x0, np.random.default_rng(0).standard_normal((64, cell.size), np.float32)

    def floor(key):
        # Starts of their own, or all restarts would be one computation.
        start = jax.tree.map(lambda leaf: leaf + jax.random.uniform(key), x0)
        return search_run(gfoi.Search(cell.loss, Unsampled(table=table)), start, cell.num_steps)(
            key
        )

    runs = {"ours": search_run(gfoi.Search(cell.loss), x0, cell.num_steps), "floor": floor} | {
        peer.__name__: peers.evosax_run(peer(128, x0), cell.loss, x0, cell.num_steps)
        for peer in strategies
    }
    calls = {name: timed_call(run, cell.num_restarts) for name, run in runs.items()}
    times = harness.race(calls, repeats)
    micros = {k: 1e6 * time.run / (cell.num_steps * cell.num_restarts) for k, time in times.items()}
    peer = min((peer.__name__ for peer in strategies), key=micros.get)
    compiles = harness.compile_seconds({k: calls[k] for k in ("ours", peer)}, repeats // 3)
    return [
        str(cell),
        f"{cell.num_restarts:,}",
        f"{micros['ours']:,.1f}",
        f"{micros[peer]:,.0f} ({peer})",
        f"{micros[peer] / micros['ours']:.1f}×",
        f"{micros['floor']:,.1f}",
        f"{micros['ours'] / micros['floor']:.1f}×",
        f"{compiles['ours']:.1f} / {compiles[peer]:.1f}",
    ]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--odd", action="store_true", help="other sizes and losses")
    options = parser.parse_args()
    harness.print_setup("evosax")
    if options.quick:
        rows = [measure(Cell(10, 2, 5), [Open_ES], repeats=3)]
    elif options.odd:
        rows = [measure(cell, [Open_ES], repeats=5) for cell in ODD_CELLS]
    else:
        rows = [measure(cell, [Open_ES, SNES, Sep_CMA_ES], repeats=9) for cell in CELLS]
    header = ["d", "restarts", "ours, µs", "evosax, µs", "ratio", "floor, µs", "over the floor"]
    harness.print_table([*header, "compile, s: ours / evosax"], rows)


if __name__ == "__main__":
    main()
