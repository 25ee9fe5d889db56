"""Notice when the numbers that a function captures have changed since it was compiled.

A compiled function has its globals and closures baked in. People who come from SciPy loop over a
global and call `minimize` each time, and would get the first answer again and again. So the
captured values become part of the function's identity.
"""

import dataclasses
import dis
import functools
import inspect
import types
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from gfoi_jax.pytree import Static

# How many references are followed from the function: through helpers, containers and objects.
_MAX_DEPTH = 5
_MAX_ITEMS = 256


@dataclasses.dataclass(frozen=True)
class Pinned:
    """A function that equals another only if both captured the same values."""

    function: Static
    captured: tuple[Any, ...]

    def __call__(self, *args: Any) -> Any:
        return self.function.value(*args)


def pin(function: Callable[..., Any] | None) -> Callable[..., Any] | None:
    """Tie a plain function to what it captures. A pytree's numbers are leaves, and need no tie."""
    if not (callable(function) and jax.tree_util.all_leaves([function])):
        return function
    return Pinned(Static(function), tuple(_captured(function, _MAX_DEPTH, named=True)))


def _captured(value: Any, depth: int, named: bool) -> Iterator[Any]:
    """Hashable stand-ins for the data that `value` reaches."""
    if isinstance(value, jax.core.Tracer | types.ModuleType | type):
        return
    if isinstance(value, jax.Array):
        yield Static(value)
    elif isinstance(value, np.ndarray | np.generic):
        yield value.shape, zlib.crc32(value.tobytes())
    elif isinstance(value, float | str | int):
        # An integer in a list or an attribute is likelier to count calls than to set anything.
        if named or isinstance(value, float | bool):
            yield repr(value)
    elif depth:
        if named and isinstance(value, types.FunctionType):
            yield value.__code__
        for child, is_named in _references(value):
            yield from _captured(child, depth - 1, is_named)


def _references(value: Any) -> list[tuple[Any, bool]]:
    if isinstance(value, types.FunctionType):
        if (
            value.__globals__.get("__package__", "")
            and "site-packages" in value.__code__.co_filename
        ):
            return []
        cells = dict(zip(value.__code__.co_freevars, value.__closure__ or (), strict=True))
        return [
            (_contents(cells[name]) if name in cells else value.__globals__.get(name), True)
            for name in _names_read(value.__code__)
        ]
    if isinstance(value, functools.partial):
        return [(item, True) for item in (value.func, *value.args, *value.keywords.values())]
    if inspect.ismethod(value):
        return [(value.__func__, True), (value.__self__, False)]
    if isinstance(value, list | tuple):
        return [(item, False) for item in value[:_MAX_ITEMS]]
    fields = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    return [(item, False) for item in list(fields.values())[:_MAX_ITEMS]]


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


@functools.lru_cache(maxsize=256)
def _names_read(code: types.CodeType) -> tuple[str, ...]:
    """The globals and closure variables that the code reads, but for those that it also sets."""
    read, written, pending = set(code.co_freevars), set(), [code]
    while pending:
        inner = pending.pop()
        pending += [item for item in inner.co_consts if isinstance(item, types.CodeType)]
        for step in dis.get_instructions(inner):
            if step.opname == "LOAD_GLOBAL":
                read.add(step.argval)
            elif step.opname in ("STORE_GLOBAL", "STORE_DEREF"):
                written.add(step.argval)
    return tuple(sorted(read - written))
