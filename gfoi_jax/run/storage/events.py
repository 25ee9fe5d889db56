"""A study's calls of `ask`, `tell` and `add` as records, and how to repeat them.

A snapshot says how many events it covers. Those only fill the study's log and its pending trials.
Later events are repeated as calls, which brings the study to exactly the state that it had. If a
repeated `ask` gives another point, as it may after an upgrade or a change of options, the stored
point counts all the same: it comes back as a trial that no phase is waiting for. Only a noisy
run's final draws are dropped, if the search goes on after them.
"""

from collections.abc import Iterable

import numpy as np

from gfoi_jax.run.storage.records import Arrays, Header, encoded
from gfoi_jax.run.study.study import Study
from gfoi_jax.run.study.tickets import ADDED, Origin, Ticket
from gfoi_jax.trials.evaluation import NO_VALUE, Evaluations

# Another machine may round a point differently, by about this share.
_ROUNDING = 1e-9


def asked(ticket: Ticket | None) -> bytes:
    if ticket is None:
        return encoded({"kind": "skip"}, {})
    key = None if ticket.key is None else ticket.key.tolist()
    header = {"kind": "ask", "id": ticket.id, "origin": ticket.origin, "key": key}
    return encoded(header | {"injected": ticket.is_injected}, {"x": ticket.row})


def told(ticket: Ticket) -> bytes:
    header = {"kind": "tell", "id": ticket.id, "evaluation": _plain(ticket.evaluation)}
    return encoded(header, _residuals([ticket]))


def added(tickets: list[Ticket]) -> bytes:
    header = {"kind": "add", "id": tickets[0].id}
    evaluations = [_plain(ticket.evaluation) for ticket in tickets]
    arrays = {"x": np.array([t.row for t in tickets])} | _residuals(tickets)
    return encoded(header | {"evaluations": evaluations}, arrays)


class Replay:
    """Brings a study that was made from a snapshot up to date."""

    def __init__(self, study: Study) -> None:
        self._study = study
        # Whether every repeated `ask` has so far given the stored ticket.
        self.is_faithful = True
        # The ids of final draws, which value a noisy run's answer, that no longer count because
        # the search went on after them. Their `tell` events are skipped.
        self._void: set[int] = set()

    def covered(self, events: Iterable[tuple[Header, Arrays]]) -> None:
        """The events that the snapshot covers."""
        tickets: dict[int, Ticket] = {}
        for header, arrays in events:
            if header["kind"] == "tell":
                tickets[header["id"]].evaluation = _evaluation(
                    header["evaluation"], arrays, header["id"]
                )
            elif header["kind"] != "skip":
                tickets |= {ticket.id: ticket for ticket in self._tickets(header, arrays)}
        for ticket in tickets.values():
            self._restore(ticket)
        self._study.begin()

    def later(self, header: Header, arrays: Arrays) -> None:
        """One event after the snapshot."""
        study = self._study
        if header["kind"] == "skip":  # An `ask` that took steps, but gave no ticket.
            if self.is_faithful and (ticket := study.ask(spare=False)) is not None:
                study.withdraw(ticket)
            return
        if header["kind"] == "tell":
            if header["id"] not in self._void:
                study.tell(
                    study.pending[header["id"]],
                    _evaluation(header["evaluation"], arrays, header["id"]),
                )
            return
        tickets = self._tickets(header, arrays)
        study.next_id = header["id"]  # A repeated call must give the stored id.
        if header["kind"] == "add":
            study.add(arrays["x"], [ticket.evaluation or NO_VALUE for ticket in tickets])
        elif not self._is_asked_again(stored := tickets[0]):
            self._restore(stored)
        study.next_id = max(study.next_id, tickets[-1].id + 1)

    def _restore(self, ticket: Ticket) -> None:
        """Bring back a ticket that no phase is waiting for."""
        if ticket.is_final:
            self._void.add(ticket.id)
        else:
            self._study.restore(ticket)

    def _is_asked_again(self, stored: Ticket) -> bool:
        """Repeat an `ask`, and say whether it gave the stored ticket."""
        study = self._study
        if not self.is_faithful or (stored.is_final and study.is_searching):
            return False
        ticket = study.ask(spare=True, repeat=True)
        is_near = ticket and np.allclose(ticket.row, stored.row, _ROUNDING, 0, equal_nan=True)
        if ticket is not None and is_near and ticket.origin == stored.origin:
            ticket.row = stored.row
            return True
        study.withdraw(ticket)
        self.is_faithful = False
        return False

    def _tickets(self, header: Header, arrays: Arrays) -> list[Ticket]:
        """The tickets of an `ask` or an `add`."""
        if header["kind"] == "ask":
            key = None if header["key"] is None else np.array(header["key"], np.uint32)
            return [
                Ticket(
                    header["id"], arrays["x"], Origin(*header["origin"]), key, header["injected"]
                )
            ]
        pairs = enumerate(zip(arrays["x"], header["evaluations"], strict=True), header["id"])
        return [
            Ticket(id, x, Origin(0, 0, 0, ADDED), evaluation=_evaluation(m, arrays, id))
            for id, (x, m) in pairs
        ]


def _plain(evaluation: Evaluations | None) -> list[object] | None:
    if evaluation is None or evaluation is NO_VALUE:
        return None
    sides = evaluation.constraints, evaluation.equalities
    return [float(evaluation.values), *([] if side is None else side.tolist() for side in sides)]


def _residuals(tickets: list[Ticket]) -> Arrays:
    """Residuals can be many, so they are stored as arrays, and not in the JSON."""
    each = ((t.id, t.evaluation.residuals) for t in tickets if t.evaluation is not None)
    return {
        f"residuals/{id}": np.asarray(residuals) for id, residuals in each if residuals is not None
    }


def _evaluation(plain: list[object] | None, arrays: Arrays, id: int) -> Evaluations:
    if plain is None:
        return NO_VALUE
    value, *others = (np.array(part, float) for part in (*plain, arrays.get(f"residuals/{id}", ())))
    below, equal, residuals = (part if len(part) else None for part in others)
    return Evaluations(value, below, equal, residuals)
