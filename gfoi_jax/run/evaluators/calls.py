"""Call the user's functions in Python, on NumPy arrays that they may keep or change.

`call` is what a worker runs, so it holds nothing of the run but the functions and their `args`.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gfoi_jax.core.pytree import PyTree
from gfoi_jax.run.options.options import refuse_tracers
from gfoi_jax.run.workers import Split
from gfoi_jax.step.objective import Objective
from gfoi_jax.trials.evaluation import Evaluations


class Task(NamedTuple):
    """One call.

    Attributes:
        x: A point, or a stack of points if the functions are vectorized.
        key: The words of a noisy objective's key and the name of their generator, or None. Making a
            JAX key of them would start JAX here, and a worker that is forked after that can hang.
        is_probe: Whether the point may lie very far out, where an overflow means "not here".
    """

    x: PyTree
    key: tuple[Any, str] | None = None
    is_probe: bool = False


def call(objective: Objective, has_x64: bool | None, task: Task) -> Evaluations:
    """Evaluate a task. Workers do not inherit JAX's precision, so for them `has_x64` sets it."""
    if has_x64 is not None:
        with jax.enable_x64(has_x64):
            return call(objective, None, task)
    assert objective.fun is not None
    fun = objective.fun
    key = () if task.key is None else (jax.random.wrap_key_data(task.key[0], impl=task.key[1]),)
    if not task.is_probe:
        return completed(objective, task.x, lambda: fun(task.x, *key, *objective.args))
    try:
        with np.errstate(all="ignore"):
            return completed(objective, task.x, lambda: fun(task.x, *key, *objective.args))
    except OverflowError:
        return Evaluations(np.full(_leading(objective, task.x), np.inf)[()])


def split(objective: Objective) -> Split | None:
    """`call` in two parts: the user's functions, and our checks of what they return."""
    if objective.noisy:  # Its key needs JAX.
        return None
    names = "constraints", "equalities", "fun"
    functions = {name: own for name in names if (own := getattr(objective, name)) is not None}
    args = objective.args

    # A local function is pickled by value, so a worker need not import this module.
    def head(task: tuple[Any, ...]) -> dict[str, Any] | None:
        x, _, is_probe = task
        try:
            with np.errstate(all="ignore" if is_probe else None):
                return {name: own(copy.deepcopy(x), *args) for name, own in functions.items()}
        except OverflowError:
            if is_probe:
                return None
            raise

    bare = objective._replace(args=(), **dict.fromkeys(names))
    return Split(tuple, head, functools.partial(_tail, bare))


def _tail(bare: Objective, task: tuple[Any, ...], returned: dict[str, Any] | None) -> Evaluations:
    """Finish the call with what each function returned, or with None after an overflow."""
    x, _, is_probe = task
    if returned is None:
        return Evaluations(np.full(_leading(bare, x), np.inf)[()])
    constants = {name: lambda _, value=value: value for name, value in returned.items()}
    return call(bare._replace(**constants), None, Task(x, is_probe=is_probe))


def completed(
    objective: Objective, x: PyTree, returned: Callable[[], Any], source: str = "fun returned"
) -> Evaluations:
    """Call the options' constraints at `x`, and join them to the checked value of `returned()`."""

    def called(function: Callable[..., Any]) -> Any:
        return function(jax.tree.map(lambda leaf: leaf.copy(), x), *objective.args)

    shape = _leading(objective, x)
    # The constraints go first, since `fun` may write to its argument.
    sides = objective.sides(called, shape) if objective.is_constrained else None
    value = returned()
    if sides is None and not shape and isinstance(value, float) and objective.loss is None:
        return Evaluations(value)  # type: ignore[arg-type]
    sides = sides or objective.sides(called, shape)
    refuse_tracers(evaluations := objective.checked(value, sides, shape, source))
    return jax.tree.map(lambda array: np.asarray(array, np.float64)[()], evaluations)


def _leading(objective: Objective, x: PyTree) -> tuple[int, ...]:
    return jax.tree.leaves(x)[0].shape[:1] if objective.vectorized else ()
