"""Which σ and how many steps solve 99% of the fits, for each number of samples N?

The counts do not depend on the device, so they are found once, on a CPU, as `many_fits` finds them.
The accelerator's benchmark reads them, and times every N to find the fastest.
"""

import itertools

import jax

from benchmarks import harness
from benchmarks.problems.curves import CURVES, Fits
from benchmarks.speed import many_fits

METHODS = {"gfoi-jax": "tuned", "evosax": "evosax"}
HEADER = ["Curve", "Method", "N", "σ", "Steps"]


def row(curve, method, size, num_fits):
    name = METHODS[method]
    costs = many_fits.trial(curve, name, size)
    sigma = many_fits.SIGMAS[costs.index(min(costs))]
    fits, keys = Fits.of(CURVES[curve], num_fits, 0), jax.random.split(jax.random.key(0), 4)
    steps, _ = many_fits.fewest_steps(many_fits.TUNED[name][1](size), sigma, fits, keys, True)
    return [curve, method, str(size), str(sigma), str(steps)]


def main() -> None:
    report = harness.Report("fit_settings", harness.parser(__doc__, METHODS), "evosax")
    cases = list(itertools.product(["peak", "dose"], report.options.methods, [8, 16, 32, 64]))
    cases, num_fits = (cases[:1], 8) if report.options.quick else (cases, 4_096)
    report.table("settings", HEADER, (row(*case, num_fits) for case in cases), keys=3)


if __name__ == "__main__":
    main()
