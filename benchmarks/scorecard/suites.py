"""The scorecard's suites, and the cases in each.

A suite with *no model* has `surrogate=False`, which is what a compiled objective gets. On BBOB's
suites and in a box, the problem ends the run. Elsewhere the search stops by its own rules.

BBOB's instances, the seeds and the fitted models are not those that the manual holds out or
reports. Moré and Wild's problems and the constrained ones are the same, with other units or starts.
The noisy suite is the tuning half of `benchmarks.noise.regret`, at d ≤ 6.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

from benchmarks.noise import cases as noisy
from benchmarks.problems import fits, many_minima
from benchmarks.scorecard import batches, runs
from benchmarks.scorecard.outcome import FIRST_SEED, Outcome

SMOOTH = (1, 2, 5, 6, 8, 9, 10, 11, 12, 13, 14)
ROUGH = (3, 4, 7, *range(15, 25))
BOXED = [name for name in many_minima.FUNCTIONS if name not in many_minima.HELD_OUT]


class Suite(NamedTuple):
    """`run(*case)` gives the outcome of a run, or a list of them for a batch.

    Attributes:
        cases: A list, or a function that makes one if that needs a slow import.
        quick_case: What the quick mode runs, if the first case is too large for it.
    """

    run: Callable[..., Outcome | list[Outcome]]
    cases: list[tuple] | Callable[[], list[tuple]]
    quick_case: tuple | None = None

    def chosen(self, most=None, is_quick=False):
        """All the cases, or at `most` so many, spread evenly."""
        if is_quick and self.quick_case:
            return [self.quick_case]
        cases = self.cases() if callable(self.cases) else self.cases
        count = 1 if is_quick else min(most or len(cases), len(cases))
        return [cases[n * len(cases) // count] for n in range(count)]


def grid(*axes):
    return list(itertools.product(*axes))


def seeds(count):
    return range(FIRST_SEED, FIRST_SEED + count)


def no_model(run):
    return functools.partial(run, surrogate=False)


def noisy_cases():
    return [(300, *case) for size in noisy.SIZES[:3] for case in noisy.cases(size, False)]


SMOOTH_CASES = grid([5], SMOOTH, range(6, 9)) + grid([10], SMOOTH, [6, 7])
VALLEYS = grid(["rotated"], [4, 8], seeds(10))
SUITES = {
    "smooth": Suite(runs.on_bbob, SMOOTH_CASES),
    "smooth-no-model": Suite(no_model(runs.on_bbob), SMOOTH_CASES),
    "rough": Suite(runs.on_bbob, grid([5], ROUGH, range(6, 10))),
    "rough-no-model": Suite(no_model(runs.on_bbob), grid([5], ROUGH, range(6, 10))),
    "units": Suite(runs.on_more_wild, grid(range(53), seeds(1))),
    "fits": Suite(runs.on_a_fit, grid(fits.TUNING, seeds(5))),
    "fits-no-model": Suite(no_model(runs.on_a_fit), grid(fits.TUNING, seeds(5))),
    "kinked": Suite(runs.on_a_valley, VALLEYS),
    "kinked-no-model": Suite(
        no_model(runs.on_a_valley), VALLEYS + grid(["factor"], [15], seeds(3))
    ),
    "constrained": Suite(runs.with_constraints, grid(runs.CONSTRAINED, seeds(2))),
    "constrained-no-model": Suite(
        no_model(runs.with_constraints), grid(runs.CONSTRAINED, seeds(1))
    ),
    "integer": Suite(runs.on_mixint, grid([5], range(1, 25), [6, 7])),
    "boxed": Suite(runs.in_a_box, grid(BOXED, seeds(2))),
    "small-budget": Suite(runs.on_a_small_budget, grid([3], range(1, 25), [6])),
    "objectives": Suite(runs.with_two_objectives, grid([5], range(1, 56, 2), [6])),
    "noisy": Suite(runs.with_noise, noisy_cases),
    "compiled": Suite(batches.solved, grid(batches.KINDS, [64]), quick_case=("bowls", 4)),
}
