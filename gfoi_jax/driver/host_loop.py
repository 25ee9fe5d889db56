"""The loop on the host, which takes a run from its first stretch of steps to its result."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

from gfoi_jax.driver import progress, scanning, surveying
from gfoi_jax.driver.answer import noisy_result, result_of
from gfoi_jax.driver.checkpoint import Checkpoint
from gfoi_jax.driver.lockstep import Evaluator
from gfoi_jax.driver.result import Result
from gfoi_jax.driver.rounds import Rounds
from gfoi_jax.driver.snapshot import Snapshot
from gfoi_jax.solver.budget import Budget
from gfoi_jax.solver.status import Status
from gfoi_jax.solver.stopping import is_over

# Stretches are sized to take about this many seconds: short enough for the bar and for Ctrl-C.
STRETCH_SECONDS = 0.25


@dataclasses.dataclass
class HostLoop:
    """`run` is always a whole snapshot, whatever is raised and whenever."""

    run: Snapshot
    rounds: Rounds
    evaluator: Evaluator
    budget: Budget
    callback: Callable[[Result], Any] | None
    checkpoint: Checkpoint | None
    wasted: int = 0

    def drive(self, shows_progress: bool | None) -> Result:
        shows_progress = self.rounds.processes.is_leader and shows_progress
        try:
            with progress.bar(shows_progress, self.budget, self.run) as show:
                status = self._take_steps(show)
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        finally:
            if self.checkpoint:
                self.checkpoint.save(self.run)
        run = dataclasses.replace(self.run, nfev=self.run.nfev + self.wasted)
        if self.rounds.goal.noisy:
            return noisy_result(
                run, status, self.evaluator, self.rounds.key, self.budget.num_final_draws
            )
        return result_of(run, status)

    def _take_steps(self, show: Callable[[Snapshot], None]) -> Status | None:
        """Returns a status only if the callback stopped the run."""
        pace, self.run = 1, surveying.reviewed(self.run)
        while limit := self._steps_left():
            if self.callback:
                every = self.evaluator.callback_steps
                limit = min(limit, every - self.run.nit % every)
            started, nit = time.perf_counter(), self.run.nit
            if self.run.is_scanning:
                stretch = scanning.scanned(self.run, self.evaluator, self.rounds.key)
            elif self.run.survey is None:
                stretch = self.evaluator.advance(
                    self.run.lockstep, self.run.carry, min(limit, pace)
                )
            else:
                stretch = surveying.probed(self.run, self.evaluator, self.rounds.key)
            self.run, self.wasted = self.run.after(stretch), stretch.wasted
            if stretch.error is not None:
                raise stretch.error
            self.run = surveying.reviewed(self.run)
            speed = (self.run.nit - nit) / (time.perf_counter() - started)
            show(self.run)
            if self.checkpoint:
                self.checkpoint.save_if_due(self.run)
            stops, pace = self.rounds.processes.most(
                [self._callback_stops(), max(1, int(speed * STRETCH_SECONDS))]
            ).tolist()
            if stops:
                return Status.CALLBACK
        return None

    def _steps_left(self) -> int:
        """The steps that may follow, after launching what comes next if the search is over."""
        run = self.run
        if not is_over(run.status):
            return self.budget.steps_left(run.nit, run.nfev, run.step_cost)
        if not self.rounds.is_worth_another(run):
            return 0
        if scanning.is_due(run):
            if limit := self.budget.steps_left(run.nit, run.nfev, run.step_cost):
                self.run = scanning.opened(run, self.rounds.starts(0))
            return limit
        step_cost = self.rounds.num_restarts * self.rounds.step_cost(run.round + 1)
        if limit := self.budget.steps_left(run.nit, run.nfev, step_cost):
            self.run = self.rounds.relaunch(run, self.evaluator)
        return limit

    def _callback_stops(self) -> bool:
        run = self.run
        is_last = is_over(run.status) or not self.budget.steps_left(
            run.nit, run.nfev, run.step_cost
        )
        if not self.callback or (run.nit % self.evaluator.callback_steps and not is_last):
            return False
        try:
            return bool(self.callback(result_of(run, Status.RUNNING)))
        except StopIteration:
            return True
