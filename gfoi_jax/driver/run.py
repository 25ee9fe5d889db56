"""`Run`: where a call of `minimize` stands, between two chunks."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from gfoi_jax.driver.engine import Carry, Chunk, Engine
from gfoi_jax.driver.history import Log
from gfoi_jax.pytree import PyTree
from gfoi_jax.space.constraints import outranks


class Standing(NamedTuple):
    """Each restart's best point, and the mean and the status with which its round ended."""

    x: PyTree
    value: np.ndarray
    violation: np.ndarray
    mean: PyTree
    status: np.ndarray

    def or_better(self, other: "Standing") -> "Standing":
        is_better = outranks(other.value, other.violation, self.value, self.violation)
        return jax.tree.map(lambda new, old: np.where(is_better, new.T, old.T).T, other, self)


@dataclasses.dataclass(frozen=True)
class Run:
    """A snapshot. Each chunk makes a new one, so an interruption never leaves half of one.

    Attributes:
        engine: The current round's.
        step_cost: The evaluations that one of its steps takes, over all restarts.
        earlier: The best of the rounds before it, or None in the first.
    """

    engine: Engine
    carry: Carry
    step_cost: int
    log: Log
    earlier: Standing | None = None
    round: int = 0
    nit: int = 0
    nfev: int = 0

    @property
    def status(self) -> np.ndarray:
        return np.asarray(self.carry.watch.status)

    @property
    def best_value(self) -> float:
        """The least feasible value of any restart and round."""
        pairs: list[Any] = [(self.carry.state.best_value, self.carry.state.best_violation)]
        if self.earlier is not None:
            pairs.append((self.earlier.value, self.earlier.violation))
        values, violations = np.concatenate(pairs, axis=1)
        return float(np.min(values, where=violations == 0, initial=np.inf))

    def after(self, chunk: Chunk) -> Self:
        """The run after a chunk's finished steps."""
        if chunk.records is None:
            return self
        steps = np.arange(len(chunk.records.info.gamma), dtype=np.int64)
        nfev = self.nfev + self.step_cost * (steps + 1)
        log = self.log.extend(self.nit + steps, nfev, chunk.records)
        return dataclasses.replace(
            self, carry=chunk.carry, log=log, nit=self.nit + len(steps), nfev=int(nfev[-1])
        )

    def standing(self) -> Standing:
        """The best of all rounds so far."""
        state = self.carry.state
        x = state.packing.unpack(jax.device_get(state.best_packed))
        mean, _ = self.engine.centres(self.carry)
        now = Standing(
            *jax.tree.map(np.array, (x, state.best_value, state.best_violation, mean, self.status))
        )
        return now if self.earlier is None else self.earlier.or_better(now)
