"""A digest of what the objects in `args` hold, which is the same in every process."""

import argparse
import collections
import dataclasses
import datetime
import enum
import functools
import hashlib
import inspect
import numbers
import pathlib
import sys
import types
from collections.abc import Iterator, Mapping, Set
from typing import Any

import jax
import numpy as np

_PRINTABLE = (
    numbers.Number | str | bytes | bytearray | range | slice | enum.Enum | pathlib.PurePath | None
) | (datetime.date | datetime.time | datetime.timedelta | np.dtype)


def digest(value: Any) -> str:
    return _Hasher().of(value).hex()[:24]


class _Hasher:
    def __init__(self) -> None:
        # Each object stands beside its digest, so that no other can take its `id`.
        self._seen: dict[int, tuple[Any, bytes]] = {}

    def of(self, value: Any) -> bytes:
        if id(value) not in self._seen:
            self._seen[id(value)] = value, b"a cycle"
            hashed = hashlib.sha256()
            try:
                for part in self._parts(value):
                    hashed.update(part)
            except RecursionError:
                hashed = hashlib.sha256(b"too deep")
            self._seen[id(value)] = value, hashed.digest()
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            yield from self._array(value)
        elif isinstance(value, _PRINTABLE):
            yield f"{type(value).__name__} {value!s}".encode(errors="backslashreplace")
        elif isinstance(value, Mapping):
            yield from sorted(self.of(key) + self.of(item) for key, item in value.items())
        elif isinstance(value, Set):
            yield from sorted(map(self.of, value))
        elif isinstance(value, list | tuple | collections.deque):
            yield b"items"
            yield from map(self.of, value)
        else:
            yield type(value).__name__.encode()
            yield self.of(_contents(value))

    def _array(self, value: Any) -> Iterator[Any]:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if not getattr(value, "is_fully_addressable", True) and not value.is_fully_replicated:
            yield f"{value.dtype.name} {value.shape}".encode()
            return
        if np.ma.isMaskedArray(value):
            yield self.of(np.ma.getmaskarray(value))
        array = np.asarray(value)
        yield f"{array.dtype.name} {array.shape}".encode()
        if array.dtype.hasobject:
            yield from map(self.of, array.ravel().tolist())
        else:
            yield array.ravel().view(np.uint8)


def _contents(value: Any) -> Any:
    """What stands for an object: its data, and not what it caches or how it is laid out."""
    if isinstance(value, type | types.ModuleType) or inspect.isfunction(value):
        return getattr(value, "__name__", None)
    if inspect.ismethod(value):
        return value.__name__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if not jax.tree_util.all_leaves([value]) and not dataclasses.is_dataclass(value):
        return jax.tree.leaves(value)
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    kind = type(value)
    if hasattr(kind, "tocoo"):
        entries = value.tocoo(copy=True)
        entries.sum_duplicates()
        return entries.shape, np.array(entries.coords, np.int64), entries.data
    if hasattr(kind, "__array__"):
        # A frame goes column by column, since one array of them all would be of objects.
        is_frame = hasattr(kind, "columns") and hasattr(kind, "items")
        index = None if callable(index := getattr(value, "index", None)) else index
        return index, list(value.items()) if is_frame else _as_array(value)
    is_system = kind.__module__.partition(".")[0] in sys.stdlib_module_names - {"__main__"}
    if is_system and not isinstance(value, types.SimpleNamespace | argparse.Namespace):
        # Such as a logger, a pool or an open file: no data, and other in every process.
        return getattr(value, "__name__", None)
    slots = (name for base in kind.__mro__ for name in getattr(base, "__slots__", ()))
    names = {*getattr(value, "__dict__", ()), *slots}
    return {name: getattr(value, name, None) for name in names if not _is_cached(kind, name)}


def _is_cached(kind: type, name: str) -> bool:
    """Private attributes often are, so they would change while the data do not."""
    return name.startswith("_") or isinstance(getattr(kind, name, None), functools.cached_property)


def _as_array(value: Any) -> np.ndarray | None:
    try:
        return np.asarray(value)
    except (TypeError, ValueError, RuntimeError):  # Such as another library's tensor on a GPU.
        return None
