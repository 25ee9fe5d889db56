"""What the scorecard keeps of a run, and how it scores one."""

from typing import NamedTuple

import numpy as np

# The targets outside BBOB, as shares of the gap to the minimum.
GAPS = np.logspace(-1, -7, 13)
# The manual's benchmarks use lower seeds.
FIRST_SEED = 1_000


class Outcome(NamedTuple):
    """`success` and `false` are None if the run is not meant to stop by itself."""

    score: float
    evaluations: int
    success: bool | None = None
    false: bool | None = None

    def plain(self):
        """The same in Python's own numbers, which JSON can hold."""
        flags = (None if flag is None else bool(flag) for flag in (self.success, self.false))
        return Outcome(round(float(self.score), 5), int(self.evaluations), *flags)


class Measured(NamedTuple):
    """The outcomes of one case, which is a single run or a batch, and the time that it took."""

    outcomes: list[Outcome]
    seconds: float


def area(gaps, size, budget):
    """The score of a run, from the relative gap to the minimum at each of its evaluations."""
    best = np.fmin.accumulate(gaps)
    budgets = np.geomspace(size + 1, budget, 60).round().astype(int)
    return np.mean(best[np.minimum(budgets, len(best)) - 1, None] <= GAPS)
