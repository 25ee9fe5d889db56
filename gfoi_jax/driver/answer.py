"""Read a `Result` off a run."""

import dataclasses

import jax
import numpy as np

from gfoi_jax.driver.engine import Evaluator, stream_keys
from gfoi_jax.driver.result import Restarts, Result
from gfoi_jax.driver.run import Run, Standing
from gfoi_jax.driver.status import MESSAGES, Status
from gfoi_jax.driver.stopping import is_decisive


def result_of(run: Run, status: Status | None) -> Result:
    """The result so far. `status` is given if something other than the rules ended the run."""
    standing = run.standing()
    return _result(run, status, standing, _best(standing))


def _result(run: Run, status: Status | None, standing: Standing, best: int) -> Result:
    if status is None:
        status = _status(run, standing, best)
    has_target = run.engine.rules.target > -np.inf
    # A search that was meant to end by itself, but was cut short, has failed.
    is_complete = run.engine.rules.persists or run.round > 0
    is_settled = status in (Status.CONVERGED, Status.STALLED) or (
        status == Status.BUDGET and is_complete
    )
    message = MESSAGES[status]
    if has_target and status in (Status.CONVERGED, Status.STALLED, Status.BUDGET):
        message = f"The target was not reached. {message}"
    if run.round:
        message += f" This is the best of {run.round + 1} rounds."
    x, mean = jax.tree.map(lambda leaf: leaf[best], (standing.x, standing.mean))
    return Result(
        x=x,
        fun=float(standing.value[best]),
        nfev=run.nfev,
        nit=run.nit,
        success=bool(status == Status.TARGET or (is_settled and not has_target)),
        status=status,
        message=message,
        mean=mean,
        maxcv=float(standing.violation[best]) if np.isfinite(standing.violation[best]) else 0.0,
        restarts=Restarts(standing.x, standing.value, np.nan_to_num(standing.violation, posinf=0)),
        history=run.log.history(),
    )


def noisy_result(
    run: Run, status: Status | None, evaluator: Evaluator, key: jax.Array, num_draws: int
) -> Result:
    """The least value seen is a lucky draw, so answer with the centres and value them afresh."""
    standing, keys = run.standing(), stream_keys(key, 0, 2 * num_draws)
    x, size = jax.tree.map(np.array, run.engine.centres(run.carry)[1]), len(standing.value)
    values, violations = np.full(size, np.nan), np.zeros(size)
    standing = standing._replace(x=x, value=values, violation=violations)
    best, nfev = 0, run.nfev
    try:
        drawn, constraints = evaluator.evaluate(x, keys[:num_draws])
        values[:], nfev = _valid_mean(drawn), nfev + size * num_draws
        if constraints is not None:
            violations[:] = np.max(np.asarray(constraints)[0], axis=-1, initial=0)
        best = _best(standing)
        if size > 1:
            # The best of several estimates is biased low, so the winner gets draws of its own.
            winner = jax.tree.map(lambda leaf: leaf[best, None], x)
            drawn, _ = evaluator.evaluate(winner, keys[num_draws:])
            (values[best],), nfev = _valid_mean(drawn), nfev + num_draws
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    return _result(dataclasses.replace(run, nfev=nfev), status, standing, best)


def _valid_mean(values: jax.Array) -> np.ndarray:
    """The mean over the first axis of the valid values, or +inf where there is none."""
    table = np.asarray(values, float)
    counts = np.sum(table < np.inf, axis=0)
    return np.where(
        counts, np.sum(table, axis=0, where=table < np.inf) / np.maximum(counts, 1), np.inf
    )


def _best(standing: Standing) -> int:
    return int(np.lexsort((standing.value, standing.violation, standing.value == np.inf))[0])


def _status(run: Run, standing: Standing, best: int) -> Status:
    if standing.value[best] == np.inf:
        return Status.NO_VALID_VALUE
    if not standing.violation[best] <= 0:
        return Status.INFEASIBLE
    if (decisive := run.status[is_decisive(run.status)]).size:
        return Status(decisive.max())
    if standing.value[best] <= run.engine.rules.target:
        return Status.TARGET
    # If a later round was cut short without doing better, the best one's ending is what counts.
    if standing.status[best] != Status.RUNNING:
        return Status(standing.status[best])
    watch = run.carry.watch
    is_flat = not run.round and np.asarray(watch.least)[best] == np.asarray(watch.greatest)[best]
    return Status.FLAT if is_flat else Status.BUDGET
