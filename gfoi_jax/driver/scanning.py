"""Between the first two rounds of a search with a model: scan the axes through its answer."""

import dataclasses

import jax
import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.driver import surveying
from gfoi_jax.driver.lockstep import Evaluator, Stretch
from gfoi_jax.driver.snapshot import Snapshot
from gfoi_jax.solver import course, probing
from gfoi_jax.solver.axes import Axes
from gfoi_jax.solver.status import Status
from gfoi_jax.solver.stopping import is_decisive
from gfoi_jax.space.constraints import screened
from gfoi_jax.step.objective import Outputs
from gfoi_jax.step.state import State
from gfoi_jax.surrogate.scan import Scan

# A scan reaches this many of the second round's standard deviations to each side.
_REACH = 2.5


def is_due(run: Snapshot) -> bool:
    memory = run.carry.memory
    is_free = memory is not None and not memory.archive.is_constrained
    return is_free and run.round == 0 and run.scan is None


@np.errstate(all="ignore")
def opened(run: Snapshot, starts: PyTree) -> Snapshot:
    """The run with a scan ahead of it."""
    assert run.course is not None
    carry = jax.device_get(run.carry)
    axes = Axes(run.lockstep.stepper.family, carry.state.params)
    x, (lower, upper) = axes.ravel(carry.state.best_x), axes.limits
    reach = _REACH * course.later_stds(axes, starts, run.course.scales, np.int32(1))
    ends = np.maximum(x - reach, lower), np.minimum(x + reach, upper)
    scan = arrays.over_rows(Scan.begin, x, carry.state.best_value, ends, run.status)
    watch = carry.watch._replace(status=np.full_like(run.status, Status.RUNNING))
    return dataclasses.replace(run, carry=carry._replace(watch=watch), scan=scan)


@np.errstate(all="ignore")
def scanned(run: Snapshot, evaluator: Evaluator, key: jax.Array) -> Stretch:
    """One batch of the run's scan. After the last, each search has ended as it had before."""
    run = run.fetched()
    carry, size = run.carry, run.step_cost // len(run.status)
    layout = carry.state.params.space.layout
    x = arrays.over_rows(
        lambda scan, seed, own: scan.points(size, seed, own),
        run.scan,
        carry.key_data[:, -1],
        layout,
    )

    def finished(state: State, outputs: Outputs) -> Stretch:
        values, _ = screened(*outputs)
        scan = arrays.over_rows(Scan.told, run.scan, x, values)
        watch, info = probing.noted(carry.watch, state, values, run.rules, state.params.stds)
        is_back = scan.is_done.all() & ~is_decisive(watch.status)
        status = arrays.where(is_back, scan.ending, watch.status)
        new = carry._replace(state=state, watch=watch._replace(status=status))
        return Stretch(new, surveying.records_of(run, info), scan=scan)

    return surveying.evaluated(
        run, evaluator, key, lambda rows: layout.unravel(x[:, rows]), finished
    )
