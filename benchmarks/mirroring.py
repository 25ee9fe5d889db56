"""Should candidates come in mirrored pairs? The paper's Gaussian, 300 steps, 16 runs."""

import jax.numpy as jnp
import numpy as np

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.adaptive_speed import rosenbrock
from benchmarks.step_speed import loss


def staircase(x):
    return jnp.floor(20 * jnp.abs(x - 0.3)).sum() / 20


def final_value(fun, size, antithetic, num_steps):
    family = gfoi.Gaussian(gfoi.power_schedule(0.04, 1.0))
    options = {"family": family, "antithetic": antithetic, "num_restarts": 16, "record_mean": True}
    means = gfoi.minimize(fun, np.zeros(size), num_steps=num_steps, **options).history.mean[:, -1]
    return f"{np.median([fun(mean) for mean in means]):.3g}"


def main() -> None:
    quick = harness.parser(__doc__).parse_args().quick
    harness.print_setup()
    losses = {"absolute": loss, "staircase": staircase, "Rosenbrock": rosenbrock}
    cases = [(name, size) for name in losses for size in (10, 100)][: 1 if quick else None]
    print("The median loss at the final mean.")
    harness.print_table(
        ["loss", "d", "mirrored", "not mirrored"],
        [
            [
                name,
                str(size),
                *(final_value(losses[name], size, a, 3 if quick else 300) for a in (True, False)),
            ]
            for name, size in cases
        ],
    )


if __name__ == "__main__":
    main()
