"""The step on Σ|x − 0.3| in float32, beside the fastest of evosax's like strategies.

The floor is the objective alone, on stored candidates.
"""

import jax
import jax.numpy as jnp

import gfoi_jax as gfoi
from benchmarks.accelerator import cells as parts
from benchmarks.accelerator.cells import Cell, Entrant
from benchmarks.problems.losses import loss
from benchmarks.speed import peers
from benchmarks.speed.runs import search_run
from gfoi_jax.families.adaptive import MAX_AUTO_FULL

FAMILIES = {
    "Gaussian": gfoi.Gaussian(),
    "default": gfoi.AdaptiveGaussian(),
    "diagonal": gfoi.AdaptiveGaussian(covariance="diagonal"),
}
# d, N and the number of restarts.
SIZES = [
    (10, 128, 1),
    (10, 16_384, 1),
    (100, 1_024, 1),
    (1_000, 128, 1),
    (1_000, 16_384, 1),
    (30_000, 1_024, 1),
    (1_000_000, 128, 1),
    (1_000_000, 1_024, 1),
    (10, 128, 256),
    (10, 128, 16_384),
    (100, 128, 1_024),
    (1_000, 128, 256),
]
# cuSOLVER decomposes larger matrices one at a time, so CMA_ES would take minutes on a batch.
_MAX_BATCHED_EIGH = 32


def like_strategies(family, size, num_restarts):
    if family == "Gaussian":
        return ["Open_ES", "SNES", "Sep_CMA_ES"]
    if family == "diagonal":
        return ["SNES", "Sep_CMA_ES"]
    if size > MAX_AUTO_FULL:
        return ["Rm_ES", "CR_FM_NES", "LM_MA_ES"]
    return ["MA_ES"] + ["CMA_ES"] * (num_restarts == 1 or size <= _MAX_BATCHED_EIGH)


def entrants(family, size, num_samples, num_restarts):
    x0, key = jnp.zeros(size), jax.random.key(0)
    num_steps = min(max(2**31 // (size * num_samples * num_restarts), 8), 200)
    search = gfoi.Search(loss, FAMILIES[family], num_samples=num_samples)
    runs = {"ours": search_run(search, x0, num_steps)}
    if parts.is_installed("evosax"):
        from evosax import algorithms

        for name in like_strategies(family, size, num_restarts):
            strategy = getattr(algorithms, name)(num_samples, x0)
            runs[name] = peers.evosax_run(strategy, loss, x0, num_steps)
    if num_restarts > 1:
        runs, key = (
            {k: jax.vmap(run) for k, run in runs.items()},
            jax.random.split(key, num_restarts),
        )

    def floor(x):
        """Each step depends on the last, or XLA would evaluate the objective only once."""

        def step(values, _):
            values = jax.vmap(loss)(x + 1e-12 * values[:, None])
            return jax.lax.optimization_barrier(values), None

        # XLA launches fewer than five kernels one by one, which is slower than as a graph.
        return jax.lax.scan(step, x[:, 0], length=num_steps, unroll=8)[0]

    candidates = jax.random.uniform(jax.random.key(1), (num_restarts * num_samples, size))
    each = {name: Entrant(run, (key,), num_steps) for name, run in runs.items()}
    return each | {"floor": Entrant(floor, (candidates,), num_steps)}


def cells(quick):
    cases = [(family, *sizes) for family in ("Gaussian", "default") for sizes in SIZES]
    cases += [("diagonal", *sizes) for sizes in (SIZES[3], SIZES[6], SIZES[11])]
    return [Cell("steps", entrants, case) for case in ([("default", 3, 8, 2)] if quick else cases)]


def tables(records):
    def row(record):
        (family, *sizes), each = record["case"], record["entrants"]
        (name, peer), ours = parts.fastest(each), each["ours"]
        micros = (parts.shown(own, "seconds", ",.1f", 1e6) for own in (each["floor"], ours, peer))
        numbers = (f"{size:,}" for size in sizes)
        return [
            family,
            *numbers,
            *micros,
            name,
            parts.ratio(peer, ours),
            parts.compiles(ours, peer),
        ]

    header = ["Family", "d", "N", "Restarts", "Floor, µs", "Ours, µs", "evosax, µs", "Its fastest"]
    yield "steps", [*header, "Ratio", "Compile, s: ours, evosax"], list(map(row, records))
