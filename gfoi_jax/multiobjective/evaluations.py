"""Stacks of evaluations with several objectives, and the archive of those that none dominates."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from gfoi_jax.space.constraints import screened
from gfoi_jax.trials.evaluation import Evaluations

# The archive is not filtered until the points that wait hold this many numbers.
_MIN_WAITING = 2**20
# Nor is it filtered until this many points wait for each one that was kept.
_WAITING_PER_KEPT = 4


def is_nondominated(values: np.ndarray) -> np.ndarray:
    """For each row, whether no other is as good in every column. Of equal rows the first counts."""
    import moocore

    return moocore.is_nondominated(values) if len(values) else np.zeros(0, bool)


class VectorEvaluations(NamedTuple):
    """Each array has a row for each point.

    Attributes:
        rows: The points, flattened.
        values: A column for each objective. A point that is not valid has NaN in all of them.
        constraints: The numbers that must be ≤ 0, with two for each equality.
        violations: The most by which a constraint is broken, or +inf if the point is not valid.
    """

    rows: np.ndarray
    values: np.ndarray
    constraints: np.ndarray
    violations: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, values: np.ndarray, constraints: np.ndarray | None) -> Self:
        """A point is valid if it has objectives, and all of them are finite."""
        is_finite = np.isfinite(values).all(axis=1) & (values.shape[1] > 0)
        _, violations = screened(np.where(is_finite, 0.0, np.nan), constraints)
        values = np.where(violations[:, None] < np.inf, values.astype(float), np.nan)
        constraints = np.empty((len(rows), 0)) if constraints is None else constraints
        return cls(rows, values, constraints, violations)

    @classmethod
    def in_residuals(cls, rows: np.ndarray, evaluations: Evaluations) -> Self:
        """From those of a `VectorObjective`, which have no objectives until one is valid."""
        values, inequalities = evaluations.residuals, evaluations.inequalities
        values = np.empty((len(rows), 0)) if values is None else np.asarray(values)
        return cls.of(rows, values, None if inequalities is None else np.asarray(inequalities))

    @classmethod
    def joined(cls, parts: Sequence["VectorEvaluations"]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def size(self) -> int:
        return len(self.rows)

    def take(self, index: Any) -> "VectorEvaluations":
        return VectorEvaluations(*(array[index] for array in self))

    def best(self) -> np.ndarray:
        """The numbers of the valid rows that have the least violation, and that none dominates."""
        least = self.violations.min(initial=np.inf)
        (index,) = np.nonzero((self.violations == least) & (least < np.inf))
        return index[is_nondominated(self.values[index])]


class FrontArchive:
    """The best of all evaluations. It alone picks the answer.

    New points wait until they are several times as many as the kept ones. So each point is filtered
    only once or twice on average, however large the front grows.

    Attributes:
        first_values: The objectives of the first valid point, or None.
    """

    def __init__(self) -> None:
        self._parts: list[VectorEvaluations] = []
        self._room = _MIN_WAITING
        self.first_values: np.ndarray | None = None

    def add(self, new: VectorEvaluations) -> None:
        if (is_valid := new.violations < np.inf).any():
            if self.first_values is None:
                self.first_values = new.values[is_valid.argmax()]
            self._parts.append(new)
            self._room -= new.rows.size
        if self._room <= 0:
            self.best()

    def best(self) -> VectorEvaluations | None:
        """None if no point was valid. The points are feasible if any was."""
        if not self._parts:
            return None
        every = VectorEvaluations.joined(self._parts)
        self._parts = [best := every.take(every.best())]
        self._room = max(_WAITING_PER_KEPT * best.rows.size, _MIN_WAITING)
        return best
