"""Call the user's functions in Python, on NumPy arrays of their own, here or in workers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.driver.precision import Settings
from gfoi_jax.driver.workers import Map, SentKey
from gfoi_jax.space.constraints import Columns
from gfoi_jax.step.objective import Objective, Outputs
from gfoi_jax.step.returned import ReturnError, as_values


class UnderTraceError(TypeError):
    """`minimize` was called under one of JAX's transformations."""


class Task(NamedTuple):
    """One call: a point, or a stack for vectorized functions, and the key of a noisy one."""

    x: PyTree
    key: Any = None


@dataclasses.dataclass
class PythonCalls:
    """The user's functions, and a count of the evaluations.

    Attributes:
        workers: Spreads the calls. None makes them here, one after another.
        settings: The user's own, under which the functions run.
    """

    objective: Objective
    workers: Map | None
    settings: Settings
    columns: Columns | None
    num_made: int = 0

    @classmethod
    def of(
        cls, objective: Objective, workers: Map | None, settings: Settings, x0: Callable[[], PyTree]
    ) -> Self:
        """It calls the constraints once, at `x0()`, to learn how many numbers they return."""
        if not objective.is_constrained:
            return cls(objective, workers, settings, None)
        stacked = objective.vectorized
        x = jax.tree.map(lambda leaf: np.array([leaf] * 2 if stacked else leaf)[()], x0())
        with settings.restored():
            _, columns = _rows(objective, x, (2,) * stacked)
        return cls(objective, workers, settings, columns)

    def __call__(
        self, x: PyTree, noise_keys: Any, size: int, may_overflow: bool = False
    ) -> Outputs:
        """Evaluate points whose leaves are shaped groups × points × ..., with one key a group.

        Only the first `size` of a group are evaluated. The others' outputs are 0. If a call
        `may_overflow`, an `OverflowError` means "not here".
        """
        structure, whole = jax.tree.structure(x), [np.asarray(leaf) for leaf in jax.tree.leaves(x)]
        outputs: Any = self.blank(*whole[0].shape[:2])
        keys: list[Any] = [None] * len(whole[0])
        if self.objective.noisy:
            keys = list(noise_keys if self.workers is None else SentKey.each_of(noise_keys))
        tasks, is_stacked = [], self.objective.vectorized
        for group, key in enumerate(keys):
            stacks = [leaf[group, :size].copy() for leaf in whole]
            points = [stacks] if is_stacked else zip(*stacks, strict=True)
            tasks += [Task(jax.tree.unflatten(structure, point), key) for point in points]

        each = functools.partial(call, self.objective, (size,) * is_stacked)
        if may_overflow:
            nowhere = jax.tree.map(lambda a: np.inf + (a[0] if is_stacked else a[0, 0]), outputs)
            each = functools.partial(_unless_overflow, each, tuple(nowhere))
        with self.settings.restored():
            values, rows = zip(*self._map(each, tasks, size if is_stacked else 1), strict=True)
        with np.errstate(over="ignore"):
            outputs.values[:, :size] = np.reshape(values, (len(keys), size))
        if self.columns:
            if sizes := {row.shape[-1] for row in rows} - {self.columns.total}:
                raise ReturnError(
                    f"constraints returned {min(sizes)} numbers, but {self.columns.total} at x0."
                    + " An equality counts as two." * self.objective.has_equalities
                )
            outputs.constraints[:, :size] = np.reshape(rows, (len(keys), size, -1))
        return outputs

    def blank(self, num_groups: int, size: int) -> Outputs:
        """Zeros, in the shapes and dtypes of real outputs."""
        values: Any = np.zeros((num_groups, size), jax.dtypes.canonicalize_dtype(float))
        count = self.columns and self.columns.total
        return Outputs(values, None if count is None else values[..., None].repeat(count, axis=-1))

    def _map(self, each: Callable[[Task], Any], tasks: list[Task], cost: int) -> list[Any]:
        results = []
        if self.workers is None:
            for task in tasks:
                self.num_made += cost
                results.append(each(task))
            return results
        self.num_made += cost * len(tasks)
        in_worker = functools.partial(_in_worker, each, self.settings.has_x64)
        results = list(self.workers(in_worker, tasks))
        if len(results) != len(tasks):
            raise ValueError(
                f"workers returned {len(results)} results for {len(tasks)} calls, unlike map."
            )
        return results


def call(objective: Objective, shape: tuple[int, ...], task: Task) -> tuple[Any, Any]:
    """The value, which has this shape, and the constraints' row or None."""
    assert objective.fun is not None
    row = _on_host(_rows(objective, task.x, shape)[0]) if objective.is_constrained else None
    value = objective.fun(task.x, *(task.key,) * objective.noisy, *objective.args)
    is_plain = not shape and isinstance(value, float | np.floating)
    return value if is_plain else _on_host(as_values(value, shape)), row


def refuse_tracers(tree: PyTree) -> None:
    """`minimize` decides on the host, so it needs values and not tracers."""
    if checks.is_traced(tree):
        raise UnderTraceError(
            "minimize cannot run under jax.jit, vmap, grad or scan: it steers its run from Python. "
            "Use gfoi.solve there, which takes the same function and is pure."
        )


def _rows(objective: Objective, x: PyTree, shape: tuple[int, ...]) -> Any:
    def called(function: Callable[..., Any]) -> Any:
        # On a copy, in case it writes to its argument.
        return function(jax.tree.map(lambda leaf: leaf.copy(), x), *objective.args)

    return objective.rows(called, shape)


def _unless_overflow(each: Callable[[Task], Any], nowhere: tuple[Any, Any], task: Task) -> Any:
    try:
        with np.errstate(all="ignore"):
            return each(task)
    except OverflowError:
        return nowhere


def _on_host(returned: Any) -> np.ndarray:
    refuse_tracers(returned)
    return np.asarray(returned)


def _in_worker(each: Callable[[Task], Any], has_x64: bool, task: Task) -> Any:
    """Other processes and threads do not inherit JAX's precision, and `fun` may use JAX."""
    with jax.enable_x64(has_x64):
        return each(task if task.key is None else task._replace(key=task.key.opened()))
