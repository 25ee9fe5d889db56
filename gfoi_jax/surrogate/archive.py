"""The newest evaluations, and the weight that each has in a fit."""

from typing import Any, NamedTuple, Self

import numpy as np

from gfoi_jax.core.arrays import library
from gfoi_jax.space.constraints import Columns
from gfoi_jax.step.objective import Outputs

# It holds this many points for each coefficient of a quadratic, and the better ones are fitted.
_PER_COEFFICIENT, _FITTED_SHARE = 2.2, 0.72
# From d = 42 the greater size binds, and the Hessian is no longer determined.
_MIN_SIZE, _MAX_SIZE = 32, 2_048
# A value this many times further above the least than the median is a penalty, not a curve.
_OUTLIER = 1e8


class Archive(NamedTuple):
    """Raveled points, newest first, each with its value and then its constraints.

    A row that is empty or not valid holds +inf there.
    """

    points: Any
    outputs: Any

    @classmethod
    def empty(cls, x: Any, value: Any, columns: Columns | None) -> Self:
        """For points like `x`, and outputs in the dtype of `value`."""
        xp, size = library(x, value), len(x)
        rows = archive_size(size)
        outputs = xp.full((rows, 1 + (columns.total if columns else 0)), np.inf, value.dtype)
        return cls(xp.zeros((rows, size), x.dtype), outputs)

    @property
    def is_constrained(self) -> bool:
        return self.outputs.shape[-1] > 1

    @property
    def count(self) -> Any:
        return (self.outputs[..., 0] < np.inf).sum(axis=-1)

    def including(self, points: Any, outputs: Any, size: Any) -> "Archive":
        """With the first `size` of these rows. If they are too many, the first of those."""
        xp, room = library(self, points, outputs), len(self.points)
        points, outputs = points[:room], outputs[:room]
        is_valid = xp.isfinite(outputs).all(axis=1) & xp.isfinite(points).all(axis=1)
        outputs = xp.where(is_valid[:, None], outputs, np.inf)
        rows = np.arange(room, dtype=np.int32)
        rows = xp.where(rows < size, rows, rows - size + len(points))
        return Archive(
            xp.concatenate([points, self.points])[rows],
            xp.concatenate([outputs, self.outputs])[rows],
        )

    def chosen(self) -> tuple["Archive", Any]:
        """The rows to fit, best first, and the share of them that lies before each, or +inf for
        one that is not to be used. With constraints no value is the best, so the newest lead."""
        xp, values, count = library(self), self.outputs[:, 0], self.count
        least = 2 * self.points.shape[1] + 8
        most = min(len(values), max(int(_FITTED_SHARE * len(values)), least))
        count = xp.minimum(xp.maximum((_FITTED_SHARE * count).astype(count.dtype), least), count)
        order = xp.argsort(values == np.inf if self.is_constrained else values, stable=True)
        # NumPy need not pad.
        order = order[: max(1, count) if xp is np else most]
        rows, places = Archive(self.points[order], self.outputs[order]), np.arange(len(order))
        gaps = rows.outputs[:, 0] - rows.outputs[0, 0]
        is_used = (places < count) & xp.isfinite(gaps)
        if not self.is_constrained:
            is_used &= gaps / _OUTLIER <= xp.where(gaps[count // 2] > 0, gaps[count // 2], np.inf)
        return rows, xp.where(is_used, places / xp.maximum(count, 1), np.inf).astype(values.dtype)


def archive_size(size: int) -> int:
    """The rows for points with this many coordinates."""
    return int(np.clip(_PER_COEFFICIENT * (size + 1) * (size + 2) / 2, _MIN_SIZE, _MAX_SIZE))


def as_table(outputs: Outputs) -> Any:
    """One row for each point: its value, and then its constraints."""
    values, constraints = outputs
    if constraints is None:
        return values[..., None]
    return library(outputs).concatenate([values[..., None], constraints.astype(values.dtype)], -1)


def as_outputs(table: Any) -> Outputs:
    """Undo `as_table`."""
    return Outputs(table[..., 0], table[..., 1:] if table.shape[-1] > 1 else None)
