"""`Evaluator`: calls the objective within the budget, and keeps the best of what it returns."""

import abc
import warnings
from typing import TYPE_CHECKING

import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.multiobjective.evaluations import Archive, Evaluations
from gfoi_jax.multiobjective.log import Log
from gfoi_jax.multiobjective.variables import Variables
from gfoi_jax.run.plan import Plan
from gfoi_jax.trials.evaluation import Widths

if TYPE_CHECKING:
    from gfoi_jax.multiobjective.searches import Search

# A stored value may come from another device, or another size of batch.
_SHARE_OF_ROUNDING = 1e-4


class Evaluator(abc.ABC):
    """Its subclasses call the objective in Python, or compile it.

    Attributes:
        nfev: The evaluations so far, with those that a checkpoint holds.
        widths: The numbers of constraints, of equalities, and of objectives in the place of
            residuals. It is None until a valid evaluation has shown them.
        has_surplus: Whether the archive holds points from a checkpoint that the run will not ask
            for again. The portfolio then takes them in, and clears this.
        has_returned: Whether any call has returned, with valid values or not.
    """

    def __init__(self, plan: Plan, variables: Variables, log: Log) -> None:
        self.plan, self.variables, self.archive, self._log = plan, variables, Archive(), log
        self.max_evals = checks.integer("max_evals", plan.options["max_evals"], 1)
        self.nfev, self.has_surplus, self.has_returned = 0, False, False
        self.widths: Widths | None = None

    @property
    def evals_left(self) -> int:
        return self.max_evals - self.nfev

    @abc.abstractmethod
    def evaluate(self, rows: np.ndarray) -> Evaluations:
        """Evaluate these points, or as many of the first as the budget allows."""

    @abc.abstractmethod
    def step(self, searches: list["Search"], num_steps: int) -> tuple[list["Search"], Evaluations]:
        """Step the searches together. The rows come by step, then by search, then by sample.

        If the budget ends first, there are fewer rows.
        """

    @abc.abstractmethod
    def measure(self, row: np.ndarray) -> tuple[Evaluations, Widths | None]:
        """Evaluate one point outside the run. The widths are None if it is not valid."""

    def resume(self) -> None:
        """Take in what the checkpoint holds, and warn if the objective seems to have changed."""
        for count, stored, widths in self._log.stored:
            self.nfev, self.widths = self.nfev + count, self.widths or widths
            self.archive.add(stored)
        if self.evals_left < 0:
            raise ValueError(
                f"The checkpoint is already at {self.nfev:,} evaluations, past this call's "
                "max_evals. Raise it, or pass another path."
            )
        if (best := self.archive.best()) is None:
            return
        old = best.take([best.size // 2])
        new, widths = self.measure(old.rows[0])
        if widths not in (None, self.widths):
            self._log.refuse(f"has {described(self.widths)}, and this run {described(widths)}")
        before, now, every = (np.hstack([own.values, own.constraints]) for own in (old, new, best))
        slack = _SHARE_OF_ROUNDING * np.nan_to_num(abs(every), posinf=0).max(axis=0)
        # A constraint that is active all along the front is nothing but rounding there.
        slack[old.values.size :] += (
            16 * np.finfo(self.variables.start.dtype).eps * abs(old.rows).max()
        )
        if not (widths and ((abs(now - before) <= slack) | (now == before)).all()):
            warnings.warn(
                f"At a point of {self._log.name}, the objectives and constraints were {before[0]}, "
                f"and are now {now[0]}."
                " If the functions have changed, the front mixes two problems: pass another path.",
                stacklevel=checks.users_stacklevel(),
            )


def described(widths: Widths | None) -> str:
    return "{2} objectives, {0} constraints and {1} equalities".format(*widths or Widths())
