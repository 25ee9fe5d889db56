"""A `Request` is what a phase's `ask` returns: a batch of points that it wants evaluated.

The points are made on demand. A host takes them all at once, and a compiled loop works through
them a chunk at a time, so that a large batch never has to fit in memory.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.state import SearchState, Setup
from gfoi_jax.sampling import keys
from gfoi_jax.step.stepper import NOISE_STREAM
from gfoi_jax.trials.archive import Best, Evaluated, as_table, disagree

# Evaluates a stack of points. It gives the best of them, and arrays with a row for each.
Visit: TypeAlias = Callable[[PyTree], tuple[Best, PyTree]]

# Rows from this number on lie past any phase's planned points, so they give spare ones.
FIRST_SPARE_ROW = 2**30


class Outlook(NamedTuple):
    """What only the host knows when it asks for a batch.

    Attributes:
        pending: The stack of points that are being evaluated.
        evals_left: How many more may be asked for.
    """

    pending: PyTree
    evals_left: float


class Request(abc.ABC):
    """A batch of points."""

    @property
    @abc.abstractmethod
    def size(self) -> Any:
        """The number of points."""

    @property
    @abc.abstractmethod
    def noise_key(self) -> Any:
        """The key that a noisy objective gets for all of the points."""

    @abc.abstractmethod
    def points(self) -> PyTree:
        """All the points, stacked."""

    @abc.abstractmethod
    def fold(self, visit: Visit, initial: Best) -> tuple[Best, PyTree]:
        """Visit the points a chunk at a time. Keep the best point, and join the arrays."""

    @abc.abstractmethod
    def spares(self, key: Any) -> PyTree:
        """A stack of more points that are worth evaluating while this batch is still out."""

    def head(self, size: int) -> "Request":
        """At most this many points. Only a phase that splits its steps is asked for fewer."""
        return self

    def given(self, outlook: Outlook) -> "Request":
        """The batch, for a phase that `heeds_pending`. Each further call gives spares."""
        raise NotImplementedError

    @property
    def is_injected(self) -> Any:
        """For each row, whether a surrogate chose it."""
        return np.zeros(self.size, bool)

    @property
    def is_repeat(self) -> Any:
        """For each row, whether it repeats a point on purpose, so that no old value will do."""
        return np.zeros(self.size, bool)

    def shows_noise(self, evaluated: Evaluated) -> bool:
        """Whether a point that this batch repeated has given another value. For the host alone."""
        return False

    @property
    def takes_substitutes(self) -> bool:
        """Whether the phase can be told other points than those it asked for."""
        return False

    def substituted(self, x: PyTree, is_injected: Any) -> "Request":
        """The request to tell if the stack `x` was evaluated in place of this batch."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Rows(Request):
    """N points that a phase places itself, as opposed to drawing them from the distribution.

    Attributes:
        make: Gives the points for a vector of row numbers.
        make_spares: Gives spare points for row numbers and a random word. If it is None, they are
            drawn from the search distribution.
        notes: Anything that the phase's `ask` wants its `tell` to have.
        num_copies: This many rows at the head of the batch hold the same point.
        key: The batch's own random key, or None if it takes the one that all probes share.
        limit: The number of points, if the batch is only a part of a step.
    """

    setup: Setup
    search: SearchState
    make: Callable[[Any], PyTree]
    make_spares: Callable[[Any, Any], PyTree] | None = None
    notes: Any = None
    num_copies: Any = 0
    key: Any = None
    limit: int | None = None

    @property
    def size(self) -> int:
        return self.limit or self.setup.stepper.batch_size(self.search.step)

    def head(self, size: int) -> "Rows":
        return self if size >= self.size else dataclasses.replace(self, limit=size)

    @property
    def noise_key(self) -> Any:
        if self.key is not None:
            return keys.fold_in(self.key, NOISE_STREAM)
        return keys.from_data(self.setup.probe_key, self.setup.key_impl)

    @property
    def is_repeat(self) -> Any:
        return (np.arange(self.size) == 1) & (self.num_copies > 1)

    def shows_noise(self, evaluated: Evaluated) -> bool:
        return self.num_copies > 1 and disagree(as_table(evaluated.outputs)[: self.num_copies])

    def points(self) -> PyTree:
        return self.make(np.arange(self.size, dtype=np.int32))

    def fold(self, visit: Visit, initial: Best) -> tuple[Best, PyTree]:
        """The chunks are no larger than those of the step."""
        size = self.size
        chunk = min(size, max(self.setup.stepper.chunk_sizes(self.search.step)))

        def one_chunk(best: Best, rows: jax.Array) -> tuple[Best, PyTree]:
            found, entries = visit(self.make(rows))
            return best.or_better(found), entries

        rows, whole = jnp.arange(size, dtype=jnp.int32), size - size % chunk
        if chunk == size:
            return one_chunk(initial, rows)
        best, entries = jax.lax.scan(one_chunk, initial, rows[:whole].reshape(-1, chunk))
        entries = jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), entries)
        if whole < size:
            best, rest = one_chunk(best, rows[whole:])
            entries = jax.tree.map(lambda *both: jnp.concatenate(both), entries, rest)
        return best, entries

    def spares(self, key: Any) -> PyTree:
        if self.make_spares is None:
            return self.setup.stepper.ask(self.search.step, key).x
        return self.make_spares(
            np.arange(self.size, dtype=np.int32), np.asarray(keys.to_data(key))[-1]
        )
