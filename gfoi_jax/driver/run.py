"""`Run`: where a call of `minimize` stands, between two chunks."""

import dataclasses
from typing import Self

import jax
import numpy as np

from gfoi_jax.driver.engine import Carry, Engine
from gfoi_jax.driver.history import Log, Record
from gfoi_jax.state import Info


@dataclasses.dataclass(frozen=True)
class Run:
    """A snapshot. Each chunk makes a new one, so an interruption never leaves half of one."""

    carry: Carry
    log: Log
    nit: int = 0
    nfev: int = 0

    @classmethod
    def start(cls, engine: Engine, carry: Carry) -> Self:
        def blank() -> Record:
            return engine.record(carry.state, Info.zeros(carry.state.count.shape))

        records = jax.tree.map(lambda a: np.empty((0, *a.shape), a.dtype), jax.eval_shape(blank))
        return cls(carry, Log(np.empty(0, np.int64), np.empty(0, np.int64), records))

    def after(self, carry: Carry, records: Record, step_cost: int) -> Self:
        """The run after the steps of `records`, at `step_cost` evaluations each."""
        steps = np.arange(len(records.info.gamma), dtype=np.int64)
        if not len(steps):
            return self
        nfev = self.nfev + step_cost * (steps + 1)
        log = self.log.extend(self.nit + steps, nfev, records)
        return dataclasses.replace(
            self, carry=carry, log=log, nit=self.nit + len(steps), nfev=int(nfev[-1])
        )
