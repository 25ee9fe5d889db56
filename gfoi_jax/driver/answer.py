"""Read a `Result` off a run."""

import dataclasses

import jax
import numpy as np

from gfoi_jax.driver.lockstep import Evaluator
from gfoi_jax.driver.result import Restarts, Result
from gfoi_jax.driver.snapshot import Snapshot, Standing
from gfoi_jax.solver import streams, verdict
from gfoi_jax.solver.status import IN_FLOAT32, LIMITED_BY_FLOATS, MESSAGES, Status
from gfoi_jax.solver.stopping import is_decisive, is_settled


def result_of(run: Snapshot, status: Status | None) -> Result:
    """The result so far. `status` is given if something other than the rules ended the run."""
    standing = run.standing()
    return _result(run, status, standing, standing.best)


def _result(run: Snapshot, status: Status | None, standing: Standing, best: int) -> Result:
    if status is None:
        status = _status(run, standing, best)
    # A round that ended vouches for a search that has no check.
    has_ended_before = run.round > 0 and run.course is None
    x, mean = jax.tree.map(lambda leaf: leaf[best], (standing.x, standing.mean))
    return Result(
        x=x,
        fun=float(standing.value[best]),
        nfev=run.nfev,
        nit=run.nit,
        success=bool(verdict.is_success(status, run.rules, has_ended_before)),
        status=status,
        message=_message(run, status, standing),
        mean=mean,
        maxcv=float(standing.violation[best]) if np.isfinite(standing.violation[best]) else 0.0,
        restarts=Restarts(standing.x, standing.value, np.nan_to_num(standing.violation, posinf=0)),
        history=run.log.history(),
    )


def noisy_result(
    run: Snapshot, status: Status | None, evaluator: Evaluator, key: jax.Array, num_draws: int
) -> Result:
    """The least value seen is a lucky draw, so answer with the centres and value them afresh."""
    standing, keys = run.standing(), streams.keys(key, streams.FINAL_DRAWS, 2 * num_draws)
    x, size = jax.tree.map(np.array, run.centres()[1]), len(standing.value)
    values, violations = np.full(size, np.nan), np.zeros(size)
    standing = standing._replace(x=x, value=values, violation=violations)
    best, nfev = 0, run.nfev
    try:
        drawn = evaluator.draws(x, keys[:num_draws])
        (values[:], violations[:]), nfev = verdict.averaged(drawn), nfev + size * num_draws
        best = standing.best
        if size > 1:
            # The best of several estimates is biased low, so the winner gets draws of its own.
            winner = jax.tree.map(lambda leaf: leaf[best, None], x)
            means, _ = verdict.averaged(evaluator.draws(winner, keys[num_draws:]))
            (values[best],), nfev = means, nfev + num_draws
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    return _result(dataclasses.replace(run, nfev=nfev), status, standing, best)


def _message(run: Snapshot, status: Status, standing: Standing) -> str:
    sentences, is_checked = [MESSAGES[status]], run.course is not None and not run.rules.noisy
    if status == Status.BUDGET and is_checked:
        sentences.append("The best point had not yet been confirmed.")
    if run.rules.target > -np.inf and (is_settled(status) or status == Status.BUDGET):
        sentences.insert(0, "The target was not reached.")
    dtypes = {leaf.dtype for leaf in jax.tree.leaves((standing.value, standing.mean))}
    if np.dtype(np.float32) in dtypes and status in LIMITED_BY_FLOATS:
        sentences.append(IN_FLOAT32)
    if run.round:
        sentences.append(f"This is the best of {run.round + 1} rounds.")
    return " ".join(sentences)


def _status(run: Snapshot, standing: Standing, best: int) -> Status:
    decisive, watch = run.status[is_decisive(run.status)], jax.device_get(run.carry.watch)
    # If a later round was cut short without doing better, the best one's ending is what counts.
    ending = decisive.max() if decisive.size else standing.status[best]
    is_flat = not run.round and watch.least[best] == watch.greatest[best]
    evidence = verdict.Evidence(standing.value[best], standing.violation[best], ending, is_flat)
    if run.course is not None and not run.rules.noisy:
        surest = np.argmin(run.course.assured)
        evidence = evidence._replace(
            assured=run.course.assured[surest], verdict=run.course.verdict[surest]
        )
    return Status(int(verdict.status_of(evidence, run.rules)))
