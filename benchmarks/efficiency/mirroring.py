"""Should candidates come in mirrored pairs? The paper's Gaussian, 300 steps, 16 runs."""

import jax.numpy as jnp
import numpy as np

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems.losses import loss, rosenbrock


def staircase(x):
    return jnp.floor(20 * jnp.abs(x - 0.3)).sum() / 20


def final_value(fun, size, antithetic, num_steps):
    family = gfoi.Gaussian(gfoi.power_schedule(0.04, 1.0))
    options = {"family": family, "antithetic": antithetic, "num_restarts": 16, "record_mean": True}
    means = gfoi.minimize(fun, np.zeros(size), num_steps=num_steps, **options).history.mean[:, -1]
    return f"{np.median([fun(mean) for mean in means]):.2g}"


def row(name, fun, num_steps):
    pairs = ([final_value(fun, size, a, num_steps) for a in (True, False)] for size in (10, 100))
    return [name, *map(" / ".join, pairs)]


def main() -> None:
    report = harness.Report("mirroring", harness.parser(__doc__))
    losses = {"absolute value": loss, "staircase": staircase, "Rosenbrock": rosenbrock}
    cut, num_steps = (1, 3) if report.options.quick else (None, 300)
    print("The median loss at the final mean.")
    report.table(
        "losses",
        ["Loss", "d = 10: mirrored / not", "d = 100: mirrored / not"],
        (row(name, losses[name], num_steps) for name in list(losses)[:cut]),
    )


if __name__ == "__main__":
    main()
