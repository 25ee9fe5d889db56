"""How many operations does a step of `minimize` compile to? Each would be a kernel on a GPU.

No accelerator is needed or used. The program takes its accelerator's branches, and the CPU's
compiler fuses it, so the counts stand in for kernel launches and say nothing of their time.
"""

import contextlib
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import gfoi_jax as gfoi
from benchmarks import harness
from gfoi_jax.core import devices, programs
from gfoi_jax.run.loops import chunks

# These only name or pass on arrays that already exist.
_FREE = {"parameter", "tuple", "get-tuple-element", "bitcast", "constant"}
_OBJECTIVE = "the_objective"


@contextlib.contextmanager
def as_on_an_accelerator():
    def default_branch(*args, default, **platforms):
        return default(*args)

    jax.clear_caches()
    with (
        mock.patch.object(devices, "is_cpu", return_value=False),
        mock.patch.object(jax.lax, "platform_dependent", default_branch),
    ):
        yield
    jax.clear_caches()


def compiled_chunk(size, num_samples):
    """The optimised text of the program that takes the evolution's steps."""
    texts, run = [], programs.run

    def noting(function, *args, **options):
        if function is chunks.advance:
            lowered = programs.program(function, *args).lower(jax.tree.leaves(args))
            texts.append(lowered.compile().as_text())
            raise KeyboardInterrupt
        return run(function, *args, **options)

    def the_objective(x):
        return jnp.sum((x - 0.3) ** 2)

    with as_on_an_accelerator(), mock.patch.object(programs, "run", noting):
        gfoi.minimize(jax.jit(the_objective), np.zeros(size), sigma=1, num_samples=num_samples)
    return texts[0]


def operations(computations, name):
    """The lines of a computation that do work. Those of an inner loop count once."""
    for line in computations[name]:
        operation, rest = re.search(r" = .*? ([a-z][\w-]*)\((.*)", line).groups()
        if operation not in _FREE:
            yield line
        if operation in ("while", "conditional", "call"):
            for inner in set(re.findall(r"%([\w.-]+)", rest)) & computations.keys():
                yield from operations(computations, inner)


def counts(text):
    """The operations in the loop of steps, and in the loop of stretches around it, if any."""
    found = re.finditer(r"^(?:ENTRY )?%(\S+) .*\{\n((?:  .*\n)*)\}", text, re.MULTILINE)
    computations = {match[1]: match[2].splitlines() for match in found}
    loops = [list(operations(computations, name)) for name in re.findall(r"body=%([\w.-]+)", text)]
    step, *outer = sorted(len(lines) for lines in loops if _OBJECTIVE in "".join(lines))
    return step, max(outer, default=step) - step


def main() -> None:
    report = harness.Report("operations", harness.parser(__doc__))
    cells = [(10, 8), (1_000, 4_096)][: 1 if report.options.quick else None]
    rows = (
        [f"{size:,}", f"{num_samples:,}", *map(str, counts(compiled_chunk(size, num_samples)))]
        for size, num_samples in cells
    )
    report.table("counts", ["d", "N", "In each step", "Once in 16 steps"], rows, keys=2)


if __name__ == "__main__":
    main()
