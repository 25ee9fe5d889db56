"""The archive of a search's real evaluations. It alone picks the answer.

Only points that the objective has evaluated come in, together with what it returned. A phase may
show the update a model's prediction or a placeholder, but it has no way to put one here.

The archive has a fixed size, so that it can be traced. It keeps the best point and, for a model
to be fitted to, the newest points. It works in NumPy and in JAX.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import Array, Count, Flag, library
from gfoi_jax.core.matrices import picked
from gfoi_jax.core.packing import Packing
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.space.constraints import Columns, outranks
from gfoi_jax.space.layout import Layout
from gfoi_jax.trials.evaluation import Evaluations


class Best(NamedTuple):
    """The best of some points: the least violation, and among equal violations the least value.

    Attributes:
        packed: The point, as `packing` packs it.
        value: The point's value. It is +inf, like `violation`, while no point has been valid.
        violation: The most by which the point breaks a constraint, or 0.
        residuals: The point's residuals, or None if the objective returns none.
    """

    packed: Sequence[Array]
    packing: Packing
    value: Array
    violation: Array
    residuals: Array | None = None

    @classmethod
    def among(cls, evaluations: Evaluations, packing: Packing) -> Self:
        """The first point wins a tie."""
        values, violations = evaluations.screened()
        xp = library(values, evaluations.x)
        if evaluations.sizes.columns is not None:
            values = xp.where(violations == violations.min(), values, np.inf)
        row = xp.argmin(values)
        packed = [picked(vectors, row) for vectors in packing.pack(evaluations.x)]
        residuals = None if evaluations.residuals is None else picked(evaluations.residuals, row)
        return cls(packed, packing, picked(values, row), picked(violations, row), residuals)

    @property
    def x(self) -> PyTree:
        return self.packing.unpack(list(self.packed))

    def is_better_than(self, other: "Best") -> Flag:
        is_valid = self.value < np.inf
        return is_valid & outranks(self.value, self.violation, other.value, other.violation)

    def or_better(self, other: "Best") -> "Best":
        return control.choose(other.is_better_than(self), other, self)


class Newest(NamedTuple):
    """The latest evaluations, newest first.

    Attributes:
        points: A raveled point in each row.
        outputs: The value and then the constraints. A row that is empty or not valid holds +inf.
    """

    points: Array
    outputs: Array

    @classmethod
    def empty(cls, capacity: int, vector: Array, value: Array, columns: Columns | None) -> Self:
        """Room for raveled points like `vector`, with outputs in the dtype of `value`."""
        xp, width = library(vector, value), 1 + (columns.total if columns else 0)
        points = xp.zeros((capacity, len(vector)), vector.dtype)
        return cls(points, xp.full((capacity, width), np.inf, value.dtype))

    @property
    def is_constrained(self) -> bool:
        return self.outputs.shape[1] > 1

    @property
    def count(self) -> Array:  # type: ignore[override]
        """The number of valid rows."""
        return (self.outputs[:, 0] < np.inf).sum()

    @property
    def least(self) -> Array:
        return self.outputs[:, 0].min()

    def including(self, points: Array, evaluations: Evaluations, size: Count) -> "Newest":
        """Put the first `size` of these rows in front, and drop as many of the oldest."""
        capacity = len(self.points)
        points, table = points[:capacity], evaluations.banded_table()[:capacity]
        xp = library(self.points, points, table)
        is_valid = xp.isfinite(table).all(axis=1) & xp.isfinite(points).all(axis=1)
        table = xp.where(is_valid[:, None], table, np.inf).astype(self.outputs.dtype)
        rows = np.arange(capacity, dtype=np.int32)
        # From `size` on, skip the batch's padding and carry on into the old rows.
        rows = xp.where(rows < size, rows, rows - size + len(points))
        return Newest(
            xp.concatenate([points, self.points])[rows], xp.concatenate([table, self.outputs])[rows]
        )

    def emptied(self) -> "Newest":
        return self._replace(outputs=library(self.outputs).full_like(self.outputs, np.inf))


class Archive(NamedTuple):
    """What a search keeps of this round's evaluations. `newest` is None if there is no model."""

    best: Best
    newest: Newest | None

    def including(
        self, evaluations: Evaluations, best: Best, size: Count, layout: Layout | None
    ) -> "Archive":
        """Add the first `size` of these evaluations, whose `best` is known. Any later rows are
        padding. `layout` ravels the points for `newest`."""
        newest = self.newest
        if newest is not None and layout is not None:
            newest = newest.including(layout.ravel(evaluations.x), evaluations, size)
        return Archive(self.best.or_better(best), newest)
