"""`KnownPoints`: a study's tickets by their points. It saves calls, and is what finds noise.

Phases repeat a point now and then. Any two evaluations of one point are compared here, whichever
phases asked for them and however late they are told. A small budget may end before any phase has
made a repeat, so `overdue_repeat` gives one.
"""

import numpy as np

from gfoi_jax.run.study import trial_log
from gfoi_jax.run.study.tickets import Ticket
from gfoi_jax.trials.evaluation import disagree

# A repeat is overdue when this share of the budget is left, which has room for the final draws.
_SHARE_LEFT = 1 / 3


class KnownPoints:
    """The newest points, as many as the log of trials holds, or all if it `is_whole`.

    Attributes:
        shows_noise: Whether two evaluations of one point have differed.
        num_repeats: The tickets that have asked for a known point.
    """

    def __init__(self, size: int, is_whole: bool) -> None:
        self.shows_noise = False
        self.num_repeats = 0
        self._limit = np.inf if is_whole else trial_log.capacity(size)
        # By the bytes of a point, its tickets that are pending or have not failed.
        self._tickets: dict[bytes, list[Ticket]] = {}

    def first_at(self, row: np.ndarray) -> Ticket | None:
        return next(iter(self._tickets.get(row.tobytes(), ())), None)

    def add(self, ticket: Ticket) -> None:
        if len(self._tickets) >= 2 * self._limit:
            self._tickets = dict([*self._tickets.items()][int(self._limit) :])
        same = self._tickets.setdefault(ticket.row.tobytes(), [])
        self.num_repeats += bool(same)
        same.append(ticket)

    def compare(self, ticket: Ticket) -> None:
        """Hold a ticket that has just been told against the others of its point."""
        same = self._tickets.get(ticket.row.tobytes(), [])
        if len(same) < 2:
            return
        # An added value may have been rounded.
        told = [own.evaluation for own in (*same[:2], ticket) if own.is_valid and not own.is_added]
        if told:
            self.shows_noise |= disagree(
                np.array([own._replace(residuals=None).table() for own in told if own])
            )

    def forget(self, ticket: Ticket) -> None:
        if ticket in (same := self._tickets.get(name := ticket.row.tobytes(), [])):
            same.remove(ticket)
            self.num_repeats -= bool(same)
            if not same:
                del self._tickets[name]

    def overdue_repeat(self, evals_left: float, max_evals: float) -> np.ndarray | None:
        """The row of the point with the least value, if it is time to repeat that."""
        if evals_left > _SHARE_LEFT * max_evals:
            return None
        valid = []
        for same in self._tickets.values():
            alive = [t for t in same if not t.is_added and (t.evaluation is None or t.is_valid)]
            if len(alive) > 1:
                return None
            valid += [(t.evaluation.values, t.id, t.row) for t in alive if t.evaluation]
        return min(valid)[2] if valid else None
