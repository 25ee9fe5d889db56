"""`PerRestart`: a pytree for each restart, held as rows, as one stack, or as both.

A few restarts are rows in NumPy, for which nothing is compiled. Many are one stack, which stays on
the device until the host reads it. A row that is changed alone lies over the stack, so that work on
one restart costs no pass over the others.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Generic, Self, TypeVar

import jax
import numpy as np

from gfoi_jax.core import arrays, programs
from gfoi_jax.core.arrays import row_of
from gfoi_jax.core.pytree import PyTree, Static

Tree = TypeVar("Tree")


class _Stack:
    """Arrays with a row for each restart, and what has been read or computed from them."""

    def __init__(self, tree: PyTree) -> None:
        self.tree = tree
        self.rows: dict[int, PyTree] = {}
        self.results: dict[Hashable, PyTree] = {}

    @functools.cached_property
    def on_host(self) -> PyTree:
        return jax.device_get(self.tree)

    def row(self, restart: int) -> PyTree:
        if restart not in self.rows:
            self.rows[restart] = row_of(self.on_host, restart)
        return self.rows[restart]


class PerRestart(Generic[Tree]):
    """An immutable sequence. Its items are in NumPy."""

    def __init__(self, size: int, rows: Mapping[int, Tree], stack: _Stack | None = None) -> None:
        self._size, self._rows, self._stack = size, rows, stack

    @classmethod
    def of_rows(cls, rows: Iterable[Tree]) -> Self:
        numbered = dict(enumerate(rows))
        return cls(len(numbered), numbered)

    @classmethod
    def of_stack(cls, stack: Tree) -> Self:
        """The leaves may be on the host or on the device."""
        return cls(len(jax.tree.leaves(stack)[0]), {}, _Stack(stack))

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, restart: int) -> Tree:
        if self._stack is None or restart in self._rows:
            return self._rows[restart]
        return self._stack.row(restart)

    def __iter__(self) -> Iterator[Tree]:
        return map(self.__getitem__, range(self._size))

    @property
    def has_stack(self) -> bool:
        return self._stack is not None

    @property
    def like(self) -> Tree:
        """A pytree with an item's structure. Its arrays are not to be read."""
        return self._rows[0] if self._stack is None else self._stack.tree

    def with_rows(self, rows: Mapping[int, Tree]) -> Self:
        """The same, with other items for these restarts."""
        every = {**self._rows, **rows}
        return type(self)(self._size, every, self._stack if len(every) < self._size else None)

    def part(self, pick: Callable[[Tree], Any]) -> "PerRestart[Any]":
        """`pick` of each item. It may rearrange fields, but it must compute nothing from them."""
        rows = {n: pick(row) for n, row in self._rows.items()}
        stack = self._stack
        if stack is not None and (picked := pick(stack.tree)) is not stack.tree:
            stack = _Stack(picked)
        return PerRestart(self._size, rows, stack)

    def stacked(self) -> Tree:
        """All the items, along the first axis of NumPy arrays."""
        stack = self._stack and self._stack.on_host
        return _overlaid(stack, self._rows, self._size)

    @staticmethod
    def all_stacked(several: Sequence["PerRestart[Tree]"]) -> Tree:
        """`stacked` for several of one size, with a further axis in front."""
        if any(each.has_stack for each in several):
            return _stacked([each.stacked() for each in several])
        flat = _stacked([item for each in several for item in each])
        shape = len(several), len(several[0])
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), flat)

    def for_program(self) -> Tree:
        """`stacked`, except that arrays which are on the device may stay there."""
        return self.stacked() if self._stack is None or self._rows else self._stack.tree

    def mapped(
        self,
        function: Callable[..., PyTree],
        shared: PyTree,
        *names: Hashable,
        restarts: Sequence[int] | None = None,
    ) -> PyTree:
        """`function(shared, item, *names)` for these restarts or for all, stacked in NumPy.

        For a stack the function is compiled, and its results are kept. So `shared` must be the
        same in all calls.
        """
        wanted = range(self._size) if restarts is None else restarts
        if self._stack is None or all(n in self._rows for n in wanted):
            return _stacked([function(shared, self._rows[n], *names) for n in wanted])
        results, key = self._stack.results, (function, *names)
        if key not in results:
            results[key] = jax.device_get(
                programs.run(_each, Static(key), shared, self._stack.tree)
            )
        rows = {n: function(shared, row, *names) for n, row in self._rows.items()}
        every = _overlaid(results[key], rows, self._size)
        return every if restarts is None else row_of(every, np.array(restarts))


def changed_where(
    flags: np.ndarray, function: Callable[..., PyTree], shared: PyTree, stack: PyTree, *names: Any
) -> PyTree:
    """A stack of searches, with `function(shared, search, *names)` for those whose flag is set.

    The flags do not apply to `progress`, which must have one shape for all. Every search gets
    the function's, or keeps its own if that is None.
    """
    call = Static((function, *names))
    changes, state = ready_for_next_call(programs.run(_where, call, shared, stack, flags))
    leaves, structure = jax.tree.flatten(stack._replace(progress=None))
    new = jax.tree.unflatten(structure, [changes.get(n, leaf) for n, leaf in enumerate(leaves)])
    return new._replace(progress=stack.progress if state is None else state)


def ready_for_next_call(stack: Tree) -> Tree:
    """A program's result, ready for the next program.

    Arrays that are tied to a device or a mesh go to the host, or that one would be compiled again.
    """
    return (
        jax.device_get(stack) if any(leaf.committed for leaf in jax.tree.leaves(stack)) else stack
    )


def _each(call: Static, shared: PyTree, stack: PyTree) -> PyTree:
    function, *names = call.value
    return jax.vmap(lambda item: function(shared, item, *names))(stack)


def _where(call: Static, shared: PyTree, stack: PyTree, flags: jax.Array) -> PyTree:
    """The leaves that change, by their numbers, and the new `progress`."""
    function, *names = call.value

    def changed(old: PyTree, flag: jax.Array) -> PyTree:
        new = function(shared, old, *names)
        after, before = (jax.tree.leaves(own._replace(progress=None)) for own in (new, old))
        pairs = enumerate(zip(after, before, strict=True))
        return {n: arrays.where(flag, a, b) for n, (a, b) in pairs if a is not b}, new.progress

    # A weakly typed array would have the next program compiled twice.
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), jax.vmap(changed)(stack, flags))


def _stacked(rows: list[Tree]) -> Tree:
    """`arrays.stacked`, in a way that is quicker for scalars."""
    return jax.tree.map(lambda *leaves: np.array(leaves), *rows)


def _overlaid(stack: PyTree, rows: Mapping[int, PyTree], size: int) -> PyTree:
    """A stack in NumPy, with these rows in place of its own."""
    if len(rows) == size:
        return _stacked([rows[n] for n in range(size)])
    if not rows:
        return stack

    def overlaid(leaf: np.ndarray, new: np.ndarray) -> np.ndarray:
        copy = leaf.copy()
        copy[list(rows)] = new
        return copy

    return jax.tree.map(overlaid, stack, _stacked(list(rows.values())))
