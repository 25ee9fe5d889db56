"""A record of the steps that stays small, however long the run."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import numpy as np

from gfoi_jax.core.arrays import row_of
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.run.restarts.per_restart import PerRestart
from gfoi_jax.run.result import History
from gfoi_jax.step.state import Info

# More steps than a plot can show.
MAX_RECORDS = 5_000
# With many restarts, or large means, fewer records are kept: about this many numbers in all.
MAX_NUMBERS = 2**24
# Single steps wait in a list until they have this many rows, which are then stacked together.
_MAX_WAITING = 256


class Record(NamedTuple):
    """What is written down of a step. `mean` is None unless the user asked to record it."""

    info: Info
    mean: PyTree


class _Step(NamedTuple):
    """One step's number, the evaluations up to its end, and each restart's record."""

    step: int
    nfev: int
    records: PerRestart[Record]


class _Block(NamedTuple):
    """The same for several steps. The arrays of `records` are shaped steps × restarts."""

    step: np.ndarray
    nfev: np.ndarray
    records: Record


class _Room:
    """Arrays with room for all of a log's records, so that adding some does not copy the rest.

    Several logs may view its first rows, so no row is ever written twice.
    """

    def __init__(self, like: _Block, capacity: int) -> None:
        self._arrays = jax.tree.map(lambda a: np.empty((capacity, *a.shape[1:]), a.dtype), like)
        self.num_used = 0

    def append(self, block: _Block) -> _Block:
        """Write further rows, and give a view of all so far."""
        start, self.num_used = self.num_used, self.num_used + len(block.step)
        for array, rows in zip(jax.tree.leaves(self._arrays), jax.tree.leaves(block), strict=True):
            array[start : self.num_used] = rows
        return row_of(self._arrays, slice(self.num_used))


@dataclasses.dataclass(frozen=True)
class Log:
    """The records of every `stride`-th step and of the last.

    Attributes:
        records: Its arrays are shaped records × restarts.
        waiting: Later steps that `settled` has yet to add.
        room: If it is not None, the arrays are views of its first rows.
    """

    step: np.ndarray
    nfev: np.ndarray
    records: Record
    stride: int = 1
    waiting: tuple[_Step | _Block, ...] = ()
    room: _Room | None = None

    @classmethod
    def empty(cls, like: Record, num_restarts: int) -> Self:
        """`like` is one restart's record."""
        records = jax.tree.map(lambda a: np.empty((0, num_restarts, *a.shape), a.dtype), like)
        return cls(np.empty(0, np.int64), np.empty(0, np.int64), records)

    def with_step(self, step: int, nfev: int, records: PerRestart[Record]) -> "Log":
        """Add one step, given each restart's record."""
        waiting = (*self.waiting, _Step(step, nfev, records))
        log = Log(self.step, self.nfev, self.records, self.stride, waiting, self.room)
        # Rows take far more memory than a stack does.
        weight = 1 if records.has_stack else len(records)
        return log if len(waiting) * weight < _MAX_WAITING else log.settled()

    def with_steps(self, step: np.ndarray, nfev: np.ndarray, records: Record) -> "Log":
        """Add several. Those that `stride` passes over may be missing, except for the last."""
        block, stride = _Block(step, nfev, records), self._stride_at(step[-1])
        log = self._joined([*self._blocks(), block], stride, last=None)
        if step[-1] % stride == 0:
            return log
        # The last step will be dropped if another follows, so it stays out of the room.
        return dataclasses.replace(log, waiting=(row_of(block, np.array([-1])),))

    def settled(self) -> "Log":
        """The same log, with nothing waiting."""
        if not self.waiting:
            return self
        blocks = list(self._blocks())
        last = blocks[-1].step[-1]
        return self._joined(blocks, self._stride_at(last), last)

    def _joined(self, blocks: list[_Block], stride: int, last: int | None) -> "Log":
        """A log of the blocks' steps that fit this stride, and of `last`. The first is our own.

        What is kept depends on the steps' numbers alone, not on how they have arrived.
        """

        def thinned(block: _Block) -> _Block:
            is_kept = (block.step % stride == 0) | (block.step == last)
            # A slice copies nothing.
            return row_of(block, slice(is_kept.sum()) if is_kept[:-1].all() else is_kept)

        old, *new = map(thinned, blocks)
        room = self.room
        # The room serves only if no other log has added rows to it, and none of ours is dropped.
        if room is None or not room.num_used == len(old.step) == len(self.step):
            room = _Room(old, self._limit)
            room.append(old)
        for block in new:
            step, nfev, records = room.append(block)
        return Log(step, nfev, records, stride, room=room)

    @property
    def _limit(self) -> int:
        """The most records that are kept."""
        size = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(self.records))
        return min(max(MAX_NUMBERS // size, 16), MAX_RECORDS)

    def _stride_at(self, step: int) -> int:
        """The stride of a log that ends with this step."""
        limit, stride = self._limit, self.stride
        while -(-step // stride) + 1 > limit:
            stride *= 2
        return stride

    def _blocks(self) -> Iterator[_Block]:
        """All the steps in their order."""
        yield _Block(self.step, self.nfev, self.records)
        for kind, group in itertools.groupby(self.waiting, type):
            if kind is _Block:
                yield from group  # type: ignore[misc]
                continue
            step, nfev, each = zip(*group, strict=True)
            yield _Block(np.array(step), np.array(nfev), PerRestart.all_stacked(each))

    def history(self) -> History:
        log = self.settled()
        info, mean = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), log.records)
        step, nfev = (np.broadcast_to(a, info.gamma.shape) for a in (log.step, log.nfev))
        return History(step=step, nfev=nfev, mean=mean, **info._asdict())
