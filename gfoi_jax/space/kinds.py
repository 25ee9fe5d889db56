"""Read `integrality` and `log_scale`, and check them against the start and its bounds."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.space import prefix
from gfoi_jax.space.bounds import Limits, Start
from gfoi_jax.space.start import refuse
from gfoi_jax.space.variable_transform import Kinds, greatest_integer


class InexactError(ValueError):
    """An integer is too large for the floats in which it would be searched."""


@dataclasses.dataclass(frozen=True)
class Flags:
    """A pytree of bools with a hash. Flags decide dtypes, so they are fixed when tracing."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], bytes], ...]

    @classmethod
    def of(cls, name: str, given: PyTree) -> "Flags | None":
        """None if no flag is set. As in SciPy, 0 and 1 will do for bools."""
        if isinstance(given, Flags):
            return given
        if checks.is_traced(given):
            raise TypeError(
                f"{name} is traced, but it decides dtypes: use Python's or NumPy's bools."
            )
        leaves, structure = jax.tree.flatten(given)
        arrays = [np.asarray(leaf) for leaf in leaves]
        if not all(a.dtype.kind in "biuf" and np.isin(a, (0, 1)).all() for a in arrays):
            raise ValueError(
                f"{name}={given!r} is not allowed: it must hold a bool for each coordinate, or one "
                "for a whole part of x0, and not indices or names."
            )
        flags = cls(structure, tuple((a.shape, a.astype(bool).tobytes()) for a in arrays))
        return flags if any(a.any() for a in arrays) else None

    @property
    def tree(self) -> PyTree:
        return self.structure.unflatten(np.frombuffer(b, bool).reshape(s) for s, b in self.leaves)


class VariableTypes(NamedTuple):
    """The two options, each a pytree prefix of `x0` in which None means False."""

    integrality: PyTree = None
    log_scale: PyTree = None

    @classmethod
    def of(cls, *flags: Flags | None) -> Self:
        return cls(*(own and own.tree for own in flags))

    @property
    def is_empty(self) -> bool:
        return not any(map(np.any, jax.tree.leaves(self)))


def with_kinds(start: Start, types: VariableTypes) -> Start:
    """The start with its integers and their bounds made whole, and a note of each kind."""
    masks = [prefix.broadcast(*named, start.x0, 0) for named in types._asdict().items()]
    leaves, structure = jax.tree.flatten_with_path(start.x0)
    limits = start.limits or [
        jax.tree.map(lambda x, end=end: np.full(x.shape, end, x.dtype), start.x0)
        for end in (-np.inf, np.inf)
    ]
    rows = [
        _Leaf(f"x0{jax.tree_util.keystr(path)}", x, low, high, whole > 0, logs > 0).fitted()
        for (path, x), low, high, whole, logs in zip(
            leaves, *map(jax.tree.leaves, (*limits, *masks)), strict=True
        )
    ]
    x0, lower, upper = (jax.tree.unflatten(structure, side) for side in zip(*rows, strict=True))
    flat = (np.concatenate([np.ravel(a) > 0 for a in jax.tree.leaves(mask)]) for mask in masks)
    return Start(x0, start.limits and Limits(lower, upper), Kinds.of(*flat))


class _Leaf(NamedTuple):
    name: str
    x: Any
    low: Any
    high: Any
    is_integer: np.ndarray
    is_log: np.ndarray

    def fitted(self) -> tuple[Any, Any, Any]:
        """The start and its two bounds."""
        is_integer = self.is_integer
        dtype = jnp.promote_types(self.x.dtype, "float32") if is_integer.all() else self.x.dtype
        x, low, high = (a.astype(dtype) for a in (self.x, self.low, self.high))
        # Bounds that are not traced can be checked, even if the start is.
        xp = library(low, high)
        low = xp.where(is_integer, xp.ceil(low), low)
        high = xp.where(is_integer, xp.floor(high), high)
        xp = library(x, low, high)
        x = xp.where(is_integer, xp.clip(xp.round(x), low, high), x).astype(dtype)
        self._check(x, low, high)
        return x, low, high

    def _check(self, x: Any, low: Any, high: Any) -> None:
        is_integer, is_log = self.is_integer, self.is_log

        def check(is_bad: Any, fault: str, error: type[ValueError] = ValueError) -> None:
            refuse(self.name, is_bad, fault, self.x, self.low, self.high, error=error)

        check(
            is_integer & (low > high),
            "has integrality, but no integer lies between its bounds, {1} and {2}. Widen them.",
        )
        check(
            is_log & (x == 0),
            "has log_scale, so it cannot start at 0, and it is {0}. Start at a typical size, with "
            "the sign that it should keep.",
        )
        inner = library(x, low, high).where(x > 0, low, -high)
        check(
            is_log & (inner <= 0) & (inner > -np.inf),
            "has log_scale, so it cannot reach or cross 0, and its bounds are {1} and {2}. Give "
            "the least size that matters, such as 1e-8, or None.",
        )
        greatest = greatest_integer(float(jnp.finfo(x.dtype).eps), is_log)
        for size in map(abs, (x, low, high)):
            check(
                is_integer & (size >= greatest) & (size < np.inf),
                "has integrality, and its start, {0}, or its bounds, {1} and {2}, are too large "
                f"for {x.dtype} to tell integers apart. Take an offset out of it, or give None for "
                "no bound. For float64, set jax_enable_x64 or pass jit=False, with x0 as a list or "
                "in 64 bits.",
                InexactError,
            )
