"""Call the objectives in Python, through a pool of workers.

No point is evaluated twice. That saves calls among integers, and it is also how a run resumes: it
starts again, asks for the same points in the same order, and is given the stored values.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from gfoi_jax.multiobjective.evaluations import Evaluations
from gfoi_jax.multiobjective.evaluator import Evaluator, described
from gfoi_jax.multiobjective.log import Log
from gfoi_jax.multiobjective.searches import Search
from gfoi_jax.multiobjective.variables import Variables
from gfoi_jax.run import calls, trial_log, workers
from gfoi_jax.run.plan import Plan
from gfoi_jax.run.python_loop import may_skip, warn_of_failure
from gfoi_jax.run.tickets import NO_VALUE
from gfoi_jax.step.returned import ReturnError
from gfoi_jax.trials.evaluation import Measured, Widths

# At this many times the variables' scales from the start, an overflow means "not here".
_FAR = 100


class PythonEvaluator(Evaluator):
    """It must be made under the user's own settings of NumPy, which it restores for each call."""

    def __init__(self, plan: Plan, variables: Variables, log: Log, pool: workers.Pool) -> None:
        super().__init__(plan, variables, log)
        self._pool, self._users_errors, self._has_warned = pool, np.geterr(), False
        # By the bytes of a row, its objectives and then its constraints, or None if not valid.
        self._known: dict[bytes, np.ndarray | None] = {}
        # The stored points that the run has not yet asked for again.
        self._unasked: set[bytes] = set()

    @property
    def evals_left(self) -> int:
        """While a run repeats its path, this is what it was the first time."""
        return super().evals_left + len(self._unasked)

    def resume(self) -> None:
        super().resume()
        if self.widths is None:  # No call was valid. The function may have been mended since.
            return
        for _, stored, _ in self._log.stored:
            self._remember(stored)
        # A compiled run stores only its best points, which is too little to repeat its path.
        if len(self._known) == self.nfev < self.max_evals:
            self._unasked = set(self._known)
        self.has_surplus = self.nfev > len(self._unasked)

    def evaluate(self, rows: np.ndarray) -> Evaluations:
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

    def step(self, searches: list[Search], num_steps: int) -> tuple[list[Search], Evaluations]:
        stepper, parts = self.plan.stepper, []
        for _ in range(num_steps):
            batches = [search.ask(stepper) for search in searches]
            rows = np.vstack([self.variables.rows_of_points(batch.x) for batch in batches])
            parts.append(new := self.evaluate(rows))
            if new.size < len(rows):
                break
            values, constraints = (np.split(array, len(searches)) for array in new[1:3])
            each: Any = zip(searches, batches, values, constraints, strict=True)
            searches = [search.told(stepper, batch, *outputs) for search, batch, *outputs in each]
        return searches, Evaluations.joined(parts)

    def measure(self, row: np.ndarray) -> tuple[Evaluations, Widths | None]:
        with self._as_user():
            self._submit(row[None])
            measured = self._measured(row[None], self._pool.finished())
        widths = _widths_of(measured)
        return self._stacked(row[None], measured, widths), widths

    def _call(self, rows: np.ndarray) -> None:
        """Evaluate new points. If the run is cut short, the values that have come in are kept."""
        done: dict[int, list[Measured]] = {}

        def collect(outcome: workers.Outcome) -> None:
            own = groups[outcome.id]
            self._check_widths(measured := self._measured(own, outcome))
            done[outcome.id] = measured
            if self._log.is_kept:
                self._log.append(len(own), self._stacked(own, measured, self.widths), self.widths)

        try:
            with self._pool.keeping_values(collect), self._as_user():
                for _ in (groups := self._submit(rows)):
                    collect(self._pool.finished())
        finally:
            if order := sorted(done):
                measured = [own for id in order for own in done[id]]
                new = self._stacked(np.vstack([groups[id] for id in order]), measured, self.widths)
                self.nfev += new.size
                self.archive.add(new)
                self._remember(new)

    def _submit(self, rows: np.ndarray) -> list[np.ndarray]:
        """Hand out the calls, and give the rows of each."""
        is_stacked = self.plan.stepper.vectorized
        groups = [rows] if is_stacked else list(rows[:, None])
        is_far = self.variables.remoteness(rows) > _FAR
        for id, group in enumerate(groups):
            x = self.variables.points(group if is_stacked else group[0])
            self._pool.submit(
                id, calls.Task(x, is_probe=bool(is_far.any() if is_stacked else is_far[id]))
            )
        return groups

    def _measured(self, rows: np.ndarray, outcome: workers.Outcome) -> list[Measured]:
        _, value, error = outcome
        if error is None:
            self.has_returned = True
            return [*map(Measured, *value)] if self.plan.stepper.vectorized else [value]
        if isinstance(error, ReturnError) or not may_skip(error, self.plan):
            raise error
        if not self._has_warned:
            self._has_warned = True
            warn_of_failure(self.variables.points(rows[0]), error, "")
        return [NO_VALUE] * len(rows)

    def _check_widths(self, measured: list[Measured]) -> None:
        if (widths := _widths_of(measured)) and self.widths not in (None, widths):
            raise ReturnError(
                f"There are {described(widths)} here, but there were {described(self.widths)} "
                "before. Every valid evaluation must have the same numbers."
            )
        self.widths = self.widths or widths

    def _stacked(
        self, rows: np.ndarray, each: list[Measured], widths: Widths | None
    ) -> Evaluations:
        outputs = trial_log.stacked(each, widths).outputs(self.plan.problem.objective.equality_tol)
        values = outputs.residuals if widths else np.empty((len(rows), 0))
        return Evaluations.of(rows, values, outputs.constraints)

    def _remember(self, new: Evaluations) -> None:
        table = np.hstack([new.values, new.constraints])
        for row, outputs, violation in zip(new.rows, table, new.violations, strict=True):
            self._known[row.tobytes()] = outputs if violation < np.inf else None

    def _recalled(self, rows: np.ndarray, names: list[bytes]) -> Evaluations:
        widths = self.widths or Widths()
        count, columns = widths.residuals, widths.columns
        table = np.full((len(rows), count + (columns.total if columns else 0)), np.nan)
        for index, name in enumerate(names):
            if (outputs := self._known[name]) is not None:
                table[index] = outputs
        return Evaluations.of(rows, table[:, :count], table[:, count:] if columns else None)

    @contextlib.contextmanager
    def _as_user(self) -> Iterator[None]:
        with self.plan.users.applied(), np.errstate(**self._users_errors):
            yield


def _widths_of(each: list[Measured]) -> Widths | None:
    return next((measured.widths for measured in each if measured.value < np.inf), None)
