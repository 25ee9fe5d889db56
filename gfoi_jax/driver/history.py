"""A record of the steps that stays small, however long the run."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from gfoi_jax.core.pytree import PyTree
from gfoi_jax.step.state import Info

MAX_RECORDS = 5_000
# With many restarts, or large means, fewer records are kept: about this many numbers in all.
MAX_NUMBERS = 2**24


class History(NamedTuple):
    """What happened at each step. Every array is shaped restarts × records.

    A long run keeps every 2nd step, or every 4th and so on, and the last: at most 5,000 records.
    The fields that are not listed below are those of `Info`.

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
    """What the loop writes down at a step."""

    info: Info
    mean: PyTree


@dataclasses.dataclass(frozen=True)
class Log:
    """The records of every `stride`-th step and of the last, with the steps on the first axis."""

    step: np.ndarray
    nfev: np.ndarray
    records: Record
    stride: int = 1

    @classmethod
    def empty(cls, like: Record) -> "Log":
        records = jax.tree.map(lambda leaf: np.empty((0, *leaf.shape), leaf.dtype), like)
        return cls(np.empty(0, np.int64), np.empty(0, np.int64), records)

    def extend(self, step: np.ndarray, nfev: np.ndarray, records: Record) -> "Log":
        """Add steps. What is kept depends on the steps' numbers alone, not on how they arrive."""
        size = sum(np.prod(leaf.shape[1:], dtype=int) for leaf in jax.tree.leaves(records))
        limit, stride = np.clip(MAX_NUMBERS // size, 16, MAX_RECORDS), self.stride
        while -(-step[-1] // stride) + 1 > limit:
            stride *= 2
        keep_old, keep_new = self.step % stride == 0, (step % stride == 0) | (step == step[-1])
        step, nfev, records = jax.tree.map(
            lambda old, new: np.concatenate(
                [old if keep_old.all() else old[keep_old], new[keep_new]]
            ),
            (self.step, self.nfev, self.records),
            (step, nfev, records),
        )
        return Log(step, nfev, records, stride)

    def history(self) -> History:
        info, mean = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), self.records)
        step, nfev = (np.broadcast_to(a, info.gamma.shape) for a in (self.step, self.nfev))
        return History(step=step, nfev=nfev, mean=mean, **info._asdict())
