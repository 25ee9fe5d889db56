"""The one place where a phase's plans are cut into batches. It works in NumPy and in JAX.

A *step* is N evaluations, and a *batch* is at most a step. A plan may be longer or shorter. Its
outputs are collected in a table, and the phase learns from them once the last batch is in. Rows
past the plan's end fill that batch.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import arrays, control
from gfoi_jax.core.arrays import Array, Count, Flag, library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.base import Context, Phase, Plan, Update
from gfoi_jax.phases.generation import Generation
from gfoi_jax.phases.state import SearchState, Setup
from gfoi_jax.sampling import keys
from gfoi_jax.step.state import Info, State
from gfoi_jax.step.stepper import NOISE_STREAM
from gfoi_jax.trials.archive import Best
from gfoi_jax.trials.evaluation import Evaluations

# Evaluates a stack of points. It gives the best of them, and arrays with a row for each.
Visit: TypeAlias = Callable[[PyTree], tuple[Best, PyTree]]


@dataclasses.dataclass(frozen=True)
class Rows:
    """The `size` rows of a plan from number `first` on.

    The points are made on demand. A host takes them all at once, and a compiled loop works through
    them a chunk at a time, so that a large batch never has to fit in memory.
    """

    setup: Setup
    step: State
    plan: Plan
    first: Count
    size: int

    def head(self, size: int) -> Self:
        return self if size >= self.size else dataclasses.replace(self, size=size)

    @property
    def noise_key(self) -> keys.Key:
        """The key that a noisy objective gets for all of the points."""
        if self.plan.key is not None:
            return keys.fold_in(self.plan.key, NOISE_STREAM)
        return keys.from_data(self.setup.probe_key, self.setup.key_impl)

    @property
    def is_injected(self) -> np.ndarray:
        """For each row, whether a surrogate chose it."""
        return np.zeros(self.size, bool)

    @property
    def is_repeat(self) -> np.ndarray:
        """For each row, whether it repeats a point on purpose, so that no old value will do.

        One repeat is enough, so only the second of the copies counts.
        """
        return (int(self.first) + np.arange(self.size) == 1) & bool(self.plan.num_copies > 1)

    def points(self, rows: Array | None = None) -> PyTree:
        """These rows of the batch, or all, as a stack."""
        rows = np.arange(self.size, dtype=np.int32) if rows is None else rows
        return self.plan.points(self.first + rows)

    def fold(self, visit: Visit, initial: Best) -> tuple[Best, PyTree]:
        """Visit the points a chunk at a time. Keep the best point, and join the arrays."""
        chunk = min(self.size, max(self.setup.stepper.chunk_sizes(self.step)))

        def one_chunk(best: Best, rows: jax.Array) -> tuple[Best, PyTree]:
            found, entries = visit(self.points(rows))
            return best.or_better(found), entries

        rows = jnp.arange(self.size, dtype=jnp.int32)
        if chunk == self.size:
            return one_chunk(initial, rows)
        whole = self.size - self.size % chunk
        best, entries = jax.lax.scan(one_chunk, initial, rows[:whole].reshape(-1, chunk))
        entries = jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), entries)
        if whole < self.size:
            best, rest = one_chunk(best, rows[whole:])
            entries = jax.tree.map(lambda *both: jnp.concatenate(both), entries, rest)
        return best, entries

    def spares(self, context: Context) -> PyTree:
        """A stack of more points that are worth evaluating while this batch is still out."""
        if self.plan.spares is None:
            return self.setup.stepper.ask(self.step, context.key).x
        return self.plan.spares(np.arange(self.size, dtype=np.int32), context)

    @property
    def takes_substitutes(self) -> bool:
        return self.plan.takes_substitutes and self.size == self.plan.count

    def substituted(self, x: PyTree, is_injected: np.ndarray) -> Self:
        """The batch to tell if the stack `x` was evaluated in its place.

        This only marks the plan, since the points come with the evaluations.
        """
        return dataclasses.replace(self, plan=dataclasses.replace(self.plan, is_substituted=True))


Batch: TypeAlias = Rows | Generation


class Collected(NamedTuple):
    """The `Evaluations.table` of a plan, of which the first `num_told` rows have been told."""

    table: Array
    num_told: Count

    @classmethod
    def empty(cls, num_rows: int, width: int, like: Array) -> Self:
        """`like` is a value of the loss."""
        xp = library(like)
        return cls(xp.full((num_rows, width), np.nan, like.dtype), xp.zeros((), np.int32))

    def including(self, new: Array) -> "Collected":
        xp, old = library(self.table, new), self.table
        if old.shape[1] != new.shape[1]:  # No earlier row was valid, so the sizes were unknown.
            old = np.full((len(old), new.shape[1]), np.nan, old.dtype)
        rows = np.arange(len(old), dtype=np.int32) - self.num_told
        is_new = (rows >= 0) & (rows < len(new))
        table = xp.where(is_new[:, None], new[xp.clip(rows, 0, len(new) - 1)], old)
        return Collected(table.astype(old.dtype), self.num_told + len(new))


class Progress(NamedTuple):
    """What a search keeps during a phase.

    Attributes:
        own: The phase's own state.
        collected: On the host it is None between two plans. Under a trace it is None if every plan
            fits into one batch.
    """

    own: Any
    collected: Collected | None = None


class Batches:
    """A phase, as something that asks for batches and is told their evaluations."""

    def __init__(self, phase: Phase[Any]) -> None:
        self.phase = phase
        self.needs_residuals = phase.needs_residuals
        self._setup = phase.setup

    def begin(self, state: SearchState) -> SearchState:
        state, own, _ = self.phase.start(state._replace(progress=None))
        # A trace needs the table from the start.
        if library(state.step.count) is np or _max_rows(own) <= self._setup.batch_size(state):
            return state._replace(progress=Progress(own))
        sizes = state.output_sizes
        width = 1 + sum(sizes if self.needs_residuals else sizes[:2])
        collected = Collected.empty(_max_rows(own), width, state.archive.best.value)
        return state._replace(progress=Progress(own, collected))

    def is_done(self, state: SearchState) -> Flag:
        return state.progress.own.is_done

    def ask(self, state: SearchState, context: Context) -> Batch:
        own, collected = state.progress
        plan = self.phase.plan(state, own, context)
        if isinstance(plan, Generation):
            return plan
        first = 0 if collected is None else collected.num_told
        size = self._setup.batch_size(state)
        if not (plan.is_filled or self._setup.has_fixed_batches):
            size = min(size, int(plan.count - first))
        return Rows(self._setup, state.step, plan, first, size)

    def tell(
        self, state: SearchState, batch: Batch, evaluations: Evaluations
    ) -> tuple[SearchState, Info]:
        """The archive must already hold the evaluations. The info goes into the history."""
        own, collected = state.progress
        state = state._replace(progress=None)
        if isinstance(batch, Generation):
            state, own, info = self.phase.learn(state, own, batch, evaluations)
            assert info is not None
            return state._replace(progress=Progress(own)), info
        info = _described(evaluations, batch.plan.stds)
        state = state._replace(termination=state.termination.including(info))
        tell = self._tell_on_host if library(evaluations.values) is np else self._tell_traced
        return tell(Update(state, own), collected, batch, evaluations), info

    def tell_unplanned(
        self, state: SearchState, evaluations: Evaluations, is_batch_out: bool
    ) -> SearchState:
        own, collected = state.progress
        if self.phase.is_sequential:  # To such a phase, any point is as good as its own.
            info = _described(evaluations, np.zeros(1))
            state = state._replace(termination=state.termination.including(info))
        may_replan = collected is None and not is_batch_out
        state, own, _ = self.phase.learn_unplanned(state, own, evaluations, may_replan)
        return state._replace(progress=Progress(own, collected))

    def finish(self, state: SearchState) -> SearchState:
        """End a phase that is done. The result has the dtypes of a search between phases."""
        own, name = state.progress.own, self.phase.name
        state = state._replace(progress=None)
        new, outcome = self.phase.finish(state, own)
        counts = state.num_finished | {name: state.num_finished[name] + 1}
        return control.cast_like(new._replace(outcome=outcome, num_finished=counts), state)

    def _tell_on_host(
        self, now: Update[Any], collected: Collected | None, batch: Rows, evaluations: Evaluations
    ) -> SearchState:
        plan, num_left = batch.plan, int(batch.plan.count - batch.first)
        if batch.size > num_left:
            fill = arrays.row_of(evaluations, slice(num_left, None))
            now = self.phase.learn_unplanned(now.state, now.own, fill, may_replan=False)
            evaluations = arrays.row_of(evaluations, slice(num_left))
        if batch.size < plan.count or collected is not None:
            rows = self._kept(evaluations).table()
            like = now.state.archive.best.value
            collected = collected or Collected.empty(int(plan.count), rows.shape[1], like)
            collected = collected.including(rows)
            if collected.num_told < plan.count:
                return now.state._replace(progress=Progress(now.own, collected))
            evaluations = self._whole(collected, evaluations)
        state, own, _ = self.phase.learn(now.state, now.own, plan, evaluations)
        return state._replace(progress=Progress(own))

    def _tell_traced(
        self, now: Update[Any], collected: Collected | None, batch: Rows, evaluations: Evaluations
    ) -> SearchState:
        def learnt(evaluations: Evaluations) -> Update[Any]:
            new = self.phase.learn(now.state, now.own, batch.plan, evaluations)
            return control.cast_like(new, now)

        if collected is None:
            state, own, _ = learnt(arrays.row_of(evaluations, slice(_max_rows(now.own) or None)))
            return state._replace(progress=Progress(own))
        collected = collected.including(self._kept(evaluations).table())
        is_whole = collected.num_told >= batch.plan.count
        whole = self._whole(collected, evaluations)
        state, own, _ = control.cond(is_whole, lambda: learnt(whole), now)
        collected = collected._replace(num_told=jnp.where(is_whole, 0, collected.num_told))
        return state._replace(progress=Progress(own, collected))

    def _kept(self, evaluations: Evaluations) -> Evaluations:
        return evaluations if self.needs_residuals else evaluations._replace(residuals=None)

    def _whole(self, collected: Collected, last: Evaluations) -> Evaluations:
        return Evaluations.from_table(collected.table, self._kept(last).sizes, last.equality_tol)


def _max_rows(own: Any) -> int:
    """The most points in a plan, or 0 if each is one step."""
    return getattr(own, "max_rows", 0)


def _described(evaluations: Evaluations, stds: Array) -> Info:
    """A batch of a phase's own points, as if it were a step with these standard deviations."""
    values, _ = evaluations.screened()
    xp = library(values, stds)
    is_valid = values < np.inf
    least = values.min()
    one = xp.ones_like(least)
    return Info(
        min_value=least,
        max_value=xp.maximum(xp.where(is_valid, values, -np.inf).max(), least),
        gamma=xp.mean(stds**2).astype(least.dtype),
        scale=one,
        grad_norm=0 * one,
        ess=is_valid.sum().astype(least.dtype),
        num_invalid=(~is_valid).sum(dtype=np.int32),
    )
