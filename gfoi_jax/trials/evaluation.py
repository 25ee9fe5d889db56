"""What one call of the objective gives: `Evaluation` for users, and `Outputs` for the search."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import Node
from gfoi_jax.space.constraints import Columns


class Evaluation(Node):
    """All that one simulation gives. `fun` may return it in place of a number, compiled or not.

    Every call must give the same number of constraints and of equalities. A call that has no
    valid value may return a plain NaN instead.

    Args:
        value: The number to minimise. If it is None, it is the sum of the squared `residuals`.
        constraints: Numbers that must be ≤ 0, in any pytree.
        equalities: Numbers that must be 0, within `equality_tol`.
        residuals: The errors of a fit.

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
    """A value for each point and, if there are constraints, a row of numbers that must be ≤ 0."""

    values: Any
    constraints: Any = None


def columns_of(num_inequalities: int, num_equalities: int) -> Columns | None:
    """The layout of a row of `Outputs.constraints`, or None if there is no such row."""
    total = num_inequalities + 2 * num_equalities
    return Columns(total, num_equalities) if total else None


class Measured(NamedTuple):
    """An evaluation as checked arrays, whether its parts came from `fun` or from the options.

    `constraints` and `equalities` have one more axis than `value`, which may have no entries.
    """

    value: Any
    constraints: Any
    equalities: Any

    @property
    def columns(self) -> Columns | None:
        """The layout of the rows that `outputs` gives, or None if nothing is constrained."""
        return columns_of(self.constraints.shape[-1], self.equalities.shape[-1])

    def outputs(self, equality_tol: float) -> Outputs:
        """Turn each equality into a band, which is two inequalities.

        The band is half as wide as the tolerance allows. The answer lies on the band's edge, and
        the user's own check of the answer will round differently from ours.
        """
        if self.columns is None:
            return Outputs(self.value)
        if not self.equalities.shape[-1]:
            return Outputs(self.value, self.constraints)
        gaps, xp = self.equalities[..., None], library(self.constraints, self.equalities)
        sides = gaps * np.array([1, -1], gaps.dtype) - equality_tol / 2
        rows = [self.constraints.astype(gaps.dtype), sides.reshape(*gaps.shape[:-2], -1)]
        return Outputs(self.value, xp.concatenate(rows, axis=-1))
