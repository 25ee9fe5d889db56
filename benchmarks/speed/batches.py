"""Does a batch of `vmap(solve)` cost the sum of its problems, however large or uneven it is?

The fits are the peaks of `many_fits`, with no settings. Of the ten hopeless ones, five have no
valid value, and five have data that grow without a peak, so that the best peak lies at infinity.
"""

import functools

import jax
import numpy as np

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems.curves import CURVES, TIMES, X0, Fits

CURVE = CURVES["peak"]
# This many fits are also solved alone. An answer is the same if its value is within this share.
NUM_ALONE, SAME = 256, 1e-4


def fit(heights):
    return gfoi.solve(CURVE.loss, X0, (heights,))


def with_hopeless(heights):
    rows, rng = heights.copy(), np.random.default_rng(0)
    places = rng.choice(len(rows), 10, replace=False)
    rows[places[:5]] = np.nan
    rows[places[5:]] = np.exp(rng.uniform(0.2, 0.5, (5, 1)) * TIMES)
    rows[places[5:], 7] += 3
    return rows


def rows(size, repeats):
    heights = Fits.of(CURVE, 10 * size, 0).heights
    batches = {
        f"{size:,}": heights[:size],
        f"{size:,}, ten of them hopeless": with_hopeless(heights[:size]),
        f"{10 * size:,}": heights,
    }

    @functools.cache
    def program(shape):
        return jax.jit(jax.vmap(fit)).lower(jax.ShapeDtypeStruct(shape, np.float32)).compile()

    if not repeats:
        batches.popitem()
    calls = {k: functools.partial(program(y.shape), jax.device_put(y)) for k, y in batches.items()}
    times, alone = harness.race(calls, max(repeats, 1)), jax.jit(fit)
    for name, data in batches.items():
        solutions, memory = calls[name](), program(data.shape).memory_analysis()
        singles = jax.tree.map(lambda *a: np.stack(a), *map(alone, data[:NUM_ALONE]))
        is_same = np.isclose(solutions.fun[:NUM_ALONE], singles.fun, rtol=SAME, atol=0)
        is_same &= solutions.success[:NUM_ALONE] == singles.success
        yield [
            name,
            f"{solutions.nit.mean():.0f}",
            f"{solutions.nit.max():,}",
            f"{times[name].run:.2f}",
            f"{memory.temp_size_in_bytes / 2**20:.1f}",
            f"{is_same.sum()} of {len(is_same)}",
        ]


def main() -> None:
    report = harness.Report("batches", harness.parser(__doc__))
    header = ["Fits", "Steps: mean", "Most", "Seconds", "Working memory, MiB", "As when alone"]
    report.table("costs", header, rows(12, 0) if report.options.quick else rows(4_096, 3))


if __name__ == "__main__":
    main()
