"""`Generation`: one batch of the evolution.

Its points are the step's draws, but for two rows that may hold other points: the surrogate's
candidate, and a repeat of the best point, which shows how much of that point's value was noise.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.arrays import Array, Flag, library
from gfoi_jax.core.outliers import mean_and_deviation
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.models.controller import Guidance
from gfoi_jax.phases.base import Context
from gfoi_jax.sampling import keys
from gfoi_jax.step.state import Batch, State
from gfoi_jax.step.stepper import Stepper
from gfoi_jax.step.sweep import Chunk
from gfoi_jax.trials.archive import Best
from gfoi_jax.trials.evaluation import Evaluations

# The row of a batch that an injected candidate takes. Every batch has this row.
_INJECTED_ROW = 1
# Its placeholder is the median of at most this many values, which keeps a large batch's sort short.
_MAX_SORTED = 32
# The row in which the best point is evaluated again.
_REPEATED_ROW = 0
# The ranks are drowned if that point's value changes by this many of the batch's standard
# deviations. The best value is a lucky draw, so the change is about twice the noise.
_DROWNED = 1.5


@dataclasses.dataclass(frozen=True)
class Generation:
    """The evolution's plan, which is always one whole `Batch` of `strategy/batches.py`.

    Attributes:
        state: The step's state from which `batch` was drawn, after any guidance.
        is_guided: Whether the surrogate was fitted for this step. Under a trace `guidance` is
            zeros if it was not, and on the host it is None.
        injected_substitutes: None, unless the batch is made of substitutes for the points that
            were drawn. It is then a mask of those that the surrogate chose.
        best: The best point before this batch, or None if the search has no noise to watch.
        repeats: Whether the batch evaluates that point again. It is Python's False where that is
            known before tracing, so that nothing is then compiled for it.
    """

    stepper: Stepper
    state: State
    batch: Batch
    is_guided: Flag = False
    guidance: Guidance | None = None
    injected_substitutes: Array | None = None
    best: Best | None = None
    repeats: Flag = False

    @property
    def size(self) -> Any:
        return self.stepper.padded.size if self.stepper.padded else self._capacity

    @property
    def noise_key(self) -> keys.Key:
        return self.batch.noise_key

    @property
    def is_injected(self) -> Array:
        if self.injected_substitutes is not None:
            return self.injected_substitutes
        injects = self.guidance is not None and self.guidance.injects
        return injects & (np.arange(self._capacity) == _INJECTED_ROW)

    @property
    def is_repeat(self) -> Array:
        """Among substitutes, a repeat from an earlier batch is known by its point."""
        if self.best is None or self.injected_substitutes is None:
            return self.repeats & (np.arange(self._capacity) == _REPEATED_ROW)
        pairs = zip(self.best.packing.pack(self.batch.x), self.best.packed, strict=True)
        return np.all([(rows == row).all(axis=1) for rows, row in pairs], axis=0)

    def head(self, size: int) -> "Generation":
        """A generation is never cut."""
        return self

    def noise(self, outputs: Evaluations) -> tuple[Array, Flag]:
        """By how much the best point's value has changed, or 0 if it was not evaluated again, and
        whether such a change drowns the batch's ranks. So can a change of its violation."""
        assert self.best is not None
        xp, is_repeat, changes, is_drowned = library(outputs), self.is_repeat, [], False
        for old, new in zip(
            (self.best.value, self.best.violation), outputs.screened(), strict=True
        ):
            _, spread = mean_and_deviation(new, ~is_repeat & (new < np.inf))
            changes.append(xp.where(is_repeat & (new < np.inf), abs(new - old), 0).max())
            is_drowned |= changes[-1] > _DROWNED * spread
        return changes[0], is_drowned

    def points(self) -> PyTree:
        return self._with_injected(Chunk(0, self.batch.points, self.batch.x))

    def fold(
        self, visit: Callable[[PyTree], tuple[Best, PyTree]], initial: Best
    ) -> tuple[Best, PyTree]:
        """Evaluate the batch chunk by chunk, so that a large one is never held whole."""

        def one_chunk(chunk: Chunk) -> tuple[Best, PyTree]:
            return visit(self._with_injected(chunk))

        return self.stepper.fold(self.state, self.batch, one_chunk, Best.or_better, initial)

    def spares(self, context: Context) -> PyTree:
        return self.stepper.ask(self.state, context.key).x

    @property
    def takes_substitutes(self) -> bool:
        return self.stepper.takes_any_points

    def substituted(self, x: PyTree, is_injected: Array) -> "Generation":
        batch = self.stepper.batch_of(self.state, x)
        assert batch is not None
        return dataclasses.replace(self, batch=batch, injected_substitutes=is_injected)

    def for_update(self, outputs: Evaluations) -> Evaluations:
        """The outputs as the update should see them.

        The update pairs each value with the random numbers of its row, and those did not make the
        injected candidate or the repeat. So such a row gets the median value, which neither pulls
        nor pushes.
        """
        is_plain = self.guidance is None and self.repeats is False
        if is_plain or self.injected_substitutes is not None:
            return outputs
        head, is_injected = outputs.values[:_MAX_SORTED], self.is_injected | self.is_repeat
        xp, is_drawn = library(head), (np.arange(len(head)) < self.size) & ~is_injected[: len(head)]
        median = xp.sort(xp.where(is_drawn & (head < np.inf), head, np.inf))[is_drawn.sum() // 2]
        return outputs._replace(values=xp.where(is_injected, median, outputs.values))

    @property
    def _capacity(self) -> int:
        return self.batch.point_set.num_samples

    def _with_injected(self, chunk: Chunk) -> PyTree:
        if self.injected_substitutes is not None:
            return chunk.x
        x, rows = chunk.x, chunk.start + np.arange(chunk.points.size, dtype=np.int32)
        if self.guidance is not None:
            candidate = self.state.params.space.layout.unravel(self.guidance.candidate[None])
            x = arrays.where(self.guidance.injects & (rows == _INJECTED_ROW), candidate, x)
        if self.best is not None and self.repeats is not False:
            again = jax.tree.map(lambda leaf: leaf[None], self.best.x)
            x = arrays.where(self.repeats & (rows == _REPEATED_ROW), again, x)
        return x
