"""What one call of the objective gives: `Evaluation` for users, and `Outputs` for the search."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import Node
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


class Outputs(NamedTuple):
    """A value for each point. If there are any, also a row of numbers that must be ≤ 0, and a row
    of residuals."""

    values: Any
    constraints: Any = None
    residuals: Any = None

    def screened(self) -> tuple[Any, Any]:
        """The values and the violations, both +inf where a point is not valid."""
        return screened(self.values, self.constraints)

    def equalities(self, count: int) -> Any:
        """The `count` equalities, back from the two sides of each one's band."""
        if not count:
            return self.values[..., None][..., :0]
        sides = self.constraints[..., -2 * count :]
        return (sides[..., ::2] - sides[..., 1::2]) / 2


class Widths(NamedTuple):
    """How many numbers of each kind an evaluation has, besides its value."""

    constraints: int = 0
    equalities: int = 0
    residuals: int = 0

    @property
    def columns(self) -> Columns | None:
        """The layout of a row of `Outputs.constraints`, or None if there is no such row."""
        total = self.constraints + 2 * self.equalities
        return Columns(total, self.equalities) if total else None

    def __str__(self) -> str:
        return "{} constraints, {} equalities and {} residuals".format(*self)


class Measured(NamedTuple):
    """An evaluation as checked arrays, whether its parts came from `fun` or from the options.

    The other fields have one more axis than `value`, which may have no entries.
    """

    value: Any
    constraints: Any
    equalities: Any
    residuals: Any

    @classmethod
    def plain(cls, value: Any) -> Self:
        """Nothing but the value."""
        nothing = np.empty((*np.shape(value), 0))
        return cls(value, nothing, nothing, nothing)

    @property
    def widths(self) -> Widths:
        return Widths(*(rows.shape[-1] for rows in self[1:]))

    def outputs(self, equality_tol: float) -> Outputs:
        """Turn each equality into a band, which is two inequalities.

        The band is half as wide as the tolerance allows. The answer lies on the band's edge, and
        the user's own check of the answer will round differently from ours.
        """
        widths = self.widths
        residuals = self.residuals if widths.residuals else None
        if not widths.equalities:
            return Outputs(self.value, self.constraints if widths.constraints else None, residuals)
        gaps, xp = self.equalities[..., None], library(self.constraints, self.equalities)
        sides = gaps * np.array([1, -1], gaps.dtype) - equality_tol / 2
        rows = [self.constraints.astype(gaps.dtype), sides.reshape(*gaps.shape[:-2], -1)]
        return Outputs(self.value, xp.concatenate(rows, axis=-1), residuals)
