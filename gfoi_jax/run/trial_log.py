"""The log of a Python objective's evaluations, which the result shows as `result.trials`.

On the host a point travels as one row of float64, which holds every float and every integer that a
search can make. `Flattening` converts between such rows and the user's pytrees.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from gfoi_jax.core.pytree import PyTree
from gfoi_jax.trials.evaluation import Measured, Widths

# The log keeps this many of the newest evaluations, or fewer if they would hold more numbers.
MAX_TRIALS, MAX_NUMBERS = 100_000, 2**24
STATUSES = np.array(["ok", "invalid", "failed", "added"])
OK, INVALID, FAILED, ADDED = range(4)
# Evaluations wait in a list until there are this many, or until someone looks.
_MAX_WAITING = 1_024


class Trials(NamedTuple):
    """Evaluations, in the order in which they were asked for. Each array has a row for each.

    Attributes:
        x: The points, stacked along the first axis of every leaf.
        value: Their values. A failed trial has NaN.
        constraints: The numbers that must be ≤ 0. There are no columns if there are none.
        equalities: The numbers that must be 0, in the same way.
        residuals: Those of a fit, in the same way.
        status: "ok", "invalid" for NaN or +inf, "failed" for a call that gave no value, or "added"
            for an evaluation that was made elsewhere.
    """

    x: PyTree
    value: np.ndarray
    constraints: np.ndarray
    equalities: np.ndarray
    residuals: np.ndarray
    status: np.ndarray


class Flattening:
    """The map between stacks of points and tables of float64. `like` is shaped like one point."""

    def __init__(self, like: PyTree) -> None:
        self.leaves = jax.tree.leaves(like)
        self.structure: Any = jax.tree.structure(like)
        ends = [0, *itertools.accumulate(leaf.size for leaf in self.leaves)]
        self.size = ends[-1]
        self._places = [
            (slice(*span), leaf.shape, leaf.dtype)
            for span, leaf in zip(itertools.pairwise(ends), self.leaves, strict=True)
        ]

    def rows(self, x: PyTree) -> np.ndarray:
        leaves = [np.asarray(leaf) for leaf in self.structure.flatten_up_to(x)]
        tables = [a.reshape(len(a), like.size) for a, like in zip(leaves, self.leaves, strict=True)]
        return np.concatenate(tables, axis=1, dtype=np.float64, casting="unsafe")

    def points(self, rows: np.ndarray) -> PyTree:
        """A fresh copy of the points. One row gives one point."""
        leading = rows.shape[:-1]
        pieces = [
            rows[..., place].astype(dtype).reshape(leading + shape)[()]
            for place, shape, dtype in self._places
        ]
        return self.structure.unflatten(pieces)


class Entry(NamedTuple):
    """One finished evaluation: its trial's id, its point as a row, and one of `STATUSES`."""

    id: int
    row: np.ndarray
    measured: Measured
    status: int


class TrialLog:
    """The newest evaluations, and the best one however old it is."""

    def __init__(self, flattening: Flattening, equality_tol: float) -> None:
        self._flattening, self._equality_tol = flattening, equality_tol
        self._limit = MAX_TRIALS
        self._waiting: list[Entry] = []
        # Each column is an array with a row for each evaluation: id, point, value, constraints,
        # equalities, residuals and status.
        self._blocks: list[list[np.ndarray]] = []

    def append(self, entry: Entry, widths: Widths | None) -> None:
        """`widths` are None until a valid evaluation has shown them."""
        row_size = self._flattening.size + (widths.residuals if widths else 0)
        self._limit = min(max(MAX_NUMBERS // row_size, 2), MAX_TRIALS)
        self._waiting.append(entry)
        if len(self._waiting) >= min(_MAX_WAITING, self._limit):
            self._close_block(widths)
            if sum(len(block[0]) for block in self._blocks) > 2 * self._limit:
                self._merge(widths)

    def trials(self, widths: Widths | None) -> Trials:
        self._close_block(widths)
        self._merge(widths)
        _, rows, *measured, statuses = (a.copy() for a in self._blocks[0])
        return Trials._make([self._flattening.points(rows), *measured, STATUSES[statuses]])

    def _close_block(self, widths: Widths | None) -> None:
        entries, self._waiting = self._waiting, []
        rows = np.reshape([entry.row for entry in entries], (len(entries), self._flattening.size))
        ids, statuses = (np.array([e[field] for e in entries], int) for field in (0, 3))
        self._blocks.append([ids, rows, *stacked([e.measured for e in entries], widths), statuses])

    def _merge(self, widths: Widths | None) -> None:
        """Join the blocks into one, in the order of the ids, and drop what is past the limit."""
        for block, (column, width) in itertools.product(self._blocks, enumerate(widths or (), 3)):
            if block[column].shape[1] != width:  # The block is from before any valid evaluation.
                block[column] = np.full((len(block[0]), width), np.nan)
        columns = [np.concatenate(parts) for parts in zip(*self._blocks, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        if len(order) > self._limit:
            values, violations = Measured(*columns[2:6]).outputs(self._equality_tol).screened()
            best, newest = np.lexsort((columns[0], values, violations))[0], order[-self._limit :]
            order = newest if best in newest else np.append(best, newest[1:])
        self._blocks = [[column[order] for column in columns]]


def stacked(each: list[Measured], widths: Widths | None) -> Measured:
    """Stack evaluations. One that is not valid may have only a value, and gets NaN for the rest."""

    def table(field: int, width: int) -> Any:
        if not width:
            return np.empty((len(each), 0))
        missing = np.full(width, np.nan)
        rows = [one[field] if len(one[field]) == width else missing for one in each]
        return np.reshape(rows, (len(each), width))

    values = np.array([one.value for one in each], np.float64)
    return Measured(values, *(table(*pair) for pair in enumerate(widths or Widths(), 1)))
