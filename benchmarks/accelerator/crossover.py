"""From what size is the device faster than the CPU of the same machine?"""

import jax

from benchmarks.accelerator import cells as parts
from benchmarks.accelerator import fits, steps
from benchmarks.accelerator.cells import Cell

JOBS = {
    "Fits with no settings": lambda size: fits.untuned("peak", size, None),
    "d of a step with N = 128": lambda size: steps.entrants("Gaussian", size, 128, 1),
}
SIZES = [(1, 64, 256, 1_024, 4_096), (10, 100, 1_000, 10_000)]


def entrants(job, size):
    """The CPU's entrant is compiled in its first call, with the CPU as JAX's default device."""
    with jax.default_device("cpu"):
        on_cpu = JOBS[job](size)["ours"]
    compiled = jax.jit(on_cpu.function)

    def call(*inputs):
        with jax.default_device("cpu"):
            return compiled(*inputs)

    return {"ours": JOBS[job](size)["ours"], "cpu": on_cpu._replace(function=call, is_pure=False)}


def cells(quick):
    cases = [(job, size) for job, sizes in zip(JOBS, SIZES, strict=True) for size in sizes]
    return [Cell("crossover", entrants, case) for case in (cases[-4:-3] if quick else cases)]


def tables(records):
    def row(record):
        (job, size), (ours, cpu) = record["case"], record["entrants"].values()
        micros = (parts.shown(own, "seconds", ",.1f", 1e6) for own in (ours, cpu))
        return [job, f"{size:,}", *micros, parts.ratio(cpu, ours)]

    header = ["Size of", "Size", "The device, µs each", "The CPU, µs each", "Ratio"]
    yield "crossover", header, list(map(row, records))
