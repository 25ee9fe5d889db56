"""`Snapshot`: where a run of `minimize` stands, between two stretches of steps."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.driver.history import Log
from gfoi_jax.driver.lockstep import Carry, Lockstep, Stretch, over_restarts
from gfoi_jax.families.base import Family
from gfoi_jax.solver.course import Course
from gfoi_jax.solver.stopping import Rules
from gfoi_jax.solver.survey import Survey
from gfoi_jax.space.constraints import outranks
from gfoi_jax.surrogate.scan import Scan


class Standing(NamedTuple):
    """Each restart's best point, and the mean and the status with which its round ended."""

    x: PyTree
    value: np.ndarray
    violation: np.ndarray
    mean: PyTree
    status: np.ndarray

    @property
    def best(self) -> int:
        """The best restart's number."""
        return int(np.lexsort((self.value, self.violation, self.value == np.inf))[0])

    def or_better(self, other: "Standing") -> "Standing":
        is_better = outranks(other.value, other.violation, self.value, self.violation)
        return jax.tree.map(lambda new, old: np.where(is_better, new.T, old.T).T, other, self)


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """Each stretch makes a new one, so an interruption never leaves half of one.

    Attributes:
        lockstep: The current round's.
        step_cost: The evaluations that one of its steps takes, over all restarts.
        earlier: The best of the rounds before it, or None in the first.
        course: Each restart's, if the family finds its own scale.
        survey: The one that is under way, if there is one. Its batches are the next steps.
        scan: This round's, once it has begun. So are its batches, until it is done.
    """

    lockstep: Lockstep
    carry: Carry
    step_cost: int
    log: Log
    earlier: Standing | None = None
    round: int = 0
    nit: int = 0
    nfev: int = 0
    course: Course | None = None
    survey: Survey | None = None
    scan: Scan | None = None

    @property
    def rules(self) -> Rules:
        return self.lockstep.solver.rules

    @property
    def status(self) -> np.ndarray:
        return np.asarray(self.carry.watch.status)

    @property
    def is_scanning(self) -> bool:
        return self.scan is not None and not self.scan.is_done.all()

    @property
    def best_value(self) -> float:
        """The least feasible value of any restart and round."""
        pairs: list[Any] = [(self.carry.state.best_value, self.carry.state.best_violation)]
        if self.earlier is not None:
            pairs.append((self.earlier.value, self.earlier.violation))
        values, violations = np.concatenate(pairs, axis=1)
        return float(np.min(values, where=violations == 0, initial=np.inf))

    def fetched(self) -> Self:
        """With its carry on the host."""
        is_there = library(self.carry) is np
        return self if is_there else dataclasses.replace(self, carry=jax.device_get(self.carry))

    def after(self, stretch: Stretch) -> Self:
        """The run after a stretch's finished steps."""
        if stretch.records is None:
            return self
        steps = np.arange(len(stretch.records.info.gamma), dtype=np.int64)
        nfev = self.nfev + self.step_cost * (steps + 1)
        log = self.log.extend(self.nit + steps, nfev, stretch.records)
        nit, carry, survey = self.nit + len(steps), stretch.carry, stretch.survey
        scan = stretch.scan or self.scan
        return dataclasses.replace(
            self, carry=carry, log=log, nit=nit, nfev=int(nfev[-1]), survey=survey, scan=scan
        )

    def centres(self) -> tuple[PyTree, PyTree]:
        """Each restart's mean and mode."""
        return _centres(self.lockstep.stepper.family, self.carry.state.params)

    def standing(self) -> Standing:
        """The best of all rounds so far."""
        state = self.carry.state
        x = state.packing.unpack(jax.device_get(state.best_packed))
        mean, _ = self.centres()
        now = Standing(
            *jax.tree.map(np.array, (x, state.best_value, state.best_violation, mean, self.status))
        )
        return now if self.earlier is None else self.earlier.or_better(now)


@jax.jit
def _centres(family: Family, params: PyTree) -> tuple[PyTree, PyTree]:
    return params.mean, over_restarts(family.mode, params)
