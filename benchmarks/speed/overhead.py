"""What does `minimize` cost beyond the bare `Search.run`, on a cheap objective? And what
does it cost for each call of a Python objective, beside pycma?
"""

import cma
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


def python_calls(size, num_calls, repeats):
    """The microseconds for each call of a rotated L1 loss, which itself takes about two."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    x0, counts = np.zeros(size), {}

    def fun(x):
        return np.abs(turn @ (x - 0.3)).sum()

    def ours(name, **options):
        counts[name] = gfoi.minimize(fun, x0, jit=False, max_evals=num_calls, **options).nfev

    def pycma():
        options = {"verbose": -9, "seed": 1, "maxfevals": num_calls}
        counts["pycma"] = cma.CMAEvolutionStrategy(x0, 1, options).optimize(fun).countevals

    calls = {
        "default": lambda: ours("default"),
        "plain": lambda: ours("plain", surrogate=False),
        "callback": lambda: ours("callback", surrogate=False, callback=lambda result: None),
        "pycma": pycma,
    }
    times = harness.race(calls, repeats)
    return [str(size), *(f"{1e6 * times[name].run / counts[name]:,.0f}" for name in calls)]


def main() -> None:
    report = harness.Report("overhead", harness.parser(__doc__), "cma")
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
    sizes = [5] if quick else [5, 10, 30]
    rows = (python_calls(size, (10 if quick else 300) * size, min(repeats, 3)) for size in sizes)
    header = ["d", "The defaults, µs", "`surrogate=False`", "And an idle callback", "pycma"]
    report.table("python", header, rows)


if __name__ == "__main__":
    main()
