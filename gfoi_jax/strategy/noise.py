"""The answer of a noisy objective. It works in NumPy and in JAX.

The least value that a noisy search has seen is a lucky draw. So the answer is the centre of the
search distribution, and its value is the mean of fresh draws that played no part in the search.
That mean is unbiased, and the draws' scatter gives its standard error.
"""

from typing import NamedTuple, Self

import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import Array, library
from gfoi_jax.core.outliers import mean_and_deviation
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.regression.evidence import CLEARLY
from gfoi_jax.phases.state import SearchState, Setup
from gfoi_jax.phases.status import Status
from gfoi_jax.trials.evaluation import Evaluations

# The draws that value a noisy answer. Their standard error is then known to about an eighth.
NUM_FINAL_DRAWS = 32


def num_valued_points(num_restarts: int) -> int:
    """Each restart's answer gets final draws. The best of several gets them once more, since
    choosing the best favours luck."""
    return num_restarts + (num_restarts > 1)


def answer(setup: Setup, state: SearchState) -> PyTree:
    """The search's centre. But until the regression has made a fit, the best point seen is better
    than the centre, unless the values had different keys and so do not compare."""
    centre, best = setup.stepper.family.mode(state.step.params), state.archive.best
    if state.evidence is None:
        return centre
    tested = state.evidence.tested
    is_tested = library(tested).isfinite(tested).all()
    centre = control.choose(is_tested, state.step.params.space.point(tested), centre)
    if setup.stepper.shares_keys:
        return centre
    takes_best = (state.evidence.status == Status.RUNNING) & (best.value < np.inf)
    return control.choose(takes_best, best.x, centre)


class MeanEstimate(NamedTuple):
    """What the final draws show of one point.

    Attributes:
        value: The mean of the valid draws, or +inf if there is none.
        violation: The most by which a constraint's mean is clearly above 0.
        stderr: The standard error of `value`. It is +inf with fewer than two valid draws.
        deviation: The standard deviation of one draw.
        residuals: The means of the residuals, or None if there are none.
        count: The number of valid draws.
    """

    value: Array
    violation: Array
    stderr: Array
    deviation: Array
    residuals: Array | None
    count: Array  # type: ignore[assignment]

    @property
    def cautious_stderr(self) -> Array:
        """A few draws can understate their own scatter. This widens the error as Student's t widens
        three standard errors, by the series of Cornish and Fisher."""
        freedom = library(self.count).maximum(self.count - 1, 1)
        return self.stderr * (1 + 2.5 / freedom + 5.75 / freedom**2)

    @classmethod
    def of(cls, draws: Evaluations, state: SearchState) -> Self:
        values, _ = draws.screened()
        xp, is_valid = library(values), values < np.inf
        count = is_valid.sum().astype(values.dtype)
        value, deviation = mean_and_deviation(values, is_valid)
        if state.evidence is not None:
            # So few draws can miss a rare event that the search has seen.
            deviation = xp.maximum(deviation, state.evidence.noise / 2)
        violation = xp.zeros_like(value)
        if (inequalities := draws.inequalities) is not None:
            means, deviations = mean_and_deviation(inequalities, is_valid[:, None])
            violation = xp.max(
                means - CLEARLY * deviations / xp.sqrt(xp.maximum(count, 1)), initial=0
            )
        stderr, residuals = xp.where(count > 1, deviation / xp.sqrt(count), np.inf), None
        if draws.residuals is not None:
            residuals = mean_and_deviation(draws.residuals, is_valid[:, None])[0]
        return cls(value, violation, stderr, deviation, residuals, count)
