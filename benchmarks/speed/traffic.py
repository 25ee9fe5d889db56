"""How many bytes cross between devices in a step? They are read from the compiled program.

It uses the devices that JAX finds, or eight virtual ones on a CPU. Nothing is timed.
"""

import collections
import math
import re

import jax
import jax.numpy as jnp

import gfoi_jax as gfoi
from benchmarks import harness

# The family, d and N.
CELLS = [
    ("Gaussian", 100, 128),
    ("Gaussian", 100, 8_000),
    ("Gaussian", 1_000_000, 8_000),
    ("diagonal", 10_000, 8_000),
    ("full", 100, 8_000),
]
_COLLECTIVE = re.compile(r"= (.*?) (all-[a-z-]+?|reduce-scatter|collective-[a-z]+)(?:-done)?\(")


def collectives(compiled):
    """The bytes in the results of each kind of collective."""
    sizes = collections.Counter()
    for shapes, kind in _COLLECTIVE.findall(compiled.as_text()):
        if not kind.endswith("-start"):
            for bits, lengths in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shapes):
                count = math.prod(map(int, re.findall(r"\d+", lengths)))
                sizes[kind] += count * int(bits or 8) // 8
    return dict(sizes)


def measure(name, size, num_samples, mesh):
    family = gfoi.Gaussian() if name == "Gaussian" else gfoi.AdaptiveGaussian(covariance=name)
    search = gfoi.Search(lambda x: jnp.sum(jnp.abs(x)), family, num_samples=num_samples, mesh=mesh)
    step = jax.jit(search.step).lower(search.init(jnp.zeros(size)), jax.random.key(0))
    sent = collectives(step.compile())
    numbers = size, num_samples, sent.pop("all-gather", 0), sent.pop("all-reduce", 0)
    if sent:
        print(f"{name} at d = {size:,} also sends {sent}.")
    label = "`Gaussian`" if name == "Gaussian" else name
    return [label, *(f"{n:,}" for n in (*numbers, 4 * size * num_samples))]


def main() -> None:
    jax.config.update("jax_num_cpu_devices", 8)
    report = harness.Report("traffic", harness.parser(__doc__))
    quick = report.options.quick
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    print(f"Bytes a step, on {mesh.size} devices.")
    header = ["Family", "d", "N", "Gathered", "Summed", "The candidates, never sent"]
    rows = (measure(*cell, mesh) for cell in CELLS[: 1 if quick else None])
    report.table("bytes", header, rows, keys=3)


if __name__ == "__main__":
    main()
