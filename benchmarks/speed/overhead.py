"""What does `minimize` cost beyond the bare `Search.run`, on a cheap objective?"""

import zlib

import jax
import jax.numpy as jnp
import numpy as np

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems.losses import loss


def ever_falling(x, key):
    """Noise keeps the adaptive family from converging. Within a `Product` no regression takes over,
    so `minimize` takes every step."""
    return loss(x - jax.random.normal(key, x.shape))


def measure(label, fun, family, size, num_steps, repeats):
    x0, noisy = jnp.zeros(size), fun is ever_falling
    search = gfoi.Search(fun, family, noisy=noisy)
    calls = {
        "bare": lambda: search.run(search.init(x0), jax.random.key(0), num_steps),
        "minimize": lambda: gfoi.minimize(
            fun, x0, family=family, noisy=noisy, num_steps=num_steps, progress=False
        ),
    }
    bare, whole = (time.run for time in harness.race(calls, repeats).values())
    return [
        label,
        str(size),
        f"{num_steps:,}",
        f"{bare:.2f}",
        f"{whole:.2f}",
        f"{whole / bare:.2f}",
    ]


def python_step(num_steps, repeats):
    def erratic(x):
        """It gives the search nothing to converge on, and is not random."""
        return zlib.crc32(x.tobytes()) / 2**32

    def call():
        return gfoi.minimize(erratic, np.zeros(10), jit=False, num_steps=num_steps)

    return 1e3 * harness.race({"python": call}, repeats)["python"].run / num_steps


def main() -> None:
    report = harness.Report("overhead", harness.parser(__doc__))
    quick = report.options.quick
    cases = [
        ("`Gaussian`", loss, gfoi.Gaussian(), 10, 100 if quick else 100_000),
        ("`Gaussian`", loss, gfoi.Gaussian(), 100, 20_000),
        (
            "`AdaptiveGaussian`, noisy",
            ever_falling,
            gfoi.Product(gfoi.AdaptiveGaussian()),
            10,
            20_000,
        ),
    ]
    repeats = 1 if quick else 5
    report.table(
        "compiled",
        ["Family", "d", "Steps", "`Search.run`, s", "`minimize`, s", "Ratio"],
        (measure(*case, repeats) for case in (cases[:1] if quick else cases)),
        keys=2,
    )
    row = ["10", f"{python_step(120, repeats):.2f}"]
    report.table("python", ["d", "A step with a Python objective, beyond its calls, ms"], [row])


if __name__ == "__main__":
    main()
