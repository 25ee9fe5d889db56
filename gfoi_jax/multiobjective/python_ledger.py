"""The ledger of objectives that are called in Python.

No point is evaluated twice. That saves calls among integers, and it is also how a run resumes: it
starts again, asks for the same points in the same order, and is given the stored values.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from gfoi_jax.multiobjective.evaluations import VectorEvaluations
from gfoi_jax.multiobjective.ledger import Ledger, described
from gfoi_jax.multiobjective.log import ParetoFile
from gfoi_jax.multiobjective.searches import AimedSearch
from gfoi_jax.multiobjective.variables import Variables
from gfoi_jax.run.evaluators.python import PythonEvaluator
from gfoi_jax.step.returned import ReturnError
from gfoi_jax.trials.evaluation import Evaluations, OutputSizes

# At this many times the variables' scales from the start, an overflow means "not here".
_FAR = 100


class PythonLedger(Ledger):
    """It must be made under the user's own settings of NumPy, which it restores for each call."""

    evaluator: PythonEvaluator

    def __init__(self, evaluator: PythonEvaluator, variables: Variables, log: ParetoFile) -> None:
        super().__init__(evaluator, variables, log)
        self._users_errors = np.geterr()
        # By the bytes of a row, its objectives and then its constraints, or None if not valid.
        self._known: dict[bytes, np.ndarray | None] = {}
        # The stored points that the run has not yet asked for again.
        self._unasked: set[bytes] = set()

    @property
    def evals_left(self) -> int:
        """While a run repeats its path, this is what it was the first time."""
        return super().evals_left + len(self._unasked)

    def resume(self) -> None:
        with self._as_user():
            super().resume()
        if self.output_sizes is None:  # No call was valid. The function may have been mended since.
            return
        for _, stored, _ in self._log.stored:
            self._remember(stored)
        # A compiled run stores only its best points, which is too little to repeat its path.
        if len(self._known) == self.nfev < self.max_evals:
            self._unasked = set(self._known)
        self.has_surplus = self.nfev > len(self._unasked)

    def evaluate(self, rows: np.ndarray) -> VectorEvaluations:
        names = [row.tobytes() for row in rows]
        self._unasked.difference_update(names)
        new = {name: row for name, row in zip(names, rows, strict=True) if name not in self._known}
        if new and self._unasked:
            # The run has left the stored path, as it may under another release.
            self._unasked, self.has_surplus = set(), True
        if new and self.evals_left:
            self._call(np.array([*new.values()][: self.evals_left]))
        count = next((n for n, name in enumerate(names) if name not in self._known), len(names))
        return self._recalled(rows[:count], names[:count])

    def step(
        self, searches: list[AimedSearch], num_steps: int
    ) -> tuple[list[AimedSearch], VectorEvaluations]:
        stepper, parts = self.options.stepper, []
        for _ in range(num_steps):
            batches = [search.ask(stepper) for search in searches]
            rows = np.vstack([self.variables.rows_of_points(batch.x) for batch in batches])
            parts.append(new := self.evaluate(rows))
            if new.size < len(rows):
                break
            values, constraints = (np.split(array, len(searches)) for array in new[1:3])
            each: Any = zip(searches, batches, values, constraints, strict=True)
            searches = [search.told(stepper, batch, *outputs) for search, batch, *outputs in each]
        return searches, VectorEvaluations.joined(parts)

    def _call(self, rows: np.ndarray) -> None:
        """Evaluate new points. If the run is cut short, the values that have come in are kept."""
        groups = np.split(rows, 1 if self.options.vectorized else len(rows))
        done: dict[int, list[Evaluations]] = {}

        def receive(number: int, each: list[Evaluations]) -> None:
            self._check_sizes(each)
            done[number] = each
            if self._log.is_kept:
                self._log.append(len(each), self._stacked(groups[number], each), self.output_sizes)

        is_far = np.split(self.variables.remoteness(rows) > _FAR, len(groups))
        try:
            with self.evaluator.keeping_values(), self._as_user():
                for number, group in enumerate(groups):
                    own = functools.partial(receive, number)
                    self.evaluator.submit(group, own, is_probe=bool(is_far[number].any()))
                while self.evaluator.num_out:
                    self.evaluator.wait()
        finally:
            if order := sorted(done):
                each = [own for number in order for own in done[number]]
                new = self._stacked(np.vstack([groups[number] for number in order]), each)
                self.nfev += new.size
                self.archive.add(new)
                self._remember(new)

    def _check_sizes(self, each: list[Evaluations]) -> None:
        sizes = next((own.sizes for own in each if own.values < np.inf), None)
        if sizes and self.output_sizes not in (None, sizes):
            raise ReturnError(
                f"There are {described(sizes)} here, but there were {described(self.output_sizes)} "
                "before. Every valid evaluation must have the same numbers."
            )
        self.output_sizes = self.output_sizes or sizes

    def _stacked(self, rows: np.ndarray, each: list[Evaluations]) -> VectorEvaluations:
        tolerance = self.options.problem.objective.equality_tol
        return VectorEvaluations.in_residuals(
            rows, Evaluations.stacked(each, self.output_sizes, tolerance)
        )

    def _remember(self, new: VectorEvaluations) -> None:
        table = np.hstack([new.values, new.constraints])
        for row, outputs, violation in zip(new.rows, table, new.violations, strict=True):
            self._known[row.tobytes()] = outputs if violation < np.inf else None

    def _recalled(self, rows: np.ndarray, names: list[bytes]) -> VectorEvaluations:
        sizes = self.output_sizes or OutputSizes()
        count, columns = sizes.residuals, sizes.columns
        table = np.full((len(rows), count + (columns.total if columns else 0)), np.nan)
        for index, name in enumerate(names):
            if (outputs := self._known[name]) is not None:
                table[index] = outputs
        return VectorEvaluations.of(rows, table[:, :count], table[:, count:] if columns else None)

    @contextlib.contextmanager
    def _as_user(self) -> Iterator[None]:
        with self.options.users.applied(), np.errstate(**self._users_errors):
            yield
