"""The log of a Python objective's evaluations, which the result shows as `result.trials`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gfoi_jax.core.arrays import row_of
from gfoi_jax.run.result import Trials
from gfoi_jax.run.study.tickets import Ticket
from gfoi_jax.space.flattening import Flattening
from gfoi_jax.trials.evaluation import NO_VALUE, Evaluations, OutputSizes, ranking

# The log keeps this many of the newest evaluations, or fewer if they would hold more numbers.
MAX_TRIALS = 100_000
MAX_NUMBERS = 2**24
# Evaluations wait in a list until there are this many, or until someone looks.
_MAX_WAITING = 1_024


class _Tickets(NamedTuple):
    """Several tickets, with a row of each array for each. `table` is `Evaluations.table`."""

    ids: np.ndarray
    rows: np.ndarray
    table: np.ndarray
    statuses: np.ndarray


class TrialLog:
    """The newest evaluations, and the best one however old it is.

    The `sizes` that its methods take are None until a valid evaluation has shown them.
    """

    def __init__(self, flattening: Flattening, equality_tol: float) -> None:
        self._flattening = flattening
        self._equality_tol = equality_tol
        self._waiting: list[Ticket] = []
        self._blocks: list[_Tickets] = []

    def append(self, ticket: Ticket, sizes: OutputSizes | None) -> None:
        self._waiting.append(ticket)
        if len(self._waiting) >= min(_MAX_WAITING, limit := self._limit(sizes)):
            self._blocks.append(self._block_of(self._waiting, sizes))
            self._waiting = []
            if sum(len(block.ids) for block in self._blocks) > 2 * limit:
                self._blocks = [self._merged(self._blocks, sizes)]

    def so_far(self, sizes: OutputSizes | None) -> Callable[[], Trials]:
        """A function that gives the trials as they are now, whenever it is called."""
        blocks, waiting = list(self._blocks), list(self._waiting)

        def trials() -> Trials:
            block = self._merged([*blocks, self._block_of(waiting, sizes)], sizes)
            ends = np.cumsum([1, *(sizes or OutputSizes())[:2]])
            values, *others = np.split(block.table, ends, axis=1)
            return Trials(
                self._flattening.points(block.rows), values[:, 0], *others, block.statuses
            )  # type: ignore[call-arg]

        return trials

    def _limit(self, sizes: OutputSizes | None) -> int:
        row_size = self._flattening.size + (sizes.residuals if sizes else 0)
        return min(max(MAX_NUMBERS // row_size, 2), MAX_TRIALS)

    def _block_of(self, tickets: list[Ticket], sizes: OutputSizes | None) -> _Tickets:
        each = [ticket.evaluation or NO_VALUE for ticket in tickets]
        return _Tickets(
            np.array([ticket.id for ticket in tickets], int),
            np.reshape([ticket.row for ticket in tickets], (len(tickets), self._flattening.size)),
            np.asarray(Evaluations.stacked(each, sizes, self._equality_tol).table()),
            np.array([*map(_status, tickets)], "U7"),
        )

    def _merged(self, blocks: list[_Tickets], sizes: OutputSizes | None) -> _Tickets:
        """One block, in the order of the ids, without what is past the limit."""
        sizes, limit = sizes or OutputSizes(), self._limit(sizes)

        def widened(block: _Tickets) -> _Tickets:
            """A block from before any valid evaluation has only values."""
            missing = np.full((len(block.ids), 1 + sum(sizes) - block.table.shape[1]), np.nan)
            return block._replace(table=np.hstack([block.table, missing]))

        whole = _Tickets(*map(np.concatenate, zip(*map(widened, blocks), strict=True)))
        order = np.argsort(whole.ids, kind="stable")
        if len(order) > limit:
            evaluations = Evaluations.from_table(whole.table[order], sizes, self._equality_tol)
            best, newest = (
                order[ranking(*map(np.asarray, evaluations.screened()))[0]],
                order[-limit:],
            )
            order = newest if best in newest else np.append(best, newest[1:])
        return row_of(whole, order)


def _status(ticket: Ticket) -> str:
    if ticket.is_added:
        return "added"
    return "failed" if ticket.evaluation is NO_VALUE else "ok" if ticket.is_valid else "invalid"
