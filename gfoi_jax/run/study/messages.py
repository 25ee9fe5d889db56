"""The sentences of `Result.message`, which say why a run ended and what to try next."""

import jax
import numpy as np

from gfoi_jax.core import devices
from gfoi_jax.core.arrays import Array
from gfoi_jax.phases.state import SearchState
from gfoi_jax.phases.status import Status, is_settled
from gfoi_jax.run.restarts.run import RestartBest, Run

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
# A longer list of coordinates would not fit on a line.
_MAX_NAMED = 8


def of_status(run: Run, status: Status, winning: RestartBest) -> str:
    sentences = [_MESSAGES[status]]
    if status == Status.CONVERGED and run.options.tolerances:
        sentences = [_WITHIN_TOLERANCES]
    if is_judged := run.searches[0].evidence is not None:
        sentences = [_WITH_NOISE.get(status, _MESSAGES[status])]
    if run.verified is not None and (roughness := float(run.verified.roughness)):
        sentences = [_ROUGH.format(roughness)] if is_settled(status) else sentences
        sentences = [_TOO_ROUGH.format(roughness)] if status == Status.IMPRECISE else sentences
    if status == Status.UNBOUNDED and (names := _runaway_names(run, winning)):
        sentences = [_AT_INFINITY.format(names)]
    if status == Status.NO_VALID_VALUE and winning.best.value < np.inf:
        sentences = [_STOPPED_GIVING_VALUES]
    if status == Status.BUDGET and run.verified is not None:
        sentences.append("The best point had not yet been confirmed.")
    if run.options.target is not None and (is_settled(status) or status == Status.BUDGET):
        sentences.insert(0, "The target was not reached.")
    dtypes = {leaf.dtype for leaf in jax.tree.leaves((winning.best.value, winning.mean))}
    can_widen = np.dtype(np.float32) in dtypes and devices.has_float64()
    if can_widen and status in _LIMITED_BY_FLOATS and not is_judged:
        sentences.append(_IN_FLOAT32)
    if run.options.has_found_noise:
        sentences.append(_FOUND_NOISE)
    if run.round:
        sentences.append(f"This is the best of {run.round + 1} rounds.")
    return " ".join(sentences)


def _runaway_names(run: Run, winning: RestartBest) -> str:
    """The coordinates along which the asymptote test found the minimum to be at infinity."""
    if run.verified is None or not run.verified.is_runaway.any() or run.is_decided:
        return ""
    return _names(run, winning, run.verified.is_runaway)


def of_undetermined(run: Run, state: SearchState, winning: RestartBest) -> str:
    """A sentence on the parameters that the fit of this search leaves open, if there are any."""
    fit = state.fit
    if fit is None or not fit.holds_at(run.strategy.setup.axes(state).ravel(winning.best.x)):
        return ""
    names = _names(run, winning, np.isnan(np.diag(fit.correlations)) & (fit.stderr == np.inf))
    return names and _UNDETERMINED.format(names)


def _names(run: Run, winning: RestartBest, is_named: Array) -> str:
    """Some of the coordinates of `Axes`, as the user would index them."""
    axes, x = run.strategy.setup.axes(run.searches[0]), winning.best.x
    # Mark them with NaN, to see where they land in the user's pytree. Only NaN differs from itself.
    marked = axes.points(np.where(is_named, np.nan, axes.ravel(x))[None], x)
    names = [
        f"x{jax.tree_util.keystr(path)}{index.tolist() or ''}"
        for path, leaf in jax.tree.leaves_with_path(marked)
        for index in np.argwhere(leaf[0] != leaf[0])
    ]
    more = f" and {len(names) - _MAX_NAMED:,} more" * (len(names) > _MAX_NAMED)
    return ", ".join(names[:_MAX_NAMED]) + more
