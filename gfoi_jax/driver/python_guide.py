"""A step under the model's advice, for a Python objective. This is `solver/guided.py` for the host.

The model runs in NumPy, a restart at a time, and its free steps go through the same compiled
exchange as the real ones. So it compiles nothing.
"""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.driver.exchange import Exchange, Reply
from gfoi_jax.driver.lockstep import Carry
from gfoi_jax.driver.python_calls import PythonCalls
from gfoi_jax.solver import guided, streams
from gfoi_jax.surrogate import guide
from gfoi_jax.surrogate.archive import as_outputs, as_table
from gfoi_jax.surrogate.guide import Advice, Cloud, Memory


class PythonGuide:
    """For one stretch of steps. `first` has each restart's memory at its start."""

    def __init__(self, exchange: Exchange, calls: PythonCalls, carry: Carry) -> None:
        self._exchange, self._calls = exchange, calls
        state, watch, _, memory = jax.device_get(carry)
        self.first: list[Memory] = arrays.rows(memory)
        self._is_patient, space = watch.is_patient, state.params.space
        # An unbounded space has no arrays to count the restarts by.
        self._spaces = [own for own, _ in arrays.rows((space, self._is_patient))]
        self._layout, self._packing = space.layout, state.packing
        places = exchange.places.carry.state
        self._count, self._cloud = places.count, Cloud.of(places.params)
        self._learnt = jax.tree.leaves((places.params, places.penalty))
        self._best = [places.best_value, places.best_violation, *places.best_packed]

    def step(self, reply: Reply, memories: list[Memory]) -> tuple[Reply, list[Memory]]:
        with np.errstate(all="ignore"):
            reply, advices = self._advised(reply, memories)
        size, points = self._exchange.size, jax.tree.map(np.array, reply.x)
        proposing = [index for index, advice in advices.items() if advice.proposes]
        if proposing:
            proposals = self._raveled(_proposals(points))
            proposals[proposing] = [advices[index].proposal for index in proposing]
            # The other rows must stay as they were drawn, to the last digit.
            for leaf, new in zip(
                *map(jax.tree.leaves, (points, self._layout.unravel(proposals))), strict=True
            ):
                leaf[proposing, guide.ROW] = new[proposing]
        outputs = self._calls(points, reply.noise_keys, size)
        with np.errstate(all="ignore"):
            told, pending = outputs.values.copy(), reply.pending
            proposed = np.full(len(told), np.inf, told.dtype)
            for index in proposing:
                proposed[index] = told[index, guide.ROW]
                told[index] = guide.neutral(advices[index], told[index], size)
            if proposing:
                pending = self._having_seen(pending, points, outputs.values[:, :size])
            reply = self._exchange.tell(pending, outputs._replace(values=told))
            if proposing:
                info = guided.with_proposal(reply.record.info, proposed)
                reply = reply._replace(record=reply.record._replace(info=info))
            x, table = self._raveled(points)[:, :size], as_table(outputs)[:, :size]
            return reply, [
                self._judged(index, memory, advices.get(index), x[index], table[index])
                for index, memory in enumerate(memories)
            ]

    def _advised(self, reply: Reply, memories: list[Memory]) -> tuple[Reply, dict[int, Advice]]:
        """The batch to evaluate, and the advice of the restarts that are awake."""
        counts = np.asarray(reply.pending[self._count])
        awake = [i for i, m in enumerate(memories) if m.is_awake(self._is_patient[i], counts[i])]
        if not awake:
            return reply, {}
        old = [np.asarray(reply.pending[place]) for place in self._cloud]
        new, advices = [array.copy() for array in old], {}
        for index in awake:
            cloud = Cloud(*(array[index] for array in old))
            advices[index] = guide.advise(memories[index], self._spaces[index], cloud)
            for array, row in zip(new, advices[index].cloud, strict=True):
                array[index] = row
        if not any(a.free_steps for a in advices.values()) and all(map(np.array_equal, old, new)):
            return reply, advices
        pending = self._after_free_steps(_with(reply.pending, self._cloud, new), advices)
        return self._exchange.ask(pending), advices

    def _after_free_steps(self, pending: list[Any], advices: dict[int, Advice]) -> list[Any]:
        counts = np.zeros(len(self._spaces), int)
        counts[list(advices)] = [advice.free_steps for advice in advices.values()]
        if not counts.any():
            return pending
        first, size = streams.of_free_steps(np.asarray(pending[self._count])), self._exchange.size
        reply = self._exchange.ask(_with(pending, [self._count], [first]))
        for taken in range(counts.max()):
            x, table = self._raveled(reply.x), as_table(self._exchange.blank).copy()
            for index, advice in advices.items():
                table[index, :size] = guide.predicted(advice, self._spaces[index], x[index, :size])
            reply = self._exchange.tell(reply.pending, as_outputs(table))
            learnt = [reply.pending[place] for place in self._learnt]
            if taken >= counts.min():
                old = [pending[place] for place in self._learnt]
                learnt = arrays.where(taken < counts, *jax.device_get((learnt, old)))
            pending = _with(pending, self._learnt, learnt)
        return pending

    def _having_seen(self, pending: list[Any], points: Any, values: Any) -> list[Any]:
        """Take the best point from the real values. The step is told a placeholder in the
        proposal's row, which must not win a tie."""
        old = [np.asarray(pending[place]) for place in self._best]
        values = np.where(values < np.inf, values, np.inf)
        best = np.arange(len(values)), values.argmin(axis=1)
        new = [values[best], 0, *self._packing.pack(jax.tree.map(lambda a: a[best], points))]
        return _with(pending, self._best, arrays.where(values[best] < old[0], new, old))

    def _judged(
        self, index: int, memory: Memory, advice: Advice | None, x: Any, table: Any
    ) -> Memory:
        if advice is None:
            return memory.rested().including(x, table, len(x))
        memory = guide.judged(memory, advice, self._spaces[index], x, table, len(x))
        return memory.including(x, table, len(x))

    def _raveled(self, points: Any) -> Any:
        """A copy of the candidates, with their coordinates in the last axis."""
        return self._layout.ravel(jax.tree.map(np.asarray, points))


def _proposals(points: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[:, guide.ROW], points)


def _with(leaves: list[Any], places: Iterable[int], new: Iterable[Any]) -> list[Any]:
    leaves = list(leaves)
    for place, leaf in zip(places, new, strict=True):
        leaves[place] = leaf
    return leaves
