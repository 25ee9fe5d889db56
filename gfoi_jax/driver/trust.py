"""Decide whether the compiled objective may stand in for the Python function.

Tracing can succeed and still change a function: `try` swallows JAX's errors, `args` lose digits in
32 bits, and `np.random` is drawn only once. So both are called at a few points near the start.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import programs
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.driver import python_calls
from gfoi_jax.driver.python_calls import Task, UnderTraceError
from gfoi_jax.sampling import Points, words
from gfoi_jax.solver.traced import TracedObjective, Traces
from gfoi_jax.step.objective import Objective, Outputs, ReturnError
from gfoi_jax.step.stepper import Stepper

NUM_POINTS = 3
# Two values agree within these shares of their size, and of the range over the points.
_OF_SIZE, _OF_RANGE = 1e-4, 1e-3


def doubt(
    objective: Objective, traces: Traces, stepper: Stepper, start: PyTree, key: jax.Array
) -> str | None:
    """Why the objective should be called in Python, or None if it may be compiled."""
    variates = stepper.variates(stepper.abstract_state(start))
    dtype = words.word_dtype(variates.dtype)
    bits = np.random.default_rng(0).integers(
        np.iinfo(dtype).max, size=(NUM_POINTS, variates.size), dtype=dtype
    )
    try:
        traced = traces.for_stacks([NUM_POINTS])
        python_calls.refuse_tracers(traced)
        # It runs once, on three points.
        x, outputs = jax.device_get(programs.run(_probe, stepper, traced, start, bits, key, work=0))
    except (ReturnError, UnderTraceError):
        raise
    # NumPy code fails on a tracer in many ways. A real bug fails again in Python, more plainly.
    except Exception as error:
        reason = str(error).partition("\n")[0]
        return (
            f"JAX cannot trace the objective ({type(error).__name__}: {reason}). It could if that "
            "were written with jax.numpy."
        )

    plain = _table(objective, x, lambda x, shape: _in_python(objective, shape, Task(x, key)))
    compiled, resolution = _joined(*outputs).reshape(NUM_POINTS, -1), _resolution(x)
    differs = _differing(plain, compiled, resolution)
    if differs.any():
        # A chaotic simulation can magnify the rounding of fused operations. One at a time, the
        # trace rounds just as the function does.
        unfused = _table(objective, x, lambda x, _: _joined(*traced.once(x, key)))
        differs &= _differing(plain, unfused, resolution)
    if not differs.any():
        return None
    point, column = np.argwhere(differs)[0]
    return (
        f"Near x0, {'constraints' if column else 'fun'} gives {plain[point, column]:.7g} in Python "
        f"and {compiled[point, column]:.7g} when it is compiled. It may catch JAX's tracing "
        "errors, draw from np.random, or read numbers that need 64 bits."
    )


def _probe(
    stepper: Stepper, objective: TracedObjective, start: PyTree, bits: jax.Array, key: jax.Array
) -> tuple[PyTree, Outputs]:
    x = stepper.sample_at(stepper.init(start), Points.from_words(bits, 0, NUM_POINTS, paired=False))
    return x, objective(x, key)


def _table(
    objective: Objective, x: PyTree, outputs_at: Callable[[PyTree, tuple[int, ...]], Any]
) -> np.ma.MaskedArray:
    """A row of outputs for each point, masked where there are none."""
    if objective.vectorized:
        stack = outputs_at(x, (NUM_POINTS,))
        rows = [None] * NUM_POINTS if stack is None else list(stack)
    else:
        leaves, structure = jax.tree.flatten(x)
        rows = [
            outputs_at(jax.tree.unflatten(structure, point), ())
            for point in zip(*leaves, strict=True)
        ]
    width = max((len(row) for row in rows if row is not None), default=1)
    return np.ma.stack([np.ma.masked_all(width) if row is None else row for row in rows])


def _in_python(objective: Objective, shape: tuple[int, ...], task: Task) -> np.ndarray | None:
    """None if the function fails in Python, where it would then be of no use."""
    # Code that was written for JAX may need its arrays, for `x.at`.
    for convert in (lambda leaf: leaf.copy(), jnp.asarray):
        try:
            with np.errstate(all="ignore"):
                x = jax.tree.map(convert, task.x)
                return _joined(*python_calls.call(objective, shape, task._replace(x=x)))
        except Exception:
            continue
    return None


def _joined(values: Any, constraints: Any) -> np.ndarray:
    """The value, and after it any constraints, along the last axis."""
    parts = [np.asarray(values)[..., None], *([] if constraints is None else [constraints])]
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
