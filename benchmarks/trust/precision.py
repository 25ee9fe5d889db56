"""Do answers keep their digits on JAX's default device? A GPU or TPU rounds products by default.

Each check has an exact answer from NumPy in float64. The exit status is 1 if an error is over its
limit. The last row has no limit: it shows what the device does at its default precision.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import gfoi_jax as gfoi
from benchmarks import harness

_RNG = np.random.default_rng(0)
MATRIX, BEST = _RNG.normal(size=(128, 16)), _RNG.uniform(1, 2, (32, 16))
RIGHT_SIDES = (BEST @ MATRIX.T).astype(np.float32)


def misfit(x, right_side):
    return jnp.sum((jnp.asarray(MATRIX) @ x - right_side) ** 2)


def by_minimize():
    return abs(gfoi.minimize(misfit, np.zeros(16), (RIGHT_SIDES[0],), jit=True).x - BEST[0]).max()


def by_solve():
    solve = jax.jit(jax.vmap(lambda y: gfoi.solve(misfit, np.zeros(16), (y,)).x))
    return abs(solve(RIGHT_SIDES) - BEST).max()


def against_numpy():
    """The same ten steps, compiled in float32 and on the host in float64."""

    def mean(jit):
        options = {"sigma": 1.0, "num_steps": 10, "surrogate": False, "jit": jit}
        return gfoi.minimize(lambda x: ((x - BEST[0]) ** 2).sum(), np.zeros(16), **options).mean

    return abs(mean(True) - mean(False)).max()


def at_default_precision():
    with jax.default_matmul_precision("default"):
        return by_minimize()


CHECKS = {
    "`minimize` of ‖Ax − b‖²": (by_minimize, 1e-5),
    "Ten steps beside NumPy's": (against_numpy, 1e-4),
    "`vmap(solve)` of ‖Ax − b‖²": (by_solve, 1e-5),
    "`minimize` at the default precision": (at_default_precision, np.inf),
}


def main() -> None:
    report = harness.Report("precision", harness.parser(__doc__))
    checks = list(CHECKS.items())[: 1 if report.options.quick else None]
    errors = [(name, float(check()), limit) for name, (check, limit) in checks]
    rows = (
        [name, f"{error:.0e}", f"{limit:.0e}" * (limit < np.inf)] for name, error, limit in errors
    )
    report.table("errors", ["Check", "Greatest error of x", "Limit"], rows)
    if failed := [name for name, error, limit in errors if not error <= limit]:
        sys.exit(f"These checks are over their limits: {'; '.join(failed)}.")


if __name__ == "__main__":
    main()
