"""What the objective gives: an `Evaluation` as users return it, and the table of `Evaluations`."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from gfoi_jax.core.arrays import Array, library
from gfoi_jax.core.pytree import Node, PyTree, static
from gfoi_jax.space.constraints import Columns, screened


class Evaluation(Node):
    """All that one simulation gives. `fun` may return it in place of a number, compiled or not.

    Every call must give the same number of constraints, of equalities and of residuals. A call that
    has no valid value may return a plain NaN instead.

    Args:
        value: The number to minimise. If it is None, it is the sum of the squared `residuals`.
        constraints: Numbers that must be ≤ 0, in any pytree.
        equalities: Numbers that must be 0, within `equality_tol`.
        residuals: The errors of a fit, as a vector or a pytree of vectors. The search models each
            of them, and the result has their values and the fit's error bars. Those ignore any part
            of `value` that does not come from the residuals.

    Examples:
        >>> import gfoi_jax as gfoi
        >>> def simulate(x):
        ...     return gfoi.Evaluation(x[0] + x[1], constraints=x @ x - 2)
        >>> gfoi.minimize(simulate, [0, 0], jit=False).x.round(3).tolist()
        [-1.0, -1.0]
    """

    value: Any = None
    _: dataclasses.KW_ONLY
    constraints: Any = None
    equalities: Any = None
    residuals: Any = None


class OutputSizes(NamedTuple):
    """How many numbers of each kind an evaluation has, besides its value."""

    constraints: int = 0
    equalities: int = 0
    residuals: int = 0

    @property
    def columns(self) -> Columns | None:
        """The layout of a row of `Evaluations.inequalities`, or None if there is no such row."""
        total = self.constraints + 2 * self.equalities
        return Columns(total, self.equalities) if total else None

    def __str__(self) -> str:
        return "{} constraints, {} equalities and {} residuals".format(*self)


_VALUE_ONLY = OutputSizes()


class Evaluations(Node):
    """What the objective gave at n points, in NumPy or in JAX. A part that it lacks is None.

    A single evaluation is the same without the first axis.

    Attributes:
        values: (n,) A point is *valid* unless its value or a constraint is NaN or +inf.
        constraints: (n, c) The numbers that must be ≤ 0.
        equalities: (n, e) The numbers that must be 0, within `equality_tol`.
        residuals: (n, m) The errors of a fit.
        x: The stacked points. A compiled batch keeps them only if there is a model to need them.
    """

    values: Array
    constraints: Array | None = None
    equalities: Array | None = None
    residuals: Array | None = None
    x: PyTree = None
    equality_tol: float = static(default=0.0)

    @classmethod
    def from_table(cls, table: Array, sizes: OutputSizes, equality_tol: float) -> Self:
        """Undo `table`."""
        ends = itertools.pairwise(itertools.accumulate(sizes, initial=1))
        below, equal, residuals = (table[..., a:b] if b > a else None for a, b in ends)
        return cls(table[..., 0], below, equal, residuals, equality_tol=equality_tol)

    @classmethod
    def stacked(cls, each: Sequence[Self], sizes: OutputSizes | None, equality_tol: float) -> Self:
        """Stack single evaluations. One that is not valid may have only a value, and then gets
        NaN for the rest. `sizes` is None while none has been valid."""
        table = np.full((len(each), 1 + sum(sizes or ())), np.nan)
        table[:, 0] = [one.values for one in each]
        if sizes is not None and any(sizes):
            for row, one in zip(table, each, strict=True):
                if one.sizes == sizes:
                    row[:] = one.table()
        return cls.from_table(table, sizes or OutputSizes(), equality_tol)

    @property
    def sizes(self) -> OutputSizes:
        if self.constraints is None and self.equalities is None and self.residuals is None:
            return _VALUE_ONLY
        parts = self.constraints, self.equalities, self.residuals
        return OutputSizes(*(0 if part is None else part.shape[-1] for part in parts))

    def table(self) -> Array:
        """A row for each point: its value, constraints, equalities and residuals."""
        return self._after_values(self.constraints, self.equalities, self.residuals)

    @property
    def inequalities(self) -> Array | None:
        """The constraints, and then for each equality the two sides of a band about it.

        The band is half as wide as the tolerance allows. The answer lies on the band's edge, and
        the user's own check of the answer will round differently from ours.
        """
        if (gaps := self.equalities) is None:
            return self.constraints
        sides = gaps[..., None] * np.array([1, -1], gaps.dtype) - self.equality_tol / 2
        sides = sides.reshape(*gaps.shape[:-1], 2 * gaps.shape[-1])
        if self.constraints is None:
            return sides
        return library(self).concatenate([self.constraints.astype(gaps.dtype), sides], axis=-1)

    def banded_table(self) -> Array:
        """A row for each point: its value and its `inequalities`."""
        return self._after_values(self.inequalities)

    def screened(self) -> tuple[Array, Array]:
        """The values and the violations, both +inf where a point is not valid."""
        return screened(self.values, self.inequalities)

    def _after_values(self, *parts: Array | None) -> Array:
        xp = library(self.values, *parts)
        values = xp.asarray(self.values)[..., None]
        others = [part.astype(values.dtype) for part in parts if part is not None]
        return xp.concatenate([values, *others], axis=-1) if others else values


# The evaluation of a call that failed.
NO_VALUE = Evaluations(np.array(np.nan))


def ranking(values: np.ndarray, violations: np.ndarray) -> np.ndarray:
    """The rows from best to worst: the valid ones first, by their violations, and then by their
    values. `outranks` is the same order for two points."""
    return np.lexsort((values, violations, values == np.inf))


def disagree(table: np.ndarray, rounding: float = 1e-12) -> bool:
    """Whether these evaluations of one point, a row for each, differ by more than rounding.

    A call that failed shows nothing. Sums on several threads may differ in their last bits.
    """
    table = table[np.isfinite(table).all(axis=1)]
    return len(table) > 1 and bool((np.ptp(table, axis=0) > rounding * abs(table[0])).any())
