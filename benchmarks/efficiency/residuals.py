"""Moré and Wild's 53 problems from their residuals, against DFO-LS and SciPy's `least_squares`.

The cells are areas, as in `benchmarks.trust.more_wild`, of the true values at the points that were
evaluated. The clean problems have 1,000·(d + 1) calls. With *noise*, each residual is multiplied by
1 + 0.01·ξ, and with *failures* a tenth of the calls give NaN. Those two have 100·(d + 1) calls.

The peers get more than we do. Their tolerances are tightened, they see x in units of the start, and
the residuals in units of the first ones. They are told of noise, and restarted if they stop.
"""

import contextlib
import functools
import logging
import warnings

import dfols
import numpy as np
import scipy.optimize

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems.bbob import Finished
from benchmarks.trust.more_wild import TOLERANCES, budgets, problems

NOISE, FAILURE_RATE = 0.01, 0.1
# Each condition's units, and its calls for each of d + 1.
CONDITIONS = {
    "As published": ("as published", 1_000),
    "Other units": ("other units", 1_000),
    "Noise": ("as published", 100),
    "Failures": ("as published", 100),
}


def ours(residuals, x0, seed, budget, flaw):
    gfoi.least_squares(residuals, x0, key=seed, max_evals=2 * budget, jit=False, progress=False)


def as_peer(solve, residuals, x0, seed, budget, flaw):
    """Run `solve(fun, start, budget, flaw)` in good units. With a flaw, it starts again from its
    best point whenever it stops, or raises an error at a NaN."""
    units, sizes, least = np.where(x0 == 0, 1, np.abs(x0)), [], np.inf
    best = x0 / units

    def scaled(u):
        nonlocal best, least
        if (size := np.linalg.norm(values := residuals(u * units))) < least:
            best, least = u.copy(), size
            sizes.append(size)
        return values / (sizes[0] if sizes else 1)

    np.random.seed(seed)  # noqa: NPY002
    logging.disable(logging.WARNING)  # DFO-LS logs each NaN.
    for _ in range(budget if flaw else 1):
        with contextlib.suppress(ValueError):
            solve(scaled, best, budget, flaw)


def dfo_ls(fun, start, budget, flaw):
    options = {"maxfun": budget, "rhoend": 1e-12, "objfun_has_noise": flaw == "Noise"}
    tight = {"model.abs_tol": 0.0, "model.rel_tol": 0.0}
    dfols.solve(fun, start, user_params=tight, do_logging=False, **options)


def from_scipy(fun, start, budget, flaw):
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    step = NOISE**0.5 if flaw == "Noise" else None
    scipy.optimize.least_squares(fun, start, diff_step=step, max_nfev=budget, **tight)


METHODS = {
    harness.OURS: ours,
    "DFO-LS": functools.partial(as_peer, dfo_ls),
    "SciPy": functools.partial(as_peer, from_scipy),
}


def area(method, condition, seed, index):
    units, evals_per_point = CONDITIONS[condition]
    problem, rng, values = problems(units, seed)[index], np.random.default_rng([seed, index]), []
    points = len(problem.start) + 1
    levels = problem.least + TOLERANCES * (problem.value(problem.start) - problem.least)

    def residuals(x):
        with np.errstate(all="ignore"):
            exact = problem.residuals(x / problem.units)
        fails = condition == "Failures" and rng.random() < FAILURE_RATE
        values.append(np.inf if fails else np.nan_to_num(exact @ exact, nan=np.inf))
        if values[-1] <= levels[-1] or len(values) == evals_per_point * points:
            raise Finished
        exact = exact * (1 + NOISE * (condition == "Noise") * rng.normal(size=len(exact)))
        return np.nan * exact if fails else problem.factor**0.5 * exact

    x0 = problem.start * problem.units
    flaw = condition if condition in ("Noise", "Failures") else None
    with contextlib.suppress(Finished):
        METHODS[method](residuals, x0, seed, evals_per_point * points, flaw)
    evals = (points * budgets(evals_per_point)).round().astype(int)
    best = np.minimum.accumulate(values)[np.minimum(evals, len(values)) - 1]
    return np.mean(best[:, None] <= levels)


def row(options, method):
    seeds, count = ([0], 1) if options.quick else (range(2), len(problems("as published", 0)))
    cells = [method]
    for condition in CONDITIONS:
        cases = [(method, condition, seed, index) for seed in seeds for index in range(count)]
        cells.append(f"{harness.each(options, 'residuals', area, cases).mean():.3f}")
    return cells


def main() -> None:
    parser = harness.parser(__doc__, METHODS, jobs=True)
    report = harness.Report("residuals", parser, "DFO-LS", "scipy", "optimagic")
    warnings.simplefilter("ignore")
    rows = (row(report.options, method) for method in report.options.methods)
    report.table("areas", ["Method", *CONDITIONS], rows)


if __name__ == "__main__":
    main()
