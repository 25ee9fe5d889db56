"""Read the `constraints` option in SciPy's forms: dicts, its two classes, alone or several."""

import dataclasses
import functools
import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from gfoi_jax.core import arrays, checks
from gfoi_jax.step.returned import ReturnError, as_rows


class Sides(NamedTuple):
    """Numbers that must be ≤ 0, and numbers that must be 0."""

    inequalities: Any
    equalities: Any


class _Range(NamedTuple):
    """lower ≤ fun(x, *args) ≤ upper."""

    name: str
    fun: Callable[..., Any]
    args: tuple[Any, ...]
    lower: np.ndarray
    upper: np.ndarray

    def sides(self, x: Any) -> Sides:
        # Each gets a copy, in case it writes to its argument.
        values = as_rows(self.fun(x.copy(), *self.args), (), self.name)
        if self.lower.size not in (1, len(values)):
            raise ReturnError(
                f"{self.name} returned {len(values)} numbers, but has {self.lower.size} bounds."
            )
        lower, upper = (np.broadcast_to(a, values.shape) for a in (self.lower, self.upper))
        is_equal = lower == upper
        above, below = ~is_equal & (upper < np.inf), ~is_equal & (lower > -np.inf)
        excesses = [values[above] - upper[above], lower[below] - values[below]]
        return Sides(excesses, values[is_equal] - lower[is_equal])


@dataclasses.dataclass(frozen=True, eq=False)
class Ranges:
    """As in SciPy, the functions take one vector and their own `args`, not those of `fun`."""

    ranges: tuple[_Range, ...]
    vectorized: bool

    @property
    def has_equalities(self) -> bool:
        return any(np.any(own.lower == own.upper) for own in self.ranges)

    def __call__(self, x: Any, *args: Any) -> Sides:
        if not hasattr(x, "shape"):
            raise ReturnError(
                f"SciPy's constraints need x0 to be one array, not a {type(x).__name__}. Pass "
                "constraints as a function that returns numbers ≤ 0, and use equalities."
            )
        if not self.vectorized:
            return self._at(x)
        return jax.vmap(self._at)(x) if checks.is_traced(x) else arrays.over_rows(self._at, x)

    def _at(self, x: Any) -> Sides:
        return Sides(*zip(*(own.sides(x) for own in self.ranges), strict=True))


def as_function(constraints: Any, vectorized: bool) -> Callable[..., Any] | None:
    """The option as a function, or None if it asks for nothing."""
    if isinstance(constraints, Ranges):
        return dataclasses.replace(constraints, vectorized=vectorized)
    if constraints is None or callable(constraints):
        return constraints
    if isinstance(constraints, dict | str) or not isinstance(constraints, Iterable):
        return Ranges((_read("constraints", constraints),), vectorized)
    ranges = tuple(_read(f"constraints[{n}]", item) for n, item in enumerate(constraints))
    return Ranges(ranges, vectorized) if ranges else None


def _read(name: str, item: Any) -> _Range:
    if isinstance(item, dict):
        kind = str(item.get("type")).lower()
        checks.one_of(f"{name}['type']", kind, ("eq", "ineq"))
        checks.function(f"{name}['fun']", item.get("fun"))
        upper = np.array(0.0 if kind == "eq" else np.inf)
        return _Range(name, item["fun"], tuple(item.get("args", ())), np.array(0.0), upper)
    # SciPy's optimisers are slow to import, and whoever holds one of its classes has done so.
    optimize = sys.modules.get("scipy.optimize")
    if optimize and isinstance(item, optimize.LinearConstraint):
        matrix = item.A.toarray() if hasattr(item.A, "toarray") else item.A
        fun = functools.partial(_product, name, np.array(matrix, float))
    elif optimize and isinstance(item, optimize.NonlinearConstraint):
        fun = item.fun
    else:
        raise TypeError(
            f"{name}={item!r} is not allowed: constraints is one function that returns numbers "
            "≤ 0, or SciPy's dicts, LinearConstraint and NonlinearConstraint, alone or in a list."
        )
    if np.any(item.keep_feasible):
        raise ValueError(
            f"{name} has keep_feasible, but fun is also called where a constraint is broken. Let "
            "fun return NaN there, or use bounds, which always hold."
        )
    lower, upper = (a.ravel().astype(float) for a in np.broadcast_arrays(item.lb, item.ub))
    if (is_empty := ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).any():
        row = int(is_empty.argmax())
        raise ValueError(f"{name} has no room in row {row}: from {lower[row]} to {upper[row]}.")
    return _Range(name, fun, (), lower, upper)


def _product(name: str, matrix: np.ndarray, x: Any) -> Any:
    if matrix.shape[1] != x.size:
        raise ReturnError(f"{name} has {matrix.shape[1]} columns, but x0 has {x.size} entries.")
    return arrays.dot(matrix, x.ravel())
