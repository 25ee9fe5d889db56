"""A record of the steps that stays small, however long the run."""

import dataclasses
from typing import NamedTuple, Self

import jax
import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.step.state import Info

MAX_RECORDS = 5_000
# With many restarts, or large means, fewer records are kept: about this many numbers in all.
MAX_NUMBERS = 2**24
# Single steps wait in a list until there are this many, since each addition copies the whole log.
_MAX_WAITING = 256


class History(NamedTuple):
    """What happened at each step. Every array is shaped restarts × records.

    A long run keeps every 2nd step, or every 4th and so on, and the last: at most 5,000 records.
    The fields that are not listed below are those of `Info`. A restart that sat out a step, as
    while another's answer was probed, has a `min_value` and `max_value` of +inf there.

    Attributes:
        step: The step's number, from 0.
        nfev: The evaluations up to the end of that step, over all restarts.
        mean: The mean after the step, with `record_mean`, and otherwise None.
    """

    step: np.ndarray
    nfev: np.ndarray
    min_value: np.ndarray
    max_value: np.ndarray
    gamma: np.ndarray
    scale: np.ndarray
    grad_norm: np.ndarray
    ess: np.ndarray
    num_invalid: np.ndarray
    mean: PyTree


class Record(NamedTuple):
    """What is written down of a step. `mean` is None unless the user asked to record it."""

    info: Info
    mean: PyTree


@dataclasses.dataclass(frozen=True)
class Log:
    """The records of every `stride`-th step and of the last.

    Attributes:
        records: Its arrays are shaped records × restarts.
        waiting: Later steps that `settled` has yet to add: for each its number, its `nfev` and a
            list with each restart's record.
    """

    step: np.ndarray
    nfev: np.ndarray
    records: Record
    stride: int = 1
    waiting: tuple[tuple[int, int, list[Record]], ...] = ()

    @classmethod
    def empty(cls, like: Record, num_restarts: int) -> Self:
        """`like` is one restart's record."""
        records = jax.tree.map(lambda a: np.empty((0, num_restarts, *a.shape), a.dtype), like)
        return cls(np.empty(0, np.int64), np.empty(0, np.int64), records)

    def with_step(self, step: int, nfev: int, records: list[Record]) -> "Log":
        """Add one step, given each restart's record."""
        waiting = (*self.waiting, (step, nfev, records))
        log = Log(self.step, self.nfev, self.records, self.stride, waiting)
        return log if len(waiting) * len(records) < _MAX_WAITING else log.settled()

    def with_steps(self, step: np.ndarray, nfev: np.ndarray, records: Record) -> "Log":
        """Add several. What is kept depends on the steps' numbers alone, not on how they arrive."""
        old = self.settled()
        size = sum(np.prod(leaf.shape[1:], dtype=int) for leaf in jax.tree.leaves(records))
        limit, stride = np.clip(MAX_NUMBERS // size, 16, MAX_RECORDS), old.stride
        while -(-step[-1] // stride) + 1 > limit:
            stride *= 2
        keeps_old, keeps_new = old.step % stride == 0, (step % stride == 0) | (step == step[-1])

        def joined(past: np.ndarray, new: np.ndarray) -> np.ndarray:
            past = past if keeps_old.all() else past[keeps_old]
            return np.concatenate([past, new[keeps_new].astype(past.dtype)])

        kept = jax.tree.map(joined, (old.step, old.nfev, old.records), (step, nfev, records))
        return Log(*kept, stride)  # type: ignore[call-arg]

    def settled(self) -> "Log":
        """The same log, with nothing waiting."""
        if not self.waiting:
            return self
        step, nfev, steps = zip(*self.waiting, strict=True)
        flat = arrays.stacked([record for records in steps for record in records])
        records = jax.tree.map(lambda a: a.reshape(len(step), -1, *a.shape[1:]), flat)
        log = dataclasses.replace(self, waiting=())
        return log.with_steps(np.array(step), np.array(nfev), records)

    def history(self) -> History:
        log = self.settled()
        info, mean = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), log.records)
        step, nfev = (np.broadcast_to(a, info.gamma.shape) for a in (log.step, log.nfev))
        return History(step=step, nfev=nfev, mean=mean, **info._asdict())
