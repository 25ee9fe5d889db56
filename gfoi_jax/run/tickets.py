"""The bookkeeping of single trials: a `Ticket` for each, and the `OpenBatch` that waits for them.

A strategy asks for whole batches, but trials come back one at a time, late, or never. A batch
therefore does not wait for its slowest trial. If its phase takes substitutes, as the evolution
does, it closes once enough values have come in, whichever batch drew them. *Enough* is the size of
the batch, or the number of trials in flight if that is more, so no value is much more than one step
old. Any other phase waits for its own rows, but gives up on them in the end.

If every row is told before anything else is asked, the strategy gets just the batch it asked for.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from gfoi_jax.phases.requests import Outlook, Request
from gfoi_jax.run.lockstep import Lockstep
from gfoi_jax.run.trial_log import Flattening
from gfoi_jax.sampling import keys
from gfoi_jax.trials.evaluation import Measured

NO_VALUE = Measured.plain(np.nan)
# In place of a phase's name: for evaluations made elsewhere, and for a noisy run's final draws.
ADDED, FINAL = "added", "final draws"
# A batch gives up on its missing rows when this many times enough other values have come in.
_PATIENCE = 8


class Origin(NamedTuple):
    """Which restart asked for a point, and when. `cycle` and `phase` tell local runs apart."""

    restart: int
    round: int
    cycle: int
    phase: str


@dataclasses.dataclass(slots=True, eq=False)
class Ticket:
    """A point that has been handed out.

    Attributes:
        row: The point, flattened.
        key: The words of its noise key, or None if the objective takes none.
        is_injected: Whether the surrogate chose it.
        measured: Its evaluation, or None while it is pending. A failed trial has `NO_VALUE`.
    """

    id: int
    row: np.ndarray
    origin: Origin
    key: np.ndarray | None = None
    is_injected: bool = False
    measured: Measured | None = None

    @property
    def is_added(self) -> bool:
        return self.origin.phase == ADDED

    @property
    def is_final(self) -> bool:
        return self.origin.phase == FINAL


class Candidate(NamedTuple):
    """A point that a batch would like evaluated: a ticket's fields, before it has an id."""

    row: np.ndarray
    origin: Origin
    key: np.ndarray | None
    is_injected: bool


class OpenBatch:
    """The next batch of all restarts, from when it is asked for until it is told.

    Attributes:
        requests: Each restart's request.
        candidates: The rows of all the requests, one restart after another.
        slots: The ticket that serves each candidate, for those that have been reached. A point
            that was asked for before is served by its old ticket.
        usable: For each restart, the finished tickets that its step could learn from.
    """

    def __init__(
        self,
        run: Lockstep,
        flattening: Flattening,
        finished: Iterable[Ticket],
        outlook: Callable[[], Outlook],
    ) -> None:
        self._run, self._flattening, self.requests = run, flattening, run.ask()
        self._outlook, self._heeds_pending = outlook, run.heeds_pending
        if self._heeds_pending:
            self.requests = {n: request.given(outlook()) for n, request in self.requests.items()}
        self._origins = {n: Origin(n, run.round, run.cycle, run.phase) for n in self.requests}
        self.candidates = [
            candidate
            for n, request in self.requests.items()
            for candidate in self._candidates(n, request.points(), request.is_injected)
        ]
        self._repeats = set[int]()
        if run.plan.looks_for_noise and run.plan.reuses_points:
            self._repeats.update(np.flatnonzero([r.is_repeat for r in self.requests.values()]))
        self.slots: list[Ticket] = []
        self.usable: dict[int, list[Ticket]] = {n: [] for n in self.requests}
        self._takes_substitutes = all(r.takes_substitutes for r in self.requests.values())
        self._awaited: set[Ticket] = set()
        self._spares: list[Candidate] = []
        self._num_spare_batches = self._num_arrived = self._most_in_flight = 0
        for ticket in finished:
            self.arrived(ticket)

    def next_candidate(self) -> Candidate | None:
        """The first row that has no ticket yet, or None if all have one."""
        return self.candidates[len(self.slots)] if len(self.slots) < len(self.candidates) else None

    @property
    def is_next_a_repeat(self) -> bool:
        """Whether `next_candidate` repeats a point on purpose, to look for noise."""
        return len(self.slots) in self._repeats

    def serve(self, ticket: Ticket) -> None:
        """Let this ticket stand for `next_candidate`."""
        restart = self.candidates[len(self.slots)].origin.restart
        self.slots.append(ticket)
        if ticket.measured is None:
            self._awaited.add(ticket)
        else:
            self.usable[restart].append(dataclasses.replace(ticket, is_injected=False))

    def next_spare(self) -> Candidate:
        """One more point that is worth evaluating. The restarts take turns to give them."""
        if not self._spares:
            self._num_spare_batches += 1
            each = []
            for n, request in self.requests.items():
                key = keys.fold_in(self._run.randomness(n).key, self._num_spare_batches)
                if self._heeds_pending:
                    x = request.given(self._outlook()).points()
                else:
                    x = request.spares(key)
                each.append(self._candidates(n, x, np.zeros(request.size, bool)))
            self._spares = [spare for turn in zip(*each, strict=True) for spare in turn][::-1]
        return self._spares.pop()

    def note_in_flight(self, count: int) -> None:
        self._most_in_flight = max(self._most_in_flight, count)

    def arrived(self, ticket: Ticket) -> None:
        """Take note of a ticket that has finished, whichever batch drew it."""
        self._awaited.discard(ticket)
        self._num_arrived += 1
        if ticket.origin == self._origins.get(ticket.origin.restart):
            self.usable[ticket.origin.restart].append(ticket)

    def is_ready(self, num_in_flight: int) -> bool:
        if len(self.slots) < len(self.candidates):
            return False
        waits_for_spares = self._takes_substitutes and self._num_spare_batches and num_in_flight
        if not (self._awaited or waits_for_spares):
            return True
        enough = max(len(self.candidates), self._most_in_flight)
        enough = len(self.candidates) if self._heeds_pending and self._takes_substitutes else enough
        fewest = len(self.usable) * min(map(len, self.usable.values()))
        return (
            self._takes_substitutes and fewest >= enough
        ) or self._num_arrived >= _PATIENCE * enough

    def answer(self, restart: int) -> tuple[Request, list[Ticket]]:
        """What to tell a restart: the request, and the ticket for each of its points.

        A ticket that is still pending stands for a row that was given up.
        """
        request, usable = self.requests[restart], self.usable[restart]
        first = list(self.requests).index(restart) * request.size
        own = self.slots[first : first + request.size]
        is_as_asked = {ticket.id for ticket in usable} <= {ticket.id for ticket in own}
        is_as_asked &= all(ticket.measured is not None for ticket in own)
        has_enough = self._takes_substitutes and len(usable) >= min(2, request.size)
        tickets = usable if has_enough and not is_as_asked else own
        if tickets is usable:
            x = self._flattening.points(np.array([ticket.row for ticket in tickets]))
            request = request.substituted(x, np.array([ticket.is_injected for ticket in tickets]))
        return request, tickets

    def _candidates(self, restart: int, x: Any, is_injected: Any) -> list[Candidate]:
        key, origin = None, self._origins[restart]
        if self._run.plan.stepper.shares_keys:
            key = np.asarray(keys.to_data(self.requests[restart].noise_key))
        flags = np.asarray(is_injected).tolist()
        rows = zip(self._flattening.rows(x), flags, strict=True)
        return [Candidate(row, origin, key, flag) for row, flag in rows]
