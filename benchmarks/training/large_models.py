"""How do an optax update's time and memory grow with the number of parameters?"""

import functools

import jax
import jax.numpy as jnp

import gfoi_jax as gfoi
from benchmarks import harness


def measure(size, chunk_size, repeats):
    opt = gfoi.smoothed_gradient(
        lambda x: jnp.sum(jnp.abs(x - 0.3)), gamma=0.01, scaling="always", chunk_size=chunk_size
    )
    params = jnp.zeros(size)
    inputs = None, opt.init(params), params
    update = jax.jit(opt.update).lower(*inputs).compile()
    seconds = harness.race({"update": functools.partial(update, *inputs)}, repeats)["update"].run
    memory = update.memory_analysis().temp_size_in_bytes
    return [f"{1e3 * seconds:,.1f}", f"{memory / params.nbytes:.0f}"]


def main() -> None:
    report = harness.Report("large_models", harness.parser(__doc__))
    sizes, repeats = ([10**4], 1) if report.options.quick else ([10**4, 10**5, 10**6], 7)
    copies = "Copies of the parameters"
    report.table(
        "updates",
        ["d", "`chunk_size=4`: ms", copies, "No `chunk_size`: ms", copies],
        ([f"{d:,}", *measure(d, 4, repeats), *measure(d, None, repeats)] for d in sizes),
    )


if __name__ == "__main__":
    main()
