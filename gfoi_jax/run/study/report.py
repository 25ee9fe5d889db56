"""`Report`: the `Result` of a run, with each field read off the run when it is first wanted."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.core.arrays import Array, Flag, row_of
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.state import SearchState
from gfoi_jax.phases.status import Status, is_decisive, is_settled
from gfoi_jax.phases.termination import Termination
from gfoi_jax.run.restarts import minima
from gfoi_jax.run.restarts.run import RestartBest, Run, best_of
from gfoi_jax.run.result import History, Minima, Restarts, Result, Trials
from gfoi_jax.run.study import messages
from gfoi_jax.run.study.final_draws import NoisyAnswer
from gfoi_jax.strategy import uncertainty, verdict
from gfoi_jax.strategy.noise import MeanEstimate

# A loss is called flat only after this many evaluations, or after one step if that takes fewer.
_FEW_VALUES = 8


def _field(method: Callable[["Report"], Any]) -> Any:
    """A field that is worked out once, under our own settings."""

    def read(report: "Report") -> Any:
        with report.run.options.searching():
            return method(report)

    return functools.cached_property(read)


class Report(Result):
    """A callback gets this, so it pays only for what it reads. A run never changes, so a field that
    is read later is still that of the same step. A copy or a pickle is a plain `Result`.

    Attributes:
        stopped_by: The status, if the run has not ended, or if it was stopped from outside.
        noisy: For a noisy run that has ended, the answer that its final draws gave.
    """

    run: Run
    stopped_by: Status | None
    read_trials: Callable[[], Trials | None]
    noisy: NoisyAnswer | None

    @classmethod
    def of(
        cls,
        run: Run,
        stopped_by: Status | None,
        read_trials: Callable[[], Trials | None],
        noisy: NoisyAnswer | None,
    ) -> Self:
        report = object.__new__(cls)
        vars(report).update(run=run, stopped_by=stopped_by, read_trials=read_trials, noisy=noisy)
        vars(report).update(nit=run.nit, nfev=run.nfev + (noisy.num_draws if noisy else 0))
        return report

    def whole(self) -> Result:
        """The plain result. If the run has ended, it warns of undetermined parameters."""
        if self.stopped_by is None and self._undetermined:
            warnings.warn(self._undetermined, stacklevel=checks.users_stacklevel())
        return Result(*self._values())

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, self._values()

    def _values(self) -> tuple[Any, ...]:
        return tuple(getattr(self, field.name) for field in dataclasses.fields(Result))

    @_field
    def x(self) -> PyTree:
        return jax.tree.map(lambda leaf: np.array(leaf)[()], self._answer.best.x)

    @_field
    def fun(self) -> float:
        return float(self._answer.best.value)

    @_field
    def fun_stderr(self) -> float:
        return _stderr(self.run, self._estimate)

    @_field
    def maxcv(self) -> float:
        """It is 0 while no point has been valid, although the archive then holds +inf."""
        return float(np.nan_to_num(self._answer.best.violation, posinf=0))

    @_field
    def mean(self) -> PyTree:
        return jax.tree.map(lambda leaf: np.array(leaf)[()], self._answer.mean)

    @_field
    def residuals(self) -> np.ndarray | None:
        residuals = self._answer.best.residuals
        return None if residuals is None else np.array(residuals)

    @_field
    def status(self) -> Status:
        if self.stopped_by is not None:
            return self.stopped_by
        return _status(self.run, self._answer, self._winner, self._estimate)

    @_field
    def success(self) -> bool:
        run, options = self.run, self.run.options
        # A run that found noise was meant to end by itself, so a spent budget is no success there.
        if options.has_found_noise and self.status == Status.BUDGET:
            return False
        # Where answers are not verified, a round that has ended vouches for the search.
        has_ended_before = run.round > 0 and run.verified is None and not options.stepper.noisy
        return bool(verdict.is_success(run.strategy.setup, self.status, has_ended_before))

    @_field
    def message(self) -> str:
        message = messages.of_status(self.run, self.status, self._answer)
        return f"{message} {self._undetermined}".rstrip()

    @_field
    def restarts(self) -> Restarts:
        best = self._bests.best
        statuses = _own_statuses(self.run, self._bests)
        # If the run was cut short, it was not the budget that stopped the other restarts.
        if self.stopped_by is not None or self.run.is_decided:
            statuses[statuses == Status.BUDGET] = Status.RUNNING
        statuses[self._winner] = self.status
        x, values = jax.tree.map(np.array, (best.x, best.value))
        return Restarts(x, values, np.nan_to_num(best.violation, posinf=0), statuses)

    @_field
    def history(self) -> History:
        return self.run.log.history()

    @_field
    def trials(self) -> Trials | None:
        return self.read_trials()

    @_field
    def minima(self) -> Minima:
        return _minima(self.run, self._answer, self.status)

    @_field
    def covariance(self) -> Array | None:
        return uncertainty.error_bars(self._fitted, self._answer.best.x)[0]

    @_field
    def x_stderr(self) -> PyTree:
        return uncertainty.error_bars(self._fitted, self._answer.best.x)[1]

    @_field
    def _bests(self) -> RestartBest:
        return self.noisy.bests if self.noisy else self.run.bests()

    @_field
    def _winner(self) -> int:
        return self.noisy.winner if self.noisy else best_of(self._bests.best)

    @_field
    def _answer(self) -> RestartBest:
        return row_of(self._bests, self._winner)

    @property
    def _estimate(self) -> MeanEstimate | None:
        return self.noisy.estimate if self.noisy else None

    @_field
    def _fitted(self) -> SearchState:
        return _with_error_bars(self.run, self._answer)

    @_field
    def _undetermined(self) -> str:
        return messages.of_undetermined(self.run, self._fitted, self._answer)


def _with_error_bars(run: Run, answer: RestartBest) -> SearchState:
    """The search of whichever restart has measured the answer's error bars, or else the first."""
    if (first := run.searches[0]).fit is None:
        return first
    x = run.strategy.setup.axes(first).ravel(answer.best.x)
    places = run.searches.part(lambda state: state.fit and state.fit.x).stacked()
    measured = (run.searches[n] for n in np.flatnonzero(~np.isnan(places).any(axis=1)).tolist())
    return next((s for s in measured if s.fit and s.fit.holds_at(x)), first)


def _minima(run: Run, answer: RestartBest, status: Status) -> Minima:
    state, value, x = run.searches[0], answer.best.value, answer.best.x
    if (verified := run.verified) is not None and state.scales is not None:
        if run.endings is None:
            return minima.of_answer(x, value, is_verified=False, is_minimum=False)
        endings = minima.not_refuted(run.endings.each, verified, state.scales.baseline.value)
        return minima.distinct(endings, run.strategy.setup.axes(state))
    # Without verification only the answer has been judged, and with noise a regression did that.
    return minima.of_answer(x, value, state.evidence is not None, bool(is_settled(status)))


def _own_statuses(run: Run, bests: RestartBest) -> np.ndarray:
    """How each restart's own search ended, with no verification."""
    setup, ending = run.strategy.setup, bests.status
    if run.searches.like.evidence is not None:
        judged = run.searches.part(lambda state: state.evidence and state.evidence.status)
        ending = np.where(is_settled(ending), judged.stacked(), ending)
    is_flat = _is_flat(run, run.searches.part(lambda state: state.termination).stacked())
    answers = bests.best.value, bests.best.violation
    # A noisy value has not reached the target unless its standard error says so.
    stderr = np.inf if run.options.stepper.noisy else 0
    return np.asarray(verdict.status_of(setup, *answers, ending, is_flat, None, stderr))


def _is_flat(run: Run, termination: Termination) -> Flag:
    """A few equal values show nothing. Only a small budget can end a run before its first step."""
    has_looked = run.nfev >= min(run.options.step_cost(0), _FEW_VALUES)
    return (run.round == 0 and has_looked) & termination.is_flat


def _stderr(run: Run, estimate: MeanEstimate | None) -> float:
    if estimate is not None:
        return float(estimate.stderr)
    return np.inf if run.options.stepper.noisy else 0.0


def _status(run: Run, winning: RestartBest, winner: int, estimate: MeanEstimate | None) -> Status:
    # If a later round was cut short without doing better, the best round's ending is what counts.
    decisive = run.statuses[is_decisive(run.statuses)]
    # UNBOUNDED has a greater number than TARGET, and outweighs it.
    ending = decisive.max() if decisive.size else winning.status
    if run.options.stepper.noisy and not decisive.size:
        ending = verdict.noisy_ending(run.strategy.setup, run.searches[winner], estimate)
    is_flat = _is_flat(run, run.searches[winner].termination)
    stderr = estimate.cautious_stderr if estimate else _stderr(run, None)
    answer = winning.best.value, winning.best.violation
    status = verdict.status_of(run.strategy.setup, *answer, ending, is_flat, run.verified, stderr)
    return Status(int(status))
