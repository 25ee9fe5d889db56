"""Decide whether the compiled objective may stand in for the Python function.

Tracing can succeed and still change a function: `try` swallows JAX's errors, `args` lose digits in
32 bits, and `np.random` is drawn only once. So both are called at a few points near the start.
The functions here give a *doubt*: a sentence that says why the objective must be called in Python.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import programs
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.adaptive import is_adaptive_gaussian
from gfoi_jax.phases.axes import Axes, has_axes
from gfoi_jax.phases.scale_estimation import initial_scales
from gfoi_jax.run.evaluators import calls
from gfoi_jax.run.evaluators.traced_objective import Traces, evaluate
from gfoi_jax.run.options.options import Options, UnderTraceError, refuse_tracers
from gfoi_jax.sampling import keys
from gfoi_jax.space.box import layout_of
from gfoi_jax.space.constraints import Columns
from gfoi_jax.space.kinds import InexactError
from gfoi_jax.space.start import is_number_list
from gfoi_jax.step.objective import Objective
from gfoi_jax.step.returned import ReturnError
from gfoi_jax.trials.evaluation import Evaluations, disagree

# The points at which the trace is compared with plain calls. Each costs a call of the objective.
NUM_POINTS = 3
# Two values agree within these shares of their size, and of the range over the points.
_OF_SIZE, _OF_RANGE = 1e-4, 1e-3
# Two plain calls at one point agree within this share, even if they sum in float32 on threads.
_OF_REPEAT = 1e-6
# float32 has lost a function's digits if its rounding is this share of the range over the points.
_MAX_ROUNDING = 1e-4
# Up to here, the cube of an integer fits in 32 bits.
_SMALL_INTEGER = 1_024


def doubt_about_start(options: Options) -> str | None:
    """Why JAX's precision cannot hold the start, or None if it can."""
    limits = jnp.finfo(jax.dtypes.canonicalize_dtype(float))
    for leaf in map(np.asarray, jax.tree.leaves(options.first_x0, is_leaf=is_number_list)):
        if leaf.dtype == np.float64 and not options.users.has_x64:
            largest = np.abs(leaf[np.isfinite(leaf)]).max(initial=0)
            if largest > float(limits.max) or 0 < largest < float(limits.tiny):
                return "x0 is out of the range of float32, in which JAX would compute fun."
    try:
        options.first_start  # noqa: B018
    except InexactError:
        if not options.users.has_x64:
            return "An integer is too large for float32, in which JAX would compute fun."
    return None


def doubt(options: Options, traces: Traces, of_residuals: bool = False) -> str | None:
    """Why the objective should be called in Python, or None if it may be compiled.

    With `of_residuals`, the residuals are compared in place of the value.
    """
    objective, joined = options.problem.objective, functools.partial(_joined, of_residuals)
    try:
        traced = traces.for_stacks([NUM_POINTS])
    except ReturnError:
        raise
    except UnderTraceError:
        return "The objective calls minimize, which JAX cannot trace. It could trace gfoi.solve."
    # NumPy code fails on a tracer in many ways. A real bug fails again in Python, more plainly.
    except Exception as error:
        return _cannot_trace(error)
    refuse_tracers(traced)
    x, key = _points_near_start(options), keys.to_jax(options.search_key)
    try:
        outputs = jax.device_get(programs.run(evaluate, traced, key, x, work=0))
    except Exception as error:  # Some operations can be traced, but not batched or compiled.
        return _cannot_trace(error)

    compiled, resolution = joined(outputs).reshape(NUM_POINTS, -1), _resolution(x)
    exact, num_values = _as_given(x, options), traced.output_sizes.residuals if of_residuals else 1
    plain = _table(objective, exact, lambda x: _in_python(objective, x, key, joined))
    differs = _differing(plain, compiled, resolution)
    if differs.any():
        # A chaotic simulation can magnify the rounding of fused operations. One at a time, the
        # trace rounds just as the function does.
        unfused = _table(objective, x, lambda x: joined(traced.once(x, key)))
        differs &= _differing(plain, unfused, resolution)
    if not differs.any():
        # Noise that is too small to show in that comparison would be frozen by the trace.
        first = jax.tree.map(lambda leaf: leaf[:1] if objective.vectorized else leaf[0], exact)
        again = None if options.stepper.noisy else _in_python(objective, first, key, joined)
        if again is not None and disagree(np.vstack([plain[0].filled(np.nan), again]), _OF_REPEAT):
            return "fun gives different values at x0, and compiled it would draw only once."
        if outputs.values.dtype != np.float32:
            return None
        losses = filter(None, map(_lost_digits, plain.T[:num_values]))
        return next(losses, None) or _lost_tolerance(
            objective, traced.output_sizes.columns, plain - compiled
        )
    point, column = np.argwhere(differs)[0]
    name = "fun" if column < num_values else "constraints"
    return (
        f"Near x0, {name} gives {plain[point, column]:.7g} in Python "
        f"and {compiled[point, column]:.7g} when it is compiled. It may catch JAX's tracing "
        "errors, draw from np.random, or read numbers that need the 64 bits of float64."
    )


def _cannot_trace(error: Exception) -> str:
    """The doubt that an error raises. A lack of memory is no such doubt, and is raised again."""
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        error.add_note(
            f"The device ran out of memory while minimize tried fun on {NUM_POINTS} points at "
            "once. Pass jit=True, which skips this check, with chunk_size=1, or use less data."
        )
        raise error
    reason = str(error).partition("\n")[0]
    return (
        f"JAX cannot trace the objective ({type(error).__name__}: {reason}). It could if that were "
        "written with jax.numpy."
    )


def _points_near_start(options: Options) -> PyTree:
    """A stack of points that lie about as far from the start as the search is likely to look."""
    stepper = options.stepper._replace(num_samples=NUM_POINTS, antithetic=False, sampler="sobol")
    state = stepper.init(options.first_start)
    if not has_axes(stepper.family):
        return stepper.ask(state, options.search_key).x
    axes = Axes(stepper.family, state.params)
    x0, prior, *_ = initial_scales(axes, options.first_start, state.best_value)
    moves = prior * np.random.default_rng(0).normal(size=(NUM_POINTS, len(x0)))
    moves[0] = 0
    # A power of a large integer can overflow in 32 bits, so one point goes to the farther bound.
    lower, upper = axes.limits
    farthest = np.where(-lower > upper, lower, upper)
    is_large = axes.is_integer & np.isfinite(farthest) & (abs(farthest) > _SMALL_INTEGER)
    moves[-1] = np.where(is_large, farthest - x0, moves[-1])
    return axes.points(np.clip(x0 + moves.astype(x0.dtype), *axes.limits), state.best_x)


def _as_given(x: PyTree, options: Options) -> PyTree:
    """The points as a Python objective would get them, with all the digits of x0 in the first."""
    if options.users.has_x64 or not is_adaptive_gaussian(options.stepper.family):
        return x
    with jax.enable_x64(True):
        start = options.problem.prepare(options.first_x0)
        layout = layout_of(start)
        x0 = layout.unravel(layout.ravel(start.x0))
    return jax.tree.map(lambda a, b: np.concatenate([b[None], a[1:].astype(b.dtype)]), x, x0)


def _lost_digits(plain: np.ma.MaskedArray) -> str | None:
    """Whether Python has computed digits that matter, and that float32 has no room for."""
    values = np.ma.masked_invalid(plain).compressed()
    with np.errstate(all="ignore"):
        if len(values) < 2 or np.array_equal(values, values.astype(np.float32)):
            return None
    size, limits = np.abs(values).min(), np.finfo(np.float32)
    if max(limits.eps * size, limits.tiny / limits.eps**2) <= _MAX_ROUNDING * np.ptp(values):
        return None
    return (
        f"Near x0, fun is about {size:.3g} and varies by {np.ptp(values):.3g}, which takes "
        "float64. JAX would compute it in float32."
    )


def _lost_tolerance(objective: Objective, columns: Columns | None, gaps: Any) -> str | None:
    """Whether float32's rounding could pass an equality that the user's own check would fail."""
    if columns is None or not columns.num_equalities:
        return None
    errors = np.ma.masked_invalid(np.abs(gaps)[:, -2 * columns.num_equalities :]).compressed()
    if errors.max(initial=0) <= objective.equality_tol / 2:
        return None
    return (
        f"Near x0, float32 moves an equality by {errors.max():.1g}, which is too much for "
        f"equality_tol={objective.equality_tol:g}."
    )


def _table(
    objective: Objective, x: PyTree, outputs_at: Callable[[PyTree], Any]
) -> np.ma.MaskedArray:
    """A row of outputs for each point, masked where there are none."""
    if objective.vectorized:
        stack = outputs_at(x)
        rows = [None] * NUM_POINTS if stack is None else list(stack)
    else:
        leaves, structure = jax.tree.flatten(x)
        rows = [
            outputs_at(jax.tree.unflatten(structure, point)) for point in zip(*leaves, strict=True)
        ]
    width = max((len(row) for row in rows if row is not None), default=1)
    return np.ma.stack([np.ma.masked_all(width) if row is None else row for row in rows])


def _in_python(
    objective: Objective, x: PyTree, key: jax.Array, joined: Callable[[Evaluations], np.ndarray]
) -> np.ndarray | None:
    """The outputs of a plain call. If that fails they are None, and give no cause for doubt."""
    fun: Any = objective.fun
    args = (key,) * objective.noisy + objective.args
    # Code that was written for JAX may need its arrays, for `x.at`.
    for convert in (lambda leaf: leaf.copy(), jnp.asarray):
        try:
            copy = jax.tree.map(convert, x)
            return joined(calls.completed(objective, copy, functools.partial(fun, copy, *args)))
        except Exception:
            continue
    return None


def _joined(of_residuals: bool, outputs: Evaluations) -> np.ndarray:
    """The value or the residuals, and after that any constraints, along the last axis."""
    head = outputs.residuals if of_residuals else np.asarray(outputs.values)[..., None]
    parts = [part for part in (head, outputs.inequalities) if part is not None]
    return np.concatenate(parts, axis=-1, dtype=float)


def _differing(plain: np.ma.MaskedArray, other: np.ndarray, resolution: float) -> np.ndarray:
    # NaN and +inf mean the same.
    first, second = (np.where(np.isnan(a), np.inf, a) for a in map(np.ma.getdata, (plain, other)))
    is_known = ~np.ma.getmaskarray(plain)
    finite = np.ma.masked_invalid(plain)
    size, span = np.abs(finite).filled(0), np.ma.ptp(finite, axis=0).filled(0)
    slack = (_OF_SIZE + 8 * resolution) * size + (_OF_RANGE + 8 * resolution) * span
    with np.errstate(invalid="ignore"):
        return is_known & (first != second) & ~(np.abs(first - second) <= slack)


def _resolution(x: PyTree) -> float:
    floats = (a.dtype for a in jax.tree.leaves(x) if jnp.issubdtype(a.dtype, jnp.floating))
    return max((float(jnp.finfo(dtype).eps) for dtype in floats), default=0.0)
