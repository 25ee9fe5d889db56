"""Read a `Result` off a run, with a message that says why the run ended and what to try next."""

import warnings
from typing import Any

import jax
import numpy as np

from gfoi_jax.core import checks, devices
from gfoi_jax.phases.state import SearchState
from gfoi_jax.phases.status import Status, is_decisive, is_settled
from gfoi_jax.phases.termination import Termination
from gfoi_jax.run import minima
from gfoi_jax.run.final_draws import NoisyAnswer
from gfoi_jax.run.lockstep import Lockstep, Standing, best_of
from gfoi_jax.run.per_restart import row_of
from gfoi_jax.run.result import Minima, Restarts, Result
from gfoi_jax.run.trial_log import Trials
from gfoi_jax.strategy import uncertainty, verdict
from gfoi_jax.strategy.noise import Estimate

_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: (
        "Converged: the search narrowed to the limit of the floats' precision. To look for other "
        "minima, set or raise max_evals."
    ),
    Status.TARGET: "Reached the target.",
    Status.BUDGET: "The budget ran out. Raise num_steps or max_evals to search further.",
    Status.STALLED: (
        "Stalled: the values stopped improving. To search further, set or raise max_evals."
    ),
    Status.FLAT: (
        "The loss is flat: every value was the same. Check that fun depends on x, or start "
        "elsewhere, or with a larger sigma or gamma."
    ),
    Status.NO_VALID_VALUE: (
        "No finite value: fun failed, or gave NaN or +inf, at every point, step after step. Start "
        "where it is finite, or change sigma or gamma."
    ),
    Status.UNBOUNDED: (
        "The loss is unbounded below: it reached -inf, or kept falling as x ran off to infinity, "
        "to 0 on a log scale, or to the last integer that floats hold. Check its sign, or set "
        "bounds."
    ),
    Status.INFEASIBLE: (
        "The answer is not feasible: x breaks the constraints, by maxcv. Check that they can all "
        "hold, start nearer to where they do, or raise max_evals."
    ),
    Status.CALLBACK: "The callback stopped the run.",
    Status.INTERRUPTED: "Interrupted: x is the best point that had been evaluated.",
    Status.UNCONFIRMED: (
        "Not confirmed: each time that the search widened again about its answer, it gained more "
        "or did not come back. Set max_evals or raise num_samples, or declare with noisy that fun "
        "is random."
    ),
    Status.IMPRECISE: (
        "Imprecise: the floats are too coarse to tell where the minimum is. Take any large "
        "constant out of fun, and any large offset out of x."
    ),
    Status.SLOW: (
        "Too slow: for thousands of steps the search crawled along a valley, and gained next to "
        "nothing. The minimum may be at infinity, or fun may hardly determine x. Set bounds or "
        "log_scale, accept the value with ftol, or set max_evals to let the search go on."
    ),
}
# The endings that float32 may have brought about, and the sentence that their message then adds.
_LIMITED_BY_FLOATS = {
    Status.CONVERGED,
    Status.STALLED,
    Status.FLAT,
    Status.NO_VALID_VALUE,
    Status.UNBOUNDED,
    Status.UNCONFIRMED,
    Status.IMPRECISE,
}
_IN_FLOAT32 = (
    'The floats were float32. For float64, call jax.config.update("jax_enable_x64", True), or '
    "write fun in NumPy and pass jit=False. Either way x0 must be a list or float64."
)
_WITHIN_TOLERANCES = (
    "Converged: the search narrowed to within xtol and ftol. For more digits, lower them."
)
_AT_INFINITY = (
    "The minimum seems to be at infinity, along {}: the loss fell ever more slowly that way, until "
    "its fall was lost to rounding. Set bounds, or add a penalty on the size of x."
)
_STOPPED_GIVING_VALUES = (
    "The values stopped coming: fun failed, or gave NaN or +inf, step after step. x is the best "
    "point from before that, and has not been confirmed. Check whether the simulator is down."
)
# For a search that the regression judges.
_WITH_NOISE = {
    Status.CONVERGED: (
        "Converged: x is a minimum of the mean, as far as the noise lets the data show. For more "
        "digits, set or raise max_evals."
    ),
    Status.BUDGET: (
        "The budget ran out before the data showed x to be a minimum of the mean. Raise num_steps "
        "or max_evals."
    ),
    Status.FLAT: (
        "The loss is flat: no change stood out from its noise. Check that the mean of fun depends "
        "on x, or raise max_evals or sigma, or start elsewhere."
    ),
    Status.UNCONFIRMED: (
        "Not confirmed: the noise hides whether x is a minimum of the mean, or fresh draws there "
        "were worse than those at x0. Set or raise max_evals, and check that fun does not drift."
    ),
}
_FOUND_NOISE = "The objective was found to be noisy."
_ROUGH = "Converged to the level of the noise: near x, fun varies erratically by about {:.1g}."
_TOO_ROUGH = (
    "Imprecise: near x, fun has repeatable noise of about {:.1g}, which hides the minimum. "
    "If that comes from a solver, tighten its tolerance."
)
_UNDETERMINED = (
    "The data do not determine {}: other values fit just as well, so there is no finite standard "
    "error. Fix a parameter, or fit a combination of them, such as their ratio. If they should be "
    "determined, try another start, or take any large offset out of the model's variables."
)
_MAX_NAMED = 8
# A loss is called flat only after this many evaluations, or after one step if that takes fewer.
_FEW_VALUES = 8


def result_of(
    run: Lockstep,
    status: Status | None = None,
    trials: Trials | None = None,
    noisy: NoisyAnswer | None = None,
) -> Result:
    """The result so far.

    Args:
        status: Is given if the run has not ended, or if it was stopped from outside.
        noisy: For a noisy run that has ended, the answer that its final draws gave.
    """
    standings = noisy.standings if noisy else run.standings()
    winner = noisy.winner if noisy else best_of(standings.best)
    answer = row_of(standings, winner)
    estimate = noisy.estimate if noisy else None
    is_final, is_cut_short = status is None, status is not None or run.is_decided
    if status is None:
        status = _status(run, answer, winner, estimate)
    # Where answers are not verified, a round that has ended vouches for the search.
    has_ended_before = run.round > 0 and run.verified is None and not run.plan.stepper.noisy
    is_success = verdict.is_success(run.strategy.setup, status, has_ended_before)
    # A run that found noise was meant to end by itself, so a spent budget is no success there.
    is_success &= not (run.plan.has_found_noise and status == Status.BUDGET)
    x, values = jax.tree.map(np.array, (standings.best.x, standings.best.value))
    # The violation is +inf while no point has been valid.
    maxcv = np.nan_to_num(standings.best.violation, posinf=0)
    statuses = _own_statuses(run, standings)
    if is_cut_short:  # It was not the budget that stopped the other restarts.
        statuses[statuses == Status.BUDGET] = Status.RUNNING
    statuses[winner] = status
    restarts = Restarts(x, values, maxcv)
    restarts.status = statuses
    best, message = answer.best, _message(run, status, answer)
    fitted = _with_error_bars(run, answer)
    covariance, x_stderr = uncertainty.error_bars(fitted, best.x)
    if names := _undetermined_names(run, fitted, answer):
        message += " " + _UNDETERMINED.format(names)
        if is_final:
            warnings.warn(_UNDETERMINED.format(names), stacklevel=checks.users_stacklevel())
    return Result(
        x=jax.tree.map(lambda leaf: leaf[winner], x),
        fun=float(values[winner]),
        nfev=run.nfev + (noisy.num_draws if noisy else 0),
        nit=run.nit,
        success=bool(is_success),
        status=status,
        message=message,
        mean=jax.tree.map(lambda leaf: np.array(leaf)[()], answer.mean),
        maxcv=float(maxcv[winner]),
        restarts=restarts,
        history=run.log.history(),
        trials=trials,
        fun_stderr=_stderr(run, estimate),
        minima=_minima(run, answer, status),
        residuals=None if best.residuals is None else np.array(best.residuals),
        covariance=covariance,
        x_stderr=x_stderr,
    )


def _with_error_bars(run: Lockstep, answer: Standing) -> SearchState:
    """The search of whichever restart has measured the answer's error bars, or else the first."""
    if (first := run.searches[0]).fit is None:
        return first
    x = run.strategy.setup.axes(first).ravel(answer.best.x)
    places = run.searches.part(lambda search: search.fit and search.fit.x).stacked()
    measured = (run.searches[n] for n in np.flatnonzero(~np.isnan(places).any(axis=1)).tolist())
    return next((s for s in measured if s.fit and s.fit.holds_at(x)), first)


def _minima(run: Lockstep, answer: Standing, status: Status) -> Minima:
    search, value, x = run.searches[0], answer.best.value, answer.best.x
    if (verified := run.verified) is not None and search.scales is not None:
        if run.endings is None:
            return minima.of_answer(x, value, is_verified=False, is_minimum=False)
        endings = minima.not_refuted(run.endings.each, verified, search.scales.baseline.value)
        return minima.distinct(endings, run.strategy.setup.axes(search))
    # Without verification only the answer has been judged, and with noise a regression did that.
    return minima.of_answer(x, value, search.evidence is not None, is_settled(status))


def _own_statuses(run: Lockstep, standings: Standing) -> np.ndarray:
    """How each restart's own search ended, with no verification."""
    setup, ending = run.strategy.setup, standings.status
    if run.searches.like.evidence is not None:
        judged = run.searches.part(lambda search: search.evidence and search.evidence.status)
        ending = np.where(is_settled(ending), judged.stacked(), ending)
    is_flat = _is_flat(run, run.searches.part(lambda search: search.termination).stacked())
    answers = standings.best.value, standings.best.violation
    # A noisy value has not reached the target unless its standard error says so.
    stderr = np.inf if run.plan.stepper.noisy else 0
    return verdict.status_of(setup, *answers, ending, is_flat, None, stderr)


def _is_flat(run: Lockstep, termination: Termination) -> Any:
    """A few equal values show nothing. Only a small budget can end a run before its first step."""
    has_looked = run.nfev >= min(run.plan.step_cost(0), _FEW_VALUES)
    return (run.round == 0 and has_looked) & termination.is_flat


def _stderr(run: Lockstep, estimate: Estimate | None) -> float:
    if estimate is not None:
        return float(estimate.stderr)
    return np.inf if run.plan.stepper.noisy else 0.0


def _status(run: Lockstep, standing: Standing, winner: int, estimate: Estimate | None) -> Status:
    # If a later round was cut short without doing better, the best round's ending is what counts.
    decisive = run.statuses[is_decisive(run.statuses)]
    ending = decisive.max() if decisive.size else standing.status
    if run.plan.stepper.noisy and not decisive.size:
        ending = verdict.noisy_ending(run.strategy.setup, run.searches[winner], estimate)
    is_flat = _is_flat(run, run.searches[winner].termination)
    stderr = estimate.cautious_stderr if estimate else _stderr(run, None)
    answer = standing.best.value, standing.best.violation
    return Status(
        verdict.status_of(run.strategy.setup, *answer, ending, is_flat, run.verified, stderr)
    )


def _message(run: Lockstep, status: Status, standing: Standing) -> str:
    goal, sentences = run.plan.goal, [_MESSAGES[status]]
    if status == Status.CONVERGED and goal.tolerances:
        sentences = [_WITHIN_TOLERANCES]
    if is_judged := run.searches[0].evidence is not None:
        sentences = [_WITH_NOISE.get(status, _MESSAGES[status])]
    if run.verified is not None and (roughness := float(run.verified.roughness)):
        sentences = [_ROUGH.format(roughness)] if is_settled(status) else sentences
        sentences = [_TOO_ROUGH.format(roughness)] if status == Status.IMPRECISE else sentences
    if status == Status.UNBOUNDED and (names := _runaway_names(run, standing)):
        sentences = [_AT_INFINITY.format(names)]
    if status == Status.NO_VALID_VALUE and standing.best.value < np.inf:
        sentences = [_STOPPED_GIVING_VALUES]
    if status == Status.BUDGET and run.verified is not None:
        sentences.append("The best point had not yet been confirmed.")
    if goal.target > -np.inf and (is_settled(status) or status == Status.BUDGET):
        sentences.insert(0, "The target was not reached.")
    dtypes = {leaf.dtype for leaf in jax.tree.leaves((standing.best.value, standing.mean))}
    can_widen = np.dtype(np.float32) in dtypes and devices.has_float64()
    if can_widen and status in _LIMITED_BY_FLOATS and not is_judged:
        sentences.append(_IN_FLOAT32)
    if run.plan.has_found_noise:
        sentences.append(_FOUND_NOISE)
    if run.round:
        sentences.append(f"This is the best of {run.round + 1} rounds.")
    return " ".join(sentences)


def _runaway_names(run: Lockstep, standing: Standing) -> str:
    """The coordinates along which the asymptote test found the minimum to be at infinity."""
    if run.verified is None or not run.verified.is_runaway.any() or run.is_decided:
        return ""
    return _names(run, standing, run.verified.is_runaway)


def _undetermined_names(run: Lockstep, search: SearchState, standing: Standing) -> str:
    fit = search.fit
    if fit is None or not fit.holds_at(run.strategy.setup.axes(search).ravel(standing.best.x)):
        return ""
    return _names(run, standing, np.isnan(np.diag(fit.correlations)) & (fit.stderr == np.inf))


def _names(run: Lockstep, standing: Standing, is_named: np.ndarray) -> str:
    """Some of the coordinates of `Axes`, as the user would index them."""
    axes, x = run.strategy.setup.axes(run.searches[0]), standing.best.x
    marked = axes.points(np.where(is_named, np.nan, axes.ravel(x))[None], x)
    names = [
        f"x{jax.tree_util.keystr(path)}{index.tolist() or ''}"
        for path, leaf in jax.tree.leaves_with_path(marked)
        for index in np.argwhere(leaf[0] != leaf[0])
    ]
    more = f" and {len(names) - _MAX_NAMED:,} more" * (len(names) > _MAX_NAMED)
    return ", ".join(names[:_MAX_NAMED]) + more
