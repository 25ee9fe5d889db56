"""Call the user's functions in Python, on NumPy arrays of their own, here or in workers."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np

from gfoi_jax import checks
from gfoi_jax.objective import Outputs, ReturnError, as_rows, as_values
from gfoi_jax.pytree import PyTree

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@dataclasses.dataclass
class PythonCalls:
    """The user's functions, and a count of the evaluations.

    Attributes:
        workers: Spreads the calls. None makes them here, one after another.
    """

    fun: Callable[..., Any]
    constraints: Callable[..., Any] | None
    args: tuple[Any, ...]
    noisy: bool
    vectorized: bool
    workers: Map | None
    num_made: int = 0
    num_constraints: int | None = None

    def __call__(self, x: PyTree, noise_keys: Any) -> Outputs:
        """Evaluate points whose leaves are shaped groups × points × ..., with one key a group."""
        structure, leaves = jax.tree.structure(x), [np.array(leaf) for leaf in jax.tree.leaves(x)]
        num_groups, size = leaves[0].shape[:2]
        tasks = []
        for group in range(num_groups):
            first = (noise_keys[group],) if self.noisy else ()
            stacks = [leaf[group] for leaf in leaves]
            points = [stacks] if self.vectorized else zip(*stacks, strict=True)
            tasks += [(jax.tree.unflatten(structure, point), *first) for point in points]

        shape = (size,) if self.vectorized else ()
        call = functools.partial(_call, self.fun, self.constraints, self.args, shape)
        values, rows = zip(*self._map(call, tasks, size if self.vectorized else 1), strict=True)
        dtype = jax.dtypes.canonicalize_dtype(float)
        with np.errstate(over="ignore"):
            table: Any = np.array(values, dtype).reshape(num_groups, size)
        if self.constraints is None:
            return Outputs(table)
        if sizes := {row.shape[-1] for row in rows} - {self.num_constraints}:
            raise ReturnError(
                f"constraints returned {min(sizes)} numbers, but {self.num_constraints} at x0."
            )
        return Outputs(table, np.array(rows).reshape(num_groups, size, -1))  # type: ignore[arg-type]

    def blank(self, num_groups: int, size: int) -> Outputs:
        """Zeros, in the shapes and dtypes of real outputs."""
        values: Any = np.zeros((num_groups, size), jax.dtypes.canonicalize_dtype(float))
        count = self.num_constraints
        return Outputs(values, None if count is None else values[..., None].repeat(count, axis=-1))

    def count_constraints(self, point: PyTree) -> int:
        """Call `constraints` once, to learn how many numbers it returns."""
        assert self.constraints is not None
        x = jax.tree.map(lambda leaf: np.array([leaf] * 2 if self.vectorized else leaf)[()], point)
        size = as_rows(self.constraints(x, *self.args), (2,) * self.vectorized).shape[-1]
        self.num_constraints = size
        return size

    def _map(self, call: Callable[[Any], Any], tasks: list[Any], cost: int) -> list[Any]:
        results = []
        if self.workers is None:
            for task in tasks:
                self.num_made += cost
                results.append(call(task))
            return results
        self.num_made += cost * len(tasks)
        has_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        results = list(self.workers(functools.partial(_in_worker, call, has_x64), tasks))
        if len(results) != len(tasks):
            raise ValueError(
                f"workers returned {len(results)} results for {len(tasks)} calls, unlike map."
            )
        return results


@contextlib.contextmanager
def opened(workers: int | Map | None) -> Iterator[Map | None]:
    """The `workers` option as a map, with a pool that is kept for the whole run."""
    if workers is None or callable(workers):
        yield workers
        return
    count = (os.cpu_count() or 1) if workers == -1 else checks.integer("workers", workers, 1)
    if count == 1:
        yield None
        return
    import joblib

    # loky starts fresh processes, since JAX is not safe to fork, and it can send them a lambda.
    with joblib.Parallel(count, backend="loky", max_nbytes=None) as pool:
        yield lambda call, tasks: pool(map(joblib.delayed(call), tasks))


def _call(
    fun: Callable[..., Any],
    constraints: Callable[..., Any] | None,
    args: tuple[Any, ...],
    shape: tuple[int, ...],
    task: tuple[Any, ...],
) -> tuple[Any, Any]:
    row = None
    if constraints is not None:
        # On a copy, in case it writes to its argument.
        row = np.asarray(
            as_rows(constraints(jax.tree.map(lambda leaf: leaf.copy(), task[0]), *args), shape)
        )
    value = fun(*task, *args)
    is_plain = not shape and isinstance(value, float | np.floating)
    return value if is_plain else np.asarray(as_values(value, shape)), row


def _in_worker(call: Callable[[Any], Any], has_x64: bool, task: Any) -> Any:
    """Other processes and threads do not inherit JAX's precision, and `fun` may use JAX."""
    with jax.enable_x64(has_x64):
        return call(task)
