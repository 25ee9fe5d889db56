"""`Mirror`: one of our searches, kept in step with the trials of an Optuna study.

Optuna's storage is the only record. A trial that this search proposed is told to it. Any other is
added, whether it comes from before a resumption, from another process or from the queue. So a new
mirror can take over at any time, and loses nothing but the state of a local phase.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from gfoi_jax.optuna.space import ParameterSpace
from gfoi_jax.run.options.options import Options
from gfoi_jax.run.study.study import Study
from gfoi_jax.run.study.tickets import Ticket
from gfoi_jax.trials.evaluation import NO_VALUE, Evaluations

# A sampler is not told the budget. This one makes the search start new rounds for ever.
_ENDLESS = 10**12
# A study is young until this many trials are complete.
_YOUNG = 6
# One `ask` passes over at most this many points that would only repeat a conditional trial.
_MAX_TWINS = 4


def _constraint_names(trials: Sequence[FrozenTrial]) -> list[str]:
    done = (trial for trial in trials if trial.state == TrialState.COMPLETE)
    return sorted({name for trial in done for name in _constraints(trial)})


def _constraints(trial: FrozenTrial) -> dict[str, float]:
    """Trials have had constraints of their own since Optuna 5."""
    return getattr(trial, "constraints", {})


class Mirror:
    """The search minimises `sign` times the study's value, subject to the named constraints."""

    def __init__(
        self, space: ParameterSpace, trials: Sequence[FrozenTrial], sign: int, key: int
    ) -> None:
        self.space, self.constraints, self._sign = space, _constraint_names(trials), sign
        # A young study tries the middle of the box. For an older one the start is a known point.
        done = [space.row(trial.params) for trial in trials if trial.state == TrialState.COMPLETE]
        known = [row for row in done if row is not None]
        own = space.options(known[0] if len(known) >= _YOUNG else space.middle)
        self._study = Study.of(Options(**own, key=key, max_evals=_ENDLESS, is_expensive=True))
        self._tickets: dict[int, Ticket] = {}
        # The finished trials that used only some of the parameters.
        self._conditional: list[FrozenTrial] = []
        # The numbers of the finished trials that the search has heard of.
        self._heard: set[int] = set()
        self.num_asked = 0

    def covers(self, space: ParameterSpace, trials: Sequence[FrozenTrial]) -> bool:
        """Whether the study still has the same parameters and constraints."""
        is_same = self.space.distributions == space.distributions
        return is_same and self.constraints == _constraint_names(trials)

    def update(self, trials: Sequence[FrozenTrial]) -> None:
        """Pass on the trials that have finished, and those that others are running."""
        added, running = [], []
        for trial in trials:
            if trial.number in self._heard:
                continue
            if not trial.state.is_finished():
                is_foreign = trial.params and trial.number not in self._tickets
                running += [self.space.row(trial.params)] if is_foreign else []
                continue
            self._heard.add(trial.number)
            if (
                trial.state == TrialState.COMPLETE
                and self.space.distributions.keys() - trial.params.keys()
            ):
                self._conditional.append(trial)
            if (ticket := self._tickets.pop(trial.number, None)) is not None:
                self._study.tell(ticket, self._measured(trial))
            # A trial that failed before it had any parameter says nothing about the space.
            elif trial.params and (row := self.space.row(trial.params)) is not None:
                added.append((row, self._measured(trial)))
        if added:
            self._study.add(np.array([row for row, _ in added]), [own for _, own in added])
        self._study.elsewhere = [row for row in running if row is not None]

    def ask(self, number: int) -> dict[str, Any] | None:
        """The parameters for the trial of this number, or None if the search has nothing new."""
        for _ in range(_MAX_TWINS):
            if (ticket := self._study.ask(spare=True, repeat=True)) is None:
                return None
            params = self.space.params(ticket.row)
            if (twin := self._twin(params)) is None:
                self._tickets[number], self.num_asked = ticket, self.num_asked + 1
                return params
            if self._study.run.is_sequential:  # Added points do not use up the phase's proposals.
                self._study.withdraw(ticket)
                self._study.add(ticket.row[None], [self._measured(twin)])
            else:
                self._study.tell(ticket, self._measured(twin))
        return None

    @property
    def has_ended(self) -> bool:
        return not self._study.is_searching

    def _twin(self, params: dict[str, Any]) -> FrozenTrial | None:
        """A finished trial that differs from these parameters only in some that it did not use."""
        for trial in self._conditional:
            if all(params.get(name, own) == own for name, own in trial.params.items()):
                return trial
        return None

    def offered(self, number: int) -> dict[str, Any]:
        """What `ask` gave for a trial that is still running, if anything."""
        return self.space.params(self._tickets[number].row) if number in self._tickets else {}

    def _measured(self, trial: FrozenTrial) -> Evaluations:
        """A pruned trial has no value that compares with the others, so it counts as failed."""
        if trial.state != TrialState.COMPLETE or not math.isfinite(trial.values[0]):
            return NO_VALUE
        constraints = np.array(
            [_constraints(trial).get(name, 0) for name in self.constraints], float
        )
        value = np.array(self._sign * trial.values[0], float)
        return Evaluations(value, constraints if len(constraints) else None)
