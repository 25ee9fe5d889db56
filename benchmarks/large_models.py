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
    return [
        f"{size:,}",
        str(chunk_size),
        f"{1e3 * seconds:,.1f}",
        f"{1e9 * seconds / size:.0f}",
        f"{memory / 2**20:.1f}",
        f"{memory / params.nbytes:.1f}",
    ]


def main() -> None:
    quick = harness.parser(__doc__).parse_args().quick
    harness.print_setup()
    cases = [(size, chunk) for chunk in (4, None) for size in (10**4, 10**5, 10**6)]
    harness.print_table(
        ["d", "chunk_size", "ms", "ns a parameter", "temporary MiB", "copies of the parameters"],
        [measure(*case, repeats=1 if quick else 7) for case in (cases[:1] if quick else cases)],
    )


if __name__ == "__main__":
    main()
