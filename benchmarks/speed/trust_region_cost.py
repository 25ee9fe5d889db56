"""What does the trust region cost for each evaluation, beside COBYQA, and with many residuals?

Both run on Rosenbrock's function, free or within bounds and two curved constraints, for the same
number of calls: 30·d, or fewer if our trust region ends sooner. The time spent in the objective is
taken out. The fit is of a peak on a slope, with five parameters.
"""

import contextlib
import statistics
import time

import numpy as np
import scipy.optimize

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems.bbob import Finished


def limits(x):
    return np.array([x @ x - len(x) / 2, np.sum(np.cos(x)) - 0.9 * len(x)])


def ours(fun, x0, is_constrained):
    options = {"bounds": (-3, 3), "constraints": limits} if is_constrained else {}
    gfoi.minimize(fun, x0, jit=False, progress=False, **options)


def cobyqa(fun, x0, is_constrained):
    constraint = scipy.optimize.NonlinearConstraint(limits, -np.inf, 0)
    options = {"bounds": [(-3, 3)] * len(x0), "constraints": constraint} if is_constrained else {}
    scipy.optimize.minimize(fun, x0, method="COBYQA", **options)


def own_time(run, fun, budget=np.inf):
    """The milliseconds for each call that `run(fun)` spends outside `fun`, and the calls."""
    spent = []

    def timed(x):
        if len(spent) >= budget:
            raise Finished
        started, value = time.perf_counter(), fun(x)
        spent.append(time.perf_counter() - started)
        return value

    started = time.perf_counter()
    with contextlib.suppress(Finished):
        run(timed)
    return 1e3 * (time.perf_counter() - started - sum(spent)) / len(spent), len(spent)


def beside_cobyqa(size, is_constrained, repeats):
    times = []
    for seed in range(repeats):
        inputs = np.random.default_rng(seed).uniform(-2, 0.5, size), is_constrained
        own, count = own_time(lambda f, i=inputs: ours(f, *i), scipy.optimize.rosen, 30 * size)
        peers, _ = own_time(lambda f, i=inputs: cobyqa(f, *i), scipy.optimize.rosen, count)
        times.append((own, peers))
    own, peers = map(statistics.median, zip(*times, strict=True))
    return [f"{own:.2f}", f"{peers:.2f}", f"{own / peers:.2f}"]


def with_residuals(count):
    places = np.linspace(-1, 1, count)

    def curve(p):
        return p[0] * np.exp(-(((places - p[1]) / p[2]) ** 2)) + p[3] * places + p[4]

    data = curve([2, 0.1, 0.3, 0.5, 1]) + 0.05 * np.random.default_rng(0).normal(size=count)

    def run(residuals):
        gfoi.least_squares(residuals, [1, 0.2, 0.5, 0.1, 0.5], jit=False, progress=False)

    times, calls = zip(*(own_time(run, lambda p: curve(p) - data) for _ in range(3)), strict=True)
    return [f"{count:,}", str(calls[0]), f"{statistics.median(times):.2f}"]


def main() -> None:
    report = harness.Report("trust_region_cost", harness.parser(__doc__), "numpy", "scipy")
    is_quick = report.options.quick
    beside_cobyqa(2, True, 1)  # A first call imports what it needs.
    rows = (
        [str(size), *beside_cobyqa(size, False, repeats), *beside_cobyqa(size, True, repeats)]
        for size, repeats in ({2: 1} if is_quick else {5: 7, 10: 5, 30: 3}).items()
    )
    rest = ["COBYQA", "Ratio"]
    report.table("cobyqa", ["d", "Free: ours, ms", *rest, "Constrained: ours, ms", *rest], rows)
    rows = map(with_residuals, [100] if is_quick else [100, 1_000, 10_000, 100_000])
    report.table("residuals", ["Residuals", "Calls", "Our ms for each"], rows)


if __name__ == "__main__":
    main()
