"""Do 256 restarts list every minimum once, and at what cost beside a loop over L-BFGS-B?

Both start uniformly in the box, with no settings. SciPy gets the function in NumPy, and takes its
gradient by differences. It has no list of minima, so all its successes count as listed, and the
known minima say which are distinct. A listed point is false if it is over 1% of the box from any.
"""

import functools

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems.wells import WELLS


def ours(wells, num_restarts):
    bounds = wells.lower, wells.upper
    fun = functools.partial(wells.fun, xp=jnp)
    result = gfoi.minimize(fun, wells.start, bounds=bounds, num_restarts=num_restarts)
    return result.minima.x, result.nfev


def scipy_loop(wells, num_restarts):
    bounds = optimize.Bounds(wells.lower, wells.upper)
    starts = np.random.default_rng(0).uniform(bounds.lb, bounds.ub, (num_restarts, len(bounds.lb)))
    runs = [optimize.minimize(wells.fun, x0, (np,), "L-BFGS-B", bounds=bounds) for x0 in starts]
    points = np.reshape([run.x for run in runs if run.success], (-1, len(bounds.lb)))
    return points, sum(run.nfev for run in runs)


METHODS = {"gfoi-jax": ours, "L-BFGS-B": scipy_loop}


def rows(options):
    for name in list(WELLS)[: 1 if options.quick else None]:
        wells, size = WELLS[name](), 4 if options.quick else 256
        calls = {key: functools.partial(METHODS[key], wells, size) for key in options.methods}
        for method, time in harness.race(calls, 1 if options.quick else 3).items():
            points, nfev = calls[method]()
            numbers = wells.nearest(points)
            found = f"{len(set(numbers) - {-1})} of {len(wells.minima)}"
            cells = [str(len(points)), found, str(np.sum(numbers < 0)), f"{nfev:,}"]
            yield [name, method, *cells, f"{time.run:.2f}", f"{time.run + time.compile:.1f}"]


def main() -> None:
    report = harness.Report("minima", harness.parser(__doc__, METHODS), "scipy")
    header = ["Function", "Method", "Listed", "Distinct minima", "False", "Evaluations"]
    report.table("found", [*header, "Seconds", "At first"], rows(report.options), keys=2)


if __name__ == "__main__":
    main()
