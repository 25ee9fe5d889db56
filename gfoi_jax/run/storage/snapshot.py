"""A run between two steps as named arrays, and the run that such arrays stand for.

The *lasting* arrays are what a user has paid for or can see: the best points, the distributions,
the statuses and the history. Their names are part of the format, and stay when the code moves. From
them alone a run can be rebuilt that goes on from the same distribution.

The *internal* arrays are the rest of the state, named by their paths in this release's classes.
With them a run goes on exactly as an unbroken one. Any that do not fit are left out, and rebuilt.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

from gfoi_jax.core import arrays as tree_arrays
from gfoi_jax.core.arrays import row_of
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.adapted import Adapted
from gfoi_jax.families.gaussian import Centre
from gfoi_jax.families.limited import Limited
from gfoi_jax.families.product import Parts
from gfoi_jax.phases.evolution import Evolution
from gfoi_jax.phases.state import SearchState
from gfoi_jax.phases.status import Outcome, Status
from gfoi_jax.phases.tolerances import Tolerances
from gfoi_jax.run.restarts.history import Log, Record
from gfoi_jax.run.restarts.minima import Ending, Endings
from gfoi_jax.run.restarts.per_restart import PerRestart
from gfoi_jax.run.restarts.run import RestartBest, Run
from gfoi_jax.run.storage.records import Arrays, Header, UnusableError
from gfoi_jax.space.box import FoldedBox
from gfoi_jax.space.constraints import Lagrangian
from gfoi_jax.step.state import Info
from gfoi_jax.step.stepper import INDEPENDENT
from gfoi_jax.strategy.batches import Collected, Progress
from gfoi_jax.trials.archive import Best

# Raise this whenever an internal array changes its meaning but keeps its name and its shape. The
# archive's `newest` is read at any version, so rename a field of `Newest` if its meaning changes.
INTERNALS = 1
# The fields of a `SearchState` that are internal. Each is restored whole, or not at all.
_GROUPS = (
    *("termination", "precision", "scales", "verified", "evidence", "has_repeated"),
    *("controller", "starts_left", "fit", "survey", "beliefs", "num_finished", "outcome"),
)
# A file with no outcomes names its phase, and these would have led to it.
_OUTCOMES_BEFORE = {
    "bayesian search": Outcome.STARTED,
    "multistart": Outcome.NEW_ROUND,
    "trust region": Outcome.PROMISING,
    "asymptote": Outcome.SUSPECT,
}
# Gets an array's name and its present value, and returns the array to put in its place.
Visit: TypeAlias = Callable[[str, Any], Any]


def stored(run: Run) -> tuple[Header, Arrays]:
    run = run.replace(log=run.log.settled())
    arrays: Arrays = {}
    searches = _stacked(run)
    _lasting(run, searches, lambda name, array: arrays.setdefault(name, np.asarray(array)))
    for group in _GROUPS:
        arrays |= _named(group, getattr(searches, group))
    arrays |= _named("newest", searches.archive.newest) | _progress_arrays(run)
    if run.endings:
        arrays["minima/search"] = run.endings.places
        _endings(run.endings.each, arrays.setdefault)
    header = {name: getattr(run, name) for name in ("round", "doublings", "cycle", "nit", "nfev")}
    header["widths"] = run.output_sizes
    names = ("phase", "active", "is_stacked", "phase_steps", "nfev_before_round")
    internal = {"version": INTERNALS} | {name: getattr(run, name) for name in names}
    if run.active and run.cohort not in (None, run.active):
        internal["cohort"] = run.cohort
    tolerances = run.strategy.setup.tolerances
    header["tolerances"] = tolerances and [None if t is None else float(t) for t in tolerances]
    header["found_noise"] = run.options.stepper.noisy == INDEPENDENT
    return header | {"stride": run.log.stride, "internal": internal}, arrays


def restored(blank: Run, header: Header, arrays: Arrays) -> Run:
    """The stored run. `blank` is the same call's `Run.start`, for the stored round."""

    def read(name: str, like: Any) -> np.ndarray:
        shape = (len(arrays["history/step"]), *like.shape[1:]) if "history/" in name else like.shape
        return _read(arrays, name, shape, like.dtype)

    run = blank.replace(earlier=blank.bests() if blank.round else None)
    run, searches = _lasting(run, _stacked(run), read)
    log = Log(run.log.step, run.log.nfev, run.log.records, header["stride"])
    run = run.replace(log=log, cycle=header["cycle"], nit=header["nit"], nfev=header["nfev"])
    newest = _read_group("newest", searches.archive.newest, arrays)
    searches = searches._replace(archive=searches.archive._replace(newest=newest))
    run = run.replace(endings=_stored_endings(run, arrays))
    internal, tolerances = header.get("internal", {}), header.get("tolerances")
    if tolerances and not Tolerances(*tolerances).imply(run.strategy.setup.tolerances):
        # This call asks for more digits, so the stored verdicts and the work towards them are void.
        internal, each = {}, _unconverged(run, searches, arrays)
        if (endings := run.endings) is not None:
            coarse = endings.each._replace(is_verified=np.zeros_like(endings.each.is_verified))
            run = run.replace(endings=endings._replace(each=coarse))
    else:
        each = tree_arrays.rows(searches)
    run = _rebuilt(run, each)
    run = _with_internals(run, internal, arrays) if internal.get("version") == INTERNALS else run
    run = run.replace(searches=PerRestart.of_rows(_reopened(run, own) for own in run.searches))
    if run.endings:
        return run
    # A file of an earlier format has none, but its searches still show where they have ended.
    return run.with_endings(np.flatnonzero(~run.flags(run.active)).tolist())


def _stacked(run: Run) -> SearchState:
    return run.searches.part(lambda state: state._replace(progress=None)).stacked()


def _lasting(run: Run, searches: SearchState, at: Visit) -> tuple[Run, SearchState]:
    """Visit the lasting arrays of a run, and of its stacked searches."""
    step, scales, verified = searches.step, searches.scales, searches.verified
    step = step._replace(
        params=_distribution("distribution", step.params, at),
        count=at("steps", step.count),
        scale=at("scale", step.scale),
    )
    if isinstance(step.penalty, Lagrangian):
        multipliers = at("multipliers", step.penalty.multipliers)
        step = step._replace(penalty=step.penalty._replace(multipliers=multipliers))
    if scales is not None:
        first, is_known = at("scales/first", scales.first), at("scales/is_known", scales.is_known)
        scales = scales._replace(first=first, is_known=is_known)
    if verified is not None:
        value, status = at("verified/value", verified.value), at("verified/status", verified.status)
        verified = verified._replace(value=value, status=status)
    searches = searches._replace(
        step=step,
        archive=searches.archive._replace(best=_best("best", searches.archive.best, at)),
        termination=searches.termination._replace(status=at("status", searches.termination.status)),
        scales=scales,
        verified=verified,
    )
    if run.earlier is not None:
        best, mean, status = run.earlier
        mean, status = _leaves("earlier/mean", mean, at), at("earlier/status", status)
        run = run.replace(earlier=RestartBest(_best("earlier", best, at), mean, status))
    # The names of `Info`'s fields are public, so they stay.
    info = Info(
        **{name: at(f"history/{name}", a) for name, a in run.log.records.info._asdict().items()}
    )
    records = Record(info, _leaves("history/mean", run.log.records.mean, at))
    log = Log(at("history/step", run.log.step), at("history/nfev", run.log.nfev), records)
    return run.replace(key_data=at("key", run.key_data), log=log), searches


def _best(folder: str, best: Best, at: Visit) -> Best:
    packed = best.packing.pack(_leaves(f"{folder}/x", best.x, at))
    value, violation = at(f"{folder}/value", best.value), at(f"{folder}/violation", best.violation)
    residuals = None if best.residuals is None else at(f"{folder}/residuals", best.residuals)
    return Best(packed, best.packing, value, violation, residuals)


def _endings(endings: Ending, at: Visit) -> Ending:
    """Visit the arrays of stacked endings."""
    return Ending(
        x=_leaves("minima/x", endings.x, at),
        value=at("minima/value", endings.value),
        radius=at("minima/radius", endings.radius),
        is_verified=at("minima/is_verified", endings.is_verified),
    )


def _stored_endings(run: Run, arrays: Arrays) -> Endings | None:
    best, scales = run.searches[0].archive.best, run.searches[0].scales
    if "minima/search" not in arrays or scales is None:
        return None
    places = arrays["minima/search"].astype(np.int64)

    def read(name: str, like: Any) -> np.ndarray:
        return _read(arrays, name, (len(places), *like.shape), like.dtype)

    each = _endings(Ending(best.x, best.value, scales.first, np.True_), read)
    return Endings(places, each).in_order() if len(places) else None


def _read(arrays: Arrays, name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if name not in arrays or not _fits(arrays[name], shape, dtype):
        raise UnusableError(f"lacks {name} in the shape and dtype that this run has")
    return arrays[name].astype(dtype)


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
    space, factor = (
        params.space,
        params.factor._replace(array=at(f"{name}/factor", params.factor.array)),
    )
    if isinstance(space, FoldedBox):
        space = space._replace(margins=at(f"{name}/margins", space.margins))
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


def _leaves(name: str, tree: PyTree, at: Visit) -> PyTree:
    """The user's own pytrees go by the order of their leaves."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [at(f"{name}/{n}", leaf) for n, leaf in enumerate(leaves)])


def _unconverged(run: Run, searches: SearchState, arrays: Arrays) -> list[SearchState]:
    """Each of the stacked searches, as if it had not converged or been verified.

    The tolerances keep their scales, which were measured at the start. Each search takes over the
    answer of its earlier rounds, so that it will refine that too.
    """
    termination, verified = searches.termination, searches.verified
    running = np.full_like(termination.status, Status.RUNNING)
    status = np.where(termination.status == Status.CONVERGED, running, termination.status)
    precision = _read_group("precision", searches.precision, arrays)
    searches = searches._replace(
        termination=termination._replace(status=status),
        verified=verified and verified._replace(status=running),
        precision=precision and precision._replace(streak=0 * precision.streak),
    )
    each = tree_arrays.rows(searches)
    for n, best in enumerate(tree_arrays.rows(run.earlier.best) if run.earlier else ()):
        archive = each[n].archive
        each[n] = each[n]._replace(archive=archive._replace(best=archive.best.or_better(best)))
    return each


def _rebuilt(run: Run, searches: list[SearchState]) -> Run:
    """Fill in the internal state from the lasting one, as if a local run had just made a gain."""
    info, is_evolving = run.log.records.info, False
    for n, state in enumerate(searches):
        count, termination, verified = state.step.count, state.termination, state.verified
        greatest = np.max(
            info.max_value[:, n], where=info.min_value[:, n] < np.inf, initial=-np.inf
        )
        least = np.min(info.min_value[:, n], initial=np.inf)
        termination = termination._replace(
            last_valid=count, last_gain=count, least=least, greatest=greatest
        )
        if run.earlier is not None and run.earlier.best.violation[n] == 0:
            termination = termination._replace(incumbent=run.earlier.best.value[n])
        if verified is not None and verified.status == Status.RUNNING:
            verified = verified._replace(value=np.full_like(verified.value, np.inf))
        # A later round has been through every phase that runs only once.
        counts = dict.fromkeys(state.num_finished, np.int32(run.round > 0))
        # Until the scales are known, the round begins again.
        has_scales = state.scales is None or state.scales.is_known
        is_running = state.is_running and has_scales and state.beliefs is None
        outcome = Outcome.READY if is_running else state.outcome
        searches[n] = state._replace(
            termination=termination,
            verified=verified,
            num_finished={**counts},
            outcome=np.int32(outcome if state.is_running else Outcome.AT_REST),
        )
        is_evolving |= bool(is_running)
    run = run.replace(searches=PerRestart.of_rows(searches))
    if not is_evolving:
        return run
    steps, active = max(int(state.step.count) for state in searches), tuple(range(len(searches)))
    return run.begun(Evolution.name, active).replace(phase_steps=steps)


def _progress_arrays(run: Run) -> Arrays:
    """The state of the present phase. On the host, each restart's arrays have their own sizes."""
    if not run.active:
        return {}
    if not run.is_stacked:
        each = [_named(f"progress/{n}", run.searches[n].progress) for n in run.active]
        return {name: array for arrays in each for name, array in arrays.items()}
    if run.searches.has_stack:
        stack = run.searches.part(lambda state: state.progress).stacked()
        return _named("progress", row_of(stack, np.array(run.active)))
    return _named("progress", tree_arrays.stacked([run.searches[n].progress for n in run.active]))


def _stored_progress(run: Run, arrays: Arrays) -> list[Progress]:
    """Each active restart's stored progress, or else the one with which it has just begun."""
    begun = [run.searches[n].progress for n in run.active]
    if run.is_stacked:
        return tree_arrays.rows(_read_group("progress", tree_arrays.stacked(begun), arrays))
    each = []
    for n, like in zip(run.active, begun, strict=True):
        whole = like
        if f"internal/progress/{n}.collected.table" in arrays:
            whole = like._replace(collected=Collected.empty(0, 0, run.searches[n].step.scale))
        stored = _read_group(f"progress/{n}", whole, arrays, any_size=True)
        each.append(like if stored is whole else stored)
    return each


def _with_internals(run: Run, header: Header, arrays: Arrays) -> Run:
    """Put in every group of internal arrays that fits this run, and return to the stored phase."""
    stack = _stacked(run)
    groups = {name: _read_group(name, getattr(stack, name), arrays) for name in _GROUPS}
    # A phase that is newer than the file has no stored count, and the others keep theirs.
    groups["num_finished"] = {
        name: _read_group("num_finished", {name: count}, arrays)[name]
        for name, count in stack.num_finished.items()
    }
    phase, active = header["phase"], tuple(header["active"])
    if "internal/outcome" not in arrays and active:
        outcome = np.where(stack.is_running, Outcome.READY, Outcome.AT_REST).astype(np.int32)
        outcome[list(active)] = _OUTCOMES_BEFORE.get(phase, outcome[list(active)])
        groups["outcome"] = outcome
    searches = PerRestart.of_rows(tree_arrays.rows(stack._replace(**groups)))
    run = run.replace(searches=searches, phase="", active=())
    run = run.replace(nfev_before_round=header["nfev_before_round"])
    if not run.has_phase(phase):
        # A phase that this call lacks has prepared no local run, so the next one needs new keys.
        return run.replace(cycle=run.cycle + bool(phase))
    # Beginning the phase shows the structure of its state. The stored search has already begun it.
    each, run = list(run.searches), run.begun(phase, active, header.get("is_stacked") or None)
    for n, progress in zip(active, _stored_progress(run, arrays) if active else [], strict=True):
        each[n] = each[n]._replace(progress=progress)
    run = run.replace(searches=PerRestart.of_rows(each), phase_steps=header["phase_steps"])
    return run.replace(cohort=tuple(header.get("cohort", ())) or None)


def _read_group(group: str, like: PyTree, arrays: Arrays, any_size: bool = False) -> PyTree:
    """The stored arrays of a group if they all fit those of `like`, and otherwise `like`."""
    leaves = []
    for (name, array), leaf in zip(_named(group, like).items(), jax.tree.leaves(like), strict=True):
        if (stored := arrays.get(name)) is None or stored.ndim != array.ndim:
            return like
        if any_size:
            # A host phase may hold a number as Python's or as NumPy's, and in any width.
            is_float = stored.dtype.kind == "f" and array.dtype.kind == "f"
            stored = stored.astype(array.dtype if is_float else stored.dtype)
            leaves.append(stored.item() if type(leaf) in (bool, int, float) else stored)
        elif _fits(stored, array.shape, array.dtype):
            leaves.append(stored.astype(array.dtype))
        else:
            return like
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _reopened(run: Run, state: SearchState) -> SearchState:
    """Lift an ending that this call would not have made, now that it has a budget."""
    status, options = state.termination.status, run.options
    is_lifted = options.ends_by_budget and status in (Status.STALLED, Status.FLAT)
    if not (is_lifted or (status == Status.SLOW and not options.gives_up)):
        return state
    termination = state.termination._replace(status=np.int32(Status.RUNNING))
    return state._replace(termination=termination, outcome=np.int32(Outcome.READY))


def _named(group: str, tree: PyTree) -> dict[str, Any]:
    pairs = jax.tree.leaves_with_path(tree)
    return {f"internal/{group}{jax.tree_util.keystr(path)}": np.asarray(a) for path, a in pairs}


def _fits(array: np.ndarray, shape: tuple[int, ...], dtype: np.dtype) -> bool:
    """A run may go on in the other precision, so 32 bits and 64 fit each other."""
    is_recast = array.dtype.kind == dtype.kind and {array.itemsize, dtype.itemsize} == {4, 8}
    return array.shape == shape and (array.dtype == dtype or is_recast)
