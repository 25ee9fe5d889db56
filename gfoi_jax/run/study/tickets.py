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

from gfoi_jax.phases.base import PendingTrials
from gfoi_jax.run.restarts.run import Run
from gfoi_jax.sampling import keys
from gfoi_jax.space.flattening import Flattening
from gfoi_jax.strategy.batches import Batch
from gfoi_jax.trials.evaluation import Evaluations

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
        evaluation: Its evaluation, or None while it is pending. A failed trial has `NO_VALUE`.
    """

    id: int
    row: np.ndarray
    origin: Origin
    key: np.ndarray | None = None
    is_injected: bool = False
    evaluation: Evaluations | None = None

    @property
    def is_valid(self) -> bool:
        return self.evaluation is not None and bool(self.evaluation.values < np.inf)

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
        batches: Each restart's batch.
        candidates: The rows of all the batches, one restart after another.
        slots: The ticket that serves each candidate, for those that have been reached. A point
            that was asked for before is served by its old ticket.
        usable: For each restart, the finished tickets that its step could learn from.
    """

    def __init__(
        self,
        run: Run,
        flattening: Flattening,
        finished: Iterable[Ticket],
        pending: Callable[[], PendingTrials],
    ) -> None:
        self._run = run
        self._flattening = flattening
        self._pending = pending if run.is_sequential else lambda: None
        self.batches = run.ask(self._pending())
        self._origins = {n: Origin(n, run.round, run.cycle, run.phase) for n in self.batches}
        self.candidates = [
            candidate
            for n, batch in self.batches.items()
            for candidate in self._candidates(n, batch.points(), batch.is_injected)
        ]
        self._repeats = set[int]()
        if run.options.looks_for_noise and run.options.reuses_points:
            self._repeats.update(np.flatnonzero([r.is_repeat for r in self.batches.values()]))
        self.slots: list[Ticket] = []
        self.usable: dict[int, list[Ticket]] = {n: [] for n in self.batches}
        self._takes_substitutes = all(r.takes_substitutes for r in self.batches.values())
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
        if ticket.evaluation is None:
            self._awaited.add(ticket)
        else:
            self.usable[restart].append(dataclasses.replace(ticket, is_injected=False))

    def next_spare(self) -> Candidate:
        """One more point that is worth evaluating. The restarts take turns to give them."""
        if not self._spares:
            self._num_spare_batches += 1
            each = []
            for n, batch in self.batches.items():
                context = self._run.context(n)
                key = keys.fold_in(context.key, self._num_spare_batches)
                x = batch.spares(context._replace(key=key, pending=self._pending()))
                each.append(self._candidates(n, x, np.zeros(batch.size, bool)))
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
        if self._run.is_sequential and self._takes_substitutes:
            enough = len(self.candidates)  # Such a phase is to hear of each value at once.
        fewest = len(self.usable) * min(map(len, self.usable.values()))
        return (
            self._takes_substitutes and fewest >= enough
        ) or self._num_arrived >= _PATIENCE * enough

    def answer(self, restart: int) -> tuple[Batch, list[Ticket]]:
        """What to tell a restart: the batch, and the ticket for each of its points.

        A ticket that is still pending stands for a row that was given up.
        """
        batch, usable = self.batches[restart], self.usable[restart]
        first = list(self.batches).index(restart) * batch.size
        own = self.slots[first : first + batch.size]
        is_as_asked = {ticket.id for ticket in usable} <= {ticket.id for ticket in own}
        is_as_asked &= all(ticket.evaluation is not None for ticket in own)
        has_enough = self._takes_substitutes and len(usable) >= min(2, batch.size)
        tickets = usable if has_enough and not is_as_asked else own
        if tickets is usable:
            x = self._flattening.points(np.array([ticket.row for ticket in tickets]))
            batch = batch.substituted(x, np.array([ticket.is_injected for ticket in tickets]))
        return batch, tickets

    def _candidates(self, restart: int, x: Any, is_injected: Any) -> list[Candidate]:
        key, origin = None, self._origins[restart]
        if self._run.options.stepper.shares_keys:
            key = np.asarray(keys.to_data(self.batches[restart].noise_key))
        flags = np.asarray(is_injected).tolist()
        rows = zip(self._flattening.rows(x), flags, strict=True)
        return [Candidate(row, origin, key, flag) for row, flag in rows]
