"""`KnownPoints`: a study's tickets by their points. It saves calls, and is what finds noise.

Phases repeat a point now and then. Any two evaluations of one point are compared here, whichever
phases asked for them and however late they are told. A small budget may end before any phase has
made a repeat, so `overdue_repeat` gives one.
"""

import numpy as np

from gfoi_jax.run.study.tickets import Ticket
from gfoi_jax.trials.evaluation import disagree

# A repeat is overdue when this share of the budget is left, which has room for the final draws.
_SHARE_LEFT = 1 / 3
# A phase repeats the best point or a recent one, so older points are let go once the tickets hold
# this many numbers. A ticket's own objects take about as much memory as the second number does.
_MAX_NUMBERS = 2**21
_NUMBERS_PER_TICKET = 128


class KnownPoints:
    """The newest points and that of the least value, or all if it `is_whole`.

    Attributes:
        shows_noise: Whether two evaluations of one point have differed.
        num_repeats: The tickets that have asked for a known point.
    """

    def __init__(self, is_whole: bool) -> None:
        self.shows_noise = False
        self.num_repeats = 0
        self._room = np.inf if is_whole else _MAX_NUMBERS
        # By the bytes of a point, its tickets that are pending or have not failed.
        self._tickets: dict[bytes, list[Ticket]] = {}

    def first_at(self, row: np.ndarray) -> Ticket | None:
        return next(iter(self._tickets.get(row.tobytes(), ())), None)

    def add(self, ticket: Ticket) -> None:
        same = self._tickets.setdefault(ticket.row.tobytes(), [])
        self.num_repeats += bool(same)
        same.append(ticket)

    def told(self, ticket: Ticket) -> None:
        """Hold a ticket that has just been told against the others of its point."""
        assert ticket.evaluation is not None
        if len(same := self._tickets.get(ticket.row.tobytes(), [])) > 1:
            # An added value may have been rounded.
            told = [t.evaluation for t in (*same[:2], ticket) if t.is_valid and not t.is_added]
            rows = [own._replace(residuals=None).table() for own in told if own is not None]
            self.shows_noise |= len(rows) > 1 and disagree(np.array(rows))
        self._room -= _NUMBERS_PER_TICKET + len(ticket.row) + sum(ticket.evaluation.sizes)
        if self._room < 0:
            self._drop_older_half()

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
            if len(alive) > 1:  # Some point has been repeated, so none is overdue.
                return None
            valid += [(t.evaluation.values, t.id, t.row) for t in alive if t.evaluation]
        return min(valid)[2] if valid else None

    def _drop_older_half(self) -> None:
        def value(name: bytes) -> float:
            first = self._tickets[name][0]
            return float(first.evaluation.values) if first.evaluation and first.is_valid else np.inf

        names = list(self._tickets)
        kept = min(names, key=value, default=b""), *names[len(names) // 2 :]
        self._tickets = {name: self._tickets[name] for name in kept if name}
        self._room = _MAX_NUMBERS // 2
