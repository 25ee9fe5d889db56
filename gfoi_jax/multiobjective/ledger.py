"""`Ledger`: spends the budget through an evaluator, and keeps the best of what that returns."""

import abc
from typing import TYPE_CHECKING

import numpy as np

from gfoi_jax.multiobjective.evaluations import FrontArchive, VectorEvaluations
from gfoi_jax.multiobjective.log import ParetoFile
from gfoi_jax.multiobjective.variables import Variables
from gfoi_jax.run.evaluators.evaluator import Evaluator
from gfoi_jax.run.storage import recheck
from gfoi_jax.run.storage.records import UnusableError
from gfoi_jax.trials.evaluation import Evaluations, OutputSizes

if TYPE_CHECKING:
    from gfoi_jax.multiobjective.searches import AimedSearch


class Ledger(abc.ABC):
    """Its subclasses step the searches in NumPy, or in a compiled loop.

    Attributes:
        nfev: The evaluations so far, with those that a checkpoint holds.
        output_sizes: The numbers of constraints, of equalities, and of objectives in the place of
            residuals. It is None until a valid evaluation has shown them.
        has_surplus: Whether the archive holds points from a checkpoint that the run will not ask
            for again. The portfolio then takes them in, and clears this.
    """

    def __init__(self, evaluator: Evaluator, variables: Variables, log: ParetoFile) -> None:
        assert evaluator.options.max_evals is not None
        self.evaluator = evaluator
        self.options = evaluator.options
        self.variables = variables
        self.archive = FrontArchive()
        self._log = log
        self.max_evals = evaluator.options.max_evals
        self.nfev = 0
        self.has_surplus = False
        self.output_sizes: OutputSizes | None = None

    @property
    def evals_left(self) -> int:
        return self.max_evals - self.nfev

    @abc.abstractmethod
    def evaluate(self, rows: np.ndarray) -> VectorEvaluations:
        """Evaluate these points, or as many of the first as the budget allows."""

    @abc.abstractmethod
    def step(
        self, searches: list["AimedSearch"], num_steps: int
    ) -> tuple[list["AimedSearch"], VectorEvaluations]:
        """Step the searches together. The rows come by step, then by search, then by sample.

        If the budget ends first, there are fewer rows.
        """

    def resume(self) -> None:
        """Take in what the checkpoint holds, and refuse an objective that has changed."""
        for count, stored, sizes in self._log.stored:
            self.nfev, self.output_sizes = self.nfev + count, self.output_sizes or sizes
            self.archive.add(stored)
        if self.evals_left < 0:
            raise ValueError(
                f"The checkpoint is already at {self.nfev:,} evaluations, past this call's "
                "max_evals. Raise it, or pass another path."
            )
        if (best := self.archive.best()) is None:
            return
        old = best.take([best.size // 2])
        before, every = (np.hstack([own.values, own.constraints]) for own in (old, best))
        slack = recheck.SHARE_OF_ROUNDING * np.nan_to_num(abs(every), posinf=0).max(axis=0)
        # A constraint that is active all along the front is nothing but rounding there. The stored
        # run may have been in float32, if its points fit into that.
        is_single = np.array_equal(best.rows, best.rows.astype(np.float32))
        eps = np.finfo(np.float32 if is_single else self.variables.start.dtype).eps
        slack[old.values.size :] += 16 * eps * abs(old.rows).max()
        sizes, tolerance = self.output_sizes, self.options.problem.objective.equality_tol

        def difference(again: Evaluations) -> str | None:
            if again.values < np.inf and again.sizes != sizes:
                raise UnusableError(
                    f"has {described(sizes)}, and this run {described(again.sizes)}"
                )
            new = VectorEvaluations.in_residuals(
                old.rows, Evaluations.stacked([again], sizes, tolerance)
            )
            now = np.hstack([new.values, new.constraints])
            if ((abs(now - before) <= slack) | (now == before)).all():
                return None
            return f"the objectives and constraints were {before[0]}, and are now {now[0]}"

        with self._log.refusals():
            recheck.refuse_changes_at(old.rows[0], self.evaluator, sizes, difference)


def described(sizes: OutputSizes | None) -> str:
    return "{2} objectives, {0} constraints and {1} equalities".format(*sizes or OutputSizes())
