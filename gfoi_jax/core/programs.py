"""The programs that hold a traced objective: a bounded cache, keyed on what was traced.

`jax.jit` alone would keep every computation that it has seen, and a process can map only so many.
"""

import collections
import contextlib
import math
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax

from gfoi_jax.core import devices
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.core.tracing import Traced

MAX_PROGRAMS = 64
# Work on so few numbers takes less time than the call, so optimising its machine code would only
# double the wait for the first one.
_MAX_UNOPTIMISED = 2**13

# Each program stands beside the weak references that end it. The least recently used comes first.
_programs: collections.OrderedDict[Hashable, tuple[Any, list[Any]]] = collections.OrderedDict()


def run(function: Callable[..., PyTree], *args: PyTree, work: float = math.inf) -> PyTree:
    """`jax.jit(function)(*args)`."""
    return program(function, *args, work=work)(jax.tree.leaves(args))


def program(function: Callable[..., PyTree], *args: PyTree, work: float = math.inf) -> Any:
    """`function`, compiled for a list of the leaves of arguments like these.

    `work` is about how many numbers one call computes, if that is known.
    """
    is_small = work <= _MAX_UNOPTIMISED and devices.is_cpu()
    options = {"xla_backend_optimization_level": 0} if is_small else None
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
    key = (function, structure, shapes, is_small)
    entry = _programs.pop(key, None)
    if entry is None:

        def flat(leaves: list[Any]) -> PyTree:
            return function(*jax.tree.unflatten(structure, leaves))

        flat.__name__ = function.__name__
        ends = [weakref.ref(owner, lambda _: _programs.pop(key, None)) for owner in _owners(args)]
        entry = jax.jit(flat, compiler_options=options), ends
    _programs[key] = entry
    with contextlib.suppress(KeyError):  # Another thread may be making room too.
        while len(_programs) > MAX_PROGRAMS:
            _programs.popitem(last=False)
    return entry[0]


def _owners(args: PyTree) -> list[Any]:
    nodes = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, Traced))
    references = [node.computation.owner for node in nodes if isinstance(node, Traced)]
    return [owner for reference in references if reference and (owner := reference()) is not None]
