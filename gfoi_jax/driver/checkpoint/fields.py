"""The format's names for a run's arrays. They are its own: code may move, and they stay."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

from gfoi_jax.core.pytree import PyTree
from gfoi_jax.driver.checkpoint.archive import Arrays, Header, UnusableError
from gfoi_jax.driver.history import Record
from gfoi_jax.driver.lockstep import Carry
from gfoi_jax.driver.snapshot import Snapshot, Standing
from gfoi_jax.families.adapted import Adapted
from gfoi_jax.families.gaussian import Centre
from gfoi_jax.families.limited import Limited
from gfoi_jax.families.product import Parts
from gfoi_jax.solver.course import Course
from gfoi_jax.solver.status import Status
from gfoi_jax.solver.stopping import Watch, Window
from gfoi_jax.solver.survey import Survey
from gfoi_jax.space.box import FoldedBox
from gfoi_jax.space.constraints import Lagrangian
from gfoi_jax.step.state import Info, State
from gfoi_jax.surrogate.guide import Memory
from gfoi_jax.surrogate.scan import Scan

# Gets a field's name and its array, and returns the array to put in its place.
Visit: TypeAlias = Callable[[str, Any], Any]


def counters(run: Snapshot) -> Header:
    return {"round": run.round, "nit": run.nit, "nfev": run.nfev, "stride": run.log.stride}


def arrays_of(run: Snapshot) -> Arrays:
    arrays: Arrays = {}
    _visited(run, lambda name, array: arrays.setdefault(name, np.asarray(array)))
    return arrays


def restored(blank: Snapshot, header: Header, arrays: Arrays) -> Snapshot:
    """The stored run, from a `blank` one of the same round."""
    if "survey/centre" not in arrays:
        blank = dataclasses.replace(blank, survey=None)
    fresh = arrays_of(blank)
    if ("model/points" in arrays) != ("model/points" in fresh):
        # The model is no reason to refuse a file. It starts afresh, or is left behind.
        arrays = {name: a for name, a in arrays.items() if not name.startswith("model/")}
        arrays |= {name: a for name, a in fresh.items() if name.startswith("model/")}
    if differing := sorted(arrays.keys() ^ fresh.keys()):
        raise UnusableError(f"holds other arrays than this run: {differing}")

    def stored(name: str, like: Any) -> np.ndarray:
        array, shape = arrays[name], like.shape
        if name.startswith("history/"):
            shape = (len(arrays["history/step"]), *shape[1:])
        # The run may go on in the other precision.
        is_recast = array.dtype.kind == like.dtype.kind and {array.itemsize, like.itemsize} == {
            4,
            8,
        }
        if array.shape != shape or not (array.dtype == like.dtype or is_recast):
            raise UnusableError(f"holds {name} in another shape or dtype than this run")
        with np.errstate(over="ignore"):
            return array.astype(like.dtype)

    run = _visited(blank, stored)
    log = dataclasses.replace(run.log, stride=header["stride"])
    run = dataclasses.replace(run, log=log, nit=header["nit"], nfev=header["nfev"])
    if not _is_consistent(run):
        raise UnusableError("is damaged (its counters do not fit its history)")
    return run


def _is_consistent(run: Snapshot) -> bool:
    step, nfev, count = run.log.step, run.log.nfev, run.carry.state.count
    if not run.nit:
        return (run.round, run.nfev, run.log.stride, len(step), count.any()) == (0, 0, 1, 0, False)
    stride = run.log.stride
    statuses = np.append(run.status, run.earlier.status if run.earlier else [])
    if run.course is not None:
        statuses = np.concatenate([statuses, run.course.claim, run.course.verdict])
    if run.scan is not None:
        statuses = np.append(statuses, run.scan.ending)
    is_one_leg = not run.round and run.course is None
    # The steps of this leg are the last, and all cost the same.
    own = step >= run.nit - count[0] - 1
    return bool(
        len(step) == -(-(run.nit - 1) // stride) + 1
        and np.array_equal(step, np.minimum(stride * np.arange(len(step)), run.nit - 1))
        and (count == count[0]).all()
        and (count[0] == run.nit if is_one_leg else 0 <= count[0] <= run.nit - run.round)
        and np.array_equal(run.nfev - nfev[own], run.step_cost * (run.nit - 1 - step[own]))
        and (run.survey is None or run.survey.is_consistent)
        and (run.scan is None or run.scan.is_consistent)
        and np.isin(statuses, list(Status)).all()
    )


def _visited(run: Snapshot, at: Visit) -> Snapshot:
    state, watch, key_data, memory = run.carry
    memory = memory and _memory(memory, at)
    carry = Carry(_state(state, at), _watch(watch, at), at("key", key_data), memory)
    (info, mean), earlier = run.log.records, run.earlier
    if earlier is not None:
        earlier = Standing(
            x=_leaves("earlier/x", earlier.x, at),
            value=at("earlier/value", earlier.value),
            violation=at("earlier/violation", earlier.violation),
            mean=_leaves("earlier/mean", earlier.mean, at),
            status=at("earlier/status", earlier.status),
        )
    # The names of `Info`'s fields are public, so they stay.
    info = Info(**{name: at(f"history/{name}", a) for name, a in info._asdict().items()})
    log = dataclasses.replace(
        run.log,
        step=at("history/step", run.log.step),
        nfev=at("history/nfev", run.log.nfev),
        records=Record(info, _leaves("history/mean", mean, at)),
    )
    course, survey = run.course and _course(run.course, at), run.survey and _survey(run.survey, at)
    scan = run.scan and _scan(run.scan, at)
    return dataclasses.replace(
        run, carry=carry, earlier=earlier, log=log, course=course, survey=survey, scan=scan
    )


def _course(course: Course, at: Visit) -> Course:
    names = ("scales", "legs", "widening", "claim", "assured", "verdict")
    return _named("course", names, course, at)


def _survey(survey: Survey, at: Visit) -> Survey:
    names = (
        *("centre", "prior", "finest", "extent", "is_zero", "is_integer"),
        *("is_check", "value", "violation", "noise"),
        *("octaves", "one", "other", "passes", "cursor"),
        *("found", "tolerance", "zeros_tolerance", "is_coarse", "is_kinked", "is_done"),
    )
    return _named("survey", names, survey, at)


def _scan(scan: Scan, at: Visit) -> Scan:
    names = ("centre", "value", "lower", "upper", "places", "rises", "cursor", "ending", "is_done")
    return _named("scan", names, scan, at)


def _memory(memory: Memory, at: Visit) -> Memory:
    names = (
        *("points", "outputs", "agreement", "record", "free_steps", "reach"),
        *("credit", "has_won", "doubt", "slack"),
    )
    return _named("model", names, memory, at)


def _named(folder: str, names: tuple[str, ...], tree: PyTree, at: Visit) -> PyTree:
    leaves = zip(names, jax.tree.leaves(tree), strict=True)
    return jax.tree.unflatten(jax.tree.structure(tree), [at(f"{folder}/{n}", a) for n, a in leaves])


def _state(state: State, at: Visit) -> State:
    """`phase` is 0 between steps, so it is not stored."""
    best_x = _leaves("best/x", state.packing.unpack(jax.device_get(state.best_packed)), at)
    penalty = state.penalty
    if isinstance(penalty, Lagrangian):
        penalty = penalty._replace(multipliers=at("multipliers", penalty.multipliers))
    return state._replace(
        params=_distribution("distribution", state.params, at),
        best_packed=state.packing.pack(best_x),
        best_value=at("best/value", state.best_value),
        best_violation=at("best/violation", state.best_violation),
        count=at("steps", state.count),
        scale=at("scale", state.scale),
        penalty=penalty,
    )


def _distribution(name: str, params: Any, at: Visit) -> Any:
    """What a family has learnt. The bounds are not stored, since the call gives them again."""
    if isinstance(params, Parts):
        parts = [_distribution(f"{name}/{i}", part, at) for i, part in enumerate(params.parts)]
        return params._replace(parts=parts)
    if not isinstance(params, Centre):
        return _leaves(f"{name}/params", params, at)
    params = params._replace(centre=at(f"{name}/centre", params.centre))
    if not isinstance(params, Adapted):
        return params
    space = params.space
    if isinstance(space, FoldedBox):
        space = space._replace(margins=at(f"{name}/margins", space.margins))
    factor = params.factor._replace(array=at(f"{name}/factor", params.factor.array))
    if isinstance(factor, Limited):
        factor = factor._replace(directions=at(f"{name}/directions", factor.directions))
    return params._replace(
        space=space,
        factor=factor,
        first_stds=at(f"{name}/first_stds", params.first_stds),
        step_path=at(f"{name}/step_path", params.step_path),
        shape_path=at(f"{name}/shape_path", params.shape_path),
        path_variance=at(f"{name}/path_variance", params.path_variance),
        num_blind=at(f"{name}/blind_steps", params.num_blind),
    )


def _watch(watch: Watch, at: Visit) -> Watch:
    return Watch(
        status=at("stopping/status", watch.status),
        last_valid=at("stopping/last_valid", watch.last_valid),
        last_gain=at("stopping/last_gain", watch.last_gain),
        least=at("stopping/least", watch.least),
        greatest=at("stopping/greatest", watch.greatest),
        window=Window(
            least=at("stopping/window_least", watch.window.least),
            greatest=at("stopping/window_greatest", watch.window.greatest),
            total=at("stopping/window_total", watch.window.total),
        ),
        trend=at("stopping/trend", watch.trend),
        num_repeats=at("stopping/repeats", watch.num_repeats),
        rival=at("stopping/rival", watch.rival),
        band=at("stopping/band", watch.band),
        is_patient=at("stopping/is_patient", watch.is_patient),
    )


def _leaves(name: str, tree: PyTree, at: Visit) -> PyTree:
    """The user's own pytrees go by the order of their leaves."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(
        structure, [at(f"{name}/{index}", leaf) for index, leaf in enumerate(leaves)]
    )
