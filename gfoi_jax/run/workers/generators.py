"""Find a random generator that a function would take along to another process.

Each worker gets a copy of the generator in its present state, so all workers make the same draws,
and a noisy objective's values are no longer independent.
"""

import contextlib
import functools
import inspect
import random
import types
from collections.abc import Iterable
from typing import Any

import numpy as np

_GENERATORS = np.random.Generator | np.random.RandomState | np.random.BitGenerator | random.Random
# The search goes this many references deep, and follows this many from each object.
_DEPTH, _BREADTH = 4, 64


def holds_generator(item: Any, depth: int = _DEPTH) -> bool:
    """Whether a generator is in reach, through closures, globals, containers and attributes."""
    if isinstance(item, _GENERATORS):
        return not isinstance(item, random.SystemRandom)
    parts = zip(_parts(item), range(_BREADTH), strict=False) if depth else ()
    return any(holds_generator(part, depth - 1) for part, _ in parts)


def _parts(item: Any) -> Iterable[Any]:
    if isinstance(item, functools.partial):
        return item.func, *item.args, *item.keywords.values()
    if inspect.ismethod(item):
        return item.__self__, item.__func__
    if inspect.isfunction(item):
        with contextlib.suppress(ValueError):  # A cell of its closure is still empty.
            nonlocals, read, *_ = inspect.getclosurevars(item)
            return *nonlocals.values(), *read.values(), *(item.__defaults__ or ())
        return ()
    if isinstance(item, list | tuple | dict):
        return item.values() if isinstance(item, dict) else item
    if isinstance(item, type | types.ModuleType) or type(item).__module__.startswith("scipy."):
        return ()  # SciPy's distributions hold NumPy's global generator, whether they draw or not.
    return getattr(item, "__dict__", {}).values()
