"""Sums of squares in anyone's units: a run on one, and the test of a success."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

# A success is false if a local solver gains this share of the value, beyond rounding.
MAX_GAIN = 1e-6
# Rounding is what a change in the tenth digit of each coordinate does to the value.
DIGITS = 1e-10


@dataclasses.dataclass(frozen=True)
class Problem:
    """The sum of squared `residuals`. A method sees x times `units`, and the sum times `factor`."""

    name: str
    residuals: Callable[[np.ndarray], np.ndarray]
    start: np.ndarray
    least: float
    units: np.ndarray | float = 1.0
    factor: float = 1.0

    def value(self, x):
        with np.errstate(all="ignore"):
            value = float(np.sum(self.residuals(x) ** 2))
        return value if value < np.inf else np.inf

    def is_improvable(self, x):
        """Whether Levenberg and Marquardt's method, scaled by the Jacobian, gains from here."""
        value = self.value(x)
        if value == np.inf:
            return True
        sizes = np.maximum(np.abs(x), np.where(self.start == 0, 1, np.abs(self.start)))
        with np.errstate(all="ignore"):
            shifts = [self.residuals(x + h) - self.residuals(x) for h in np.diag(DIGITS * sizes)]
        rounding = np.nansum(np.square(shifts))
        return value - self.value(self.polished(x)) > MAX_GAIN * value + rounding

    def polished(self, x):
        sizes = np.where(x == 0, 1, np.abs(x))

        def residuals(u):
            return np.clip(np.nan_to_num(self.residuals(u * sizes), nan=1e100), -1e100, 1e100)

        tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
        with np.errstate(all="ignore"):
            found = scipy.optimize.least_squares(
                residuals, x / sizes, method="lm", x_scale="jac", **tight
            )
        return found.x * sizes


class Run(NamedTuple):
    """`values` are the problem's own, in the order of the calls."""

    values: np.ndarray
    x: np.ndarray
    success: bool


class Spent(Exception):
    """A method has gone on well past its budget."""


def run(method, problem, seed, budget=None):
    """`method(fun, x0, seed, budget)` returns its answer, and whether it reports a success."""
    values = []

    def fun(x):
        if budget and len(values) >= 1.1 * budget:
            raise Spent
        values.append(problem.value(np.asarray(x) / problem.units))
        return problem.factor * values[-1]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            x, success = method(fun, problem.start * problem.units, seed, budget)
        except Spent:
            x, success = problem.start * problem.units, False
    return Run(np.array(values[:budget]), x / problem.units, bool(success))


def is_false(problem, outcome):
    return outcome.success and problem.is_improvable(outcome.x)
