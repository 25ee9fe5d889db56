"""How long does a step take, beside evosax's fastest strategy and beside the floor?

The loss is Σ|x − 0.3| in float32, N = 128, and the best point is tracked. The floor is our step
with no sampling. The `odd` part looks for cliffs at other sizes and losses, beside Open_ES.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import SNES, Open_ES, Sep_CMA_ES

import gfoi_jax as gfoi
from benchmarks import harness, tables
from benchmarks.problems.losses import loss, rastrigin, rosenbrock
from benchmarks.speed import peers
from benchmarks.speed.runs import search_run, timed_call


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
        return f"{self.size:,}{leaves}" + f", {self.loss.__name__.title()}" * (
            self.loss is not loss
        )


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
    peer = min((peer.__name__ for peer in strategies), key=micros.get, default=None)
    compiles = harness.compile_seconds({k: calls[k] for k in ("ours", peer) if k}, repeats // 3)
    if len(strategies) > 1:
        print(f"At d = {cell} with {cell.num_restarts} restarts, the fastest peer is {peer}.")
    return [
        str(cell),
        f"{cell.num_restarts:,}",
        f"{micros['ours']:,.1f}",
        peer and f"{micros[peer]:,.0f}",
        tables.Ratio(3, 2, ".1f"),
        f"{micros['floor']:,.1f}",
        f"{micros['ours'] / micros['floor']:.1f}",
        f"{compiles['ours']:.1f}",
        peer and f"{compiles[peer]:.1f}",
    ]


# Each table's cells, its peers, and its number of timed calls.
PARTS = {"usual": (CELLS, [Open_ES, SNES, Sep_CMA_ES], 9), "odd": (ODD_CELLS, [Open_ES], 5)}
HEADER = ["d", "Restarts", "Ours, µs", "evosax, µs", "Ratio", "Floor, µs", "Ours over the floor"]


def main() -> None:
    parser = harness.parser(__doc__, ["gfoi-jax", "evosax"])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    report = harness.Report("step_speed", parser, "evosax")
    options = report.options
    parts = {name: PARTS[name] for name in options.parts}
    if options.quick:
        parts = {"usual": ([Cell(10, 2, 5)], [Open_ES], 3)}
    for name, (cells, strategies, repeats) in parts.items():
        strategies = strategies if "evosax" in options.methods else []
        rows = (measure(cell, strategies, repeats) for cell in cells)
        report.table(name, [*HEADER, "Compile, s: ours", "evosax"], rows, keys=2)


if __name__ == "__main__":
    main()
