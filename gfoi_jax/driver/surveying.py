"""Take a run along its course: the surveys and the verdicts between its legs of steps.

This is `solver/legs.py` for the host. It works in NumPy, so it compiles nothing but the objective.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.driver.history import Record
from gfoi_jax.driver.lockstep import Carry, Evaluator, Stretch
from gfoi_jax.driver.snapshot import Snapshot
from gfoi_jax.solver import course, probing, streams
from gfoi_jax.solver.axes import Axes
from gfoi_jax.solver.course import Course
from gfoi_jax.solver.probing import Probing
from gfoi_jax.solver.status import Status
from gfoi_jax.solver.stopping import is_decisive, is_on_plateau, is_over
from gfoi_jax.step.objective import Outputs
from gfoi_jax.step.state import Info, State


@np.errstate(all="ignore")
def opened(run: Snapshot, starts: PyTree) -> Snapshot:
    """A new run, with its first survey ahead of it."""
    state = jax.device_get(run.carry.state)
    survey = course.opening(_axes(run, state.params), starts, state.best_value)
    return dataclasses.replace(
        run, course=Course.start(survey.prior, state.best_value), survey=survey
    )


@np.errstate(all="ignore")
def probed(run: Snapshot, evaluator: Evaluator, key: jax.Array) -> Stretch:
    """One batch of the run's survey."""
    run = run.fetched()
    assert run.survey is not None
    carry, size = run.carry, run.step_cost // len(run.status)
    axes = _axes(run, carry.state.params)
    probes = Probing.of(axes, run.survey, carry.watched, carry.key_data[:, -1], size)

    def finished(state: State, outputs: Outputs) -> Stretch:
        watched = carry.watched._replace(state=state)
        watched, survey, info = probes.finished(watched, outputs, run.rules)
        return Stretch(Carry.of(watched, carry.key_data), records_of(run, info), survey=survey)

    return evaluated(run, evaluator, key, probes.points, finished)


def evaluated(
    run: Snapshot,
    evaluator: Evaluator,
    key: jax.Array,
    points: Callable[[np.ndarray], PyTree],
    finished: Callable[[State, Outputs], Stretch],
) -> Stretch:
    """Evaluate a batch that the host chose, whose `points` come some rows at a time. The run's
    carry is on the host."""
    state, made = run.carry.state, evaluator.num_made
    size, blocks = run.step_cost // len(run.status), []
    if run.rules.noisy:
        (key,) = streams.keys(key, streams.SURVEY, 1)
    try:
        block = evaluator.block_size(run.lockstep.stepper, size)
        for first in range(0, size, block):
            x = points(np.arange(first, min(first + block, size), dtype=np.int32))
            blocks.append(evaluator.probe(x, key))
            state = probing.seen(state, x, blocks[-1])
    except BaseException as error:
        return Stretch(run.carry, None, error, evaluator.num_made - made)
    return finished(state, probing.joined(blocks))


def records_of(run: Snapshot, info: Info) -> Record:
    """Those of a stretch that is one such batch."""
    mean = jax.device_get(run.centres()[0]) if run.lockstep.record_mean else None
    return jax.tree.map(lambda leaf: leaf[None], Record(info, mean))


@np.errstate(all="ignore")
def reviewed(run: Snapshot) -> Snapshot:
    """Begin the steps if a survey is done, and judge them if they are. Twice is as once."""
    if run.course is None or is_decisive(run.status).any():
        return run
    if run.survey is not None:
        return _with_next_leg(run) if run.survey.is_done.all() else run
    return _judged(run) if is_over(run.status) and not run.rules.noisy else run


def _with_next_leg(run: Snapshot) -> Snapshot:
    assert run.course is not None
    assert run.survey is not None
    carry = jax.device_get(run.carry)
    ready = course.next_leg(_axes(run, carry.state.params), carry.watched, run.course, run.survey)
    watched, onward = arrays.where(run.status == Status.RUNNING, ready, (carry.watched, run.course))
    # The restarts that are not being checked step along, and count with the one that is.
    watched = watched._replace(state=watched.state._replace(count=ready[0].state.count))
    carry = Carry.of(watched, streams.of_leg(carry.key_data, np.ones(())))
    return dataclasses.replace(run, carry=carry, course=onward, survey=None)


def _judged(run: Snapshot) -> Snapshot:
    """Only the run's answer is checked: the best of all restarts and rounds."""
    assert run.course is not None
    carry = jax.device_get(run.carry)
    axes = _axes(run, carry.state.params)
    watched, onward = course.judged(axes, carry.watched, run.course)
    values, survey = watched.state.best_value, None
    is_due = course.needs_check(watched, onward._replace(assured=onward.assured.min()))
    is_due &= values <= run.best_value
    if run.rules.target > -np.inf and run.round == 0:
        # No check could make this a success, and a second round leaves a plateau sooner.
        is_due &= ~is_on_plateau(watched.watch)
    if is_due.any():
        is_due = np.arange(len(values)) == np.argmax(is_due)
        survey = course.check(axes, watched, onward)
        survey = survey._replace(is_done=~is_due)
        watched, onward = arrays.where(is_due, course.reopened(watched, onward), (watched, onward))
    carry = Carry.of(watched, carry.key_data)
    return dataclasses.replace(run, carry=carry, course=onward, survey=survey)


def _axes(run: Snapshot, params: PyTree) -> Axes:
    return Axes(run.lockstep.stepper.family, params)
