"""`Repeats`: look for undeclared noise on a small budget, which can spare only one repeat.

The local phases repeat points themselves, but a small budget may end before any of them has begun.
So the study compares any two evaluations of one point, whichever phases asked for them and however
late they are told. If there has been no repeat when a third of the budget is left, it makes one.
"""

import numpy as np

from gfoi_jax.run.tickets import Ticket
from gfoi_jax.trials.archive import disagree

# This share of the budget leaves room for the final draws.
_SHARE_LEFT = 1 / 3


class Repeats:
    """The study's own tickets, by point. Added values are left out, since they may be rounded.

    Attributes:
        show_noise: Whether two evaluations of one point have differed.
    """

    def __init__(self) -> None:
        self.show_noise = False
        self._tickets: dict[bytes, list[Ticket]] = {}

    def note(self, ticket: Ticket) -> None:
        """Call this when a ticket is handed out, and again when it is told."""
        if ticket.is_added:
            return
        same = self._tickets.setdefault(ticket.row.tobytes(), [])
        if ticket not in same:
            same.append(ticket)
        told = [own.measured for own in same if own.measured and own.measured.value < np.inf]
        if len(told) > 1:
            self.show_noise |= disagree(np.array([np.hstack(own[:3]) for own in told]))

    def forget(self, ticket: Ticket) -> None:
        for same in self._tickets.values():
            if ticket in same:
                same.remove(ticket)

    def wanted(self, evals_left: float, max_evals: float) -> np.ndarray | None:
        """The row of the point with the least value, if it is time to repeat that."""
        if evals_left > _SHARE_LEFT * max_evals:
            return None
        valid = []
        for same in self._tickets.values():
            alive = [own for own in same if own.measured is None or own.measured.value < np.inf]
            if len(alive) > 1:
                return None
            valid += [(own.measured.value, own.id, own.row) for own in alive if own.measured]
        return min(valid)[2] if valid else None
