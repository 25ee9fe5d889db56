"""`Study`: a run as single trials, which are asked for and told in any order.

It is the engine of `Minimizer` and `minimize`. It hands out the rows of the run's next batch as
tickets, collects their evaluations, and tells the run when the batch is ready (`tickets.py`). What
it does depends only on the order of the calls to `ask`, `tell` and `add`. So a checkpoint can store
those calls as events, and repeat them to get back to the same state.
"""

import itertools
from collections.abc import Callable
from typing import Self

import jax
import numpy as np

from gfoi_jax.phases.global_search import turns
from gfoi_jax.phases.requests import Outlook
from gfoi_jax.phases.state import Scope
from gfoi_jax.phases.status import Status
from gfoi_jax.run import trial_log
from gfoi_jax.run.answer import result_of
from gfoi_jax.run.final_draws import FinalTickets, NoisyAnswer
from gfoi_jax.run.lockstep import Lockstep
from gfoi_jax.run.plan import Plan
from gfoi_jax.run.repeats import Repeats
from gfoi_jax.run.result import Result
from gfoi_jax.run.tickets import ADDED, NO_VALUE, Candidate, OpenBatch, Origin, Ticket
from gfoi_jax.run.trial_log import Entry, Flattening, TrialLog
from gfoi_jax.step.returned import ReturnError
from gfoi_jax.trials.archive import Evaluated
from gfoi_jax.trials.evaluation import Measured, Widths

# `ask` looks at this many spare points for one that has not been evaluated before.
_MAX_TRIES = 64
# Where points are reused, this many are evaluated again all the same, to look for noise.
_MAX_REPEATS = 3


class Listener:
    """Hears of a study's events and steps. A checkpoint is one, and this one does nothing."""

    def asked(self, ticket: Ticket | None) -> None: ...

    def told(self, ticket: Ticket) -> None: ...

    def added(self, tickets: list[Ticket]) -> None: ...

    def stepped(self, run: Lockstep) -> None:
        """The run has finished a step, and holds every evaluation that has been told."""


class Study:
    """The mutable face of a run.

    Attributes:
        run: The state between two batches.
        pending: The tickets that are out, by their ids.
        elsewhere: The rows of points that some other search is evaluating, to keep away from.
        next_id: The id of the next ticket.
        stopped_by: None, unless a callback, Ctrl-C or repeated failures have stopped the run. It
            is then the status.
    """

    def __init__(self, run: Lockstep, listener: Listener | None = None) -> None:
        plan = run.plan
        self.listener = listener or Listener()
        self.pending: dict[int, Ticket] = {}
        self.elsewhere: list[np.ndarray] = []
        self.next_id = 0
        self.stopped_by: Status | None = None
        with plan.searching():
            self.run, self.flattening = run, Flattening(plan.like.packing.like)
            self._is_discrete = plan.reuses_points
            is_sparing = plan.looks_for_noise and plan.scope == Scope.BAYESIAN
        self._repeats = Repeats() if is_sparing else None
        self._log = TrialLog(self.flattening, plan.problem.objective.equality_tol)
        # Finished tickets that `run` does not hold yet.
        self._inbox: list[Ticket] = []
        self._batch: OpenBatch | None = None
        self._final: FinalTickets | None = None
        # If points are reused, the tickets of each point that is pending or has a value.
        self._known: dict[bytes, list[Ticket]] = {}

    @classmethod
    def of(cls, plan: Plan) -> Self:
        """A study that has begun, and that no checkpoint keeps."""
        with plan.searching():
            study = cls(Lockstep.start(plan))
        study.begin()
        return study

    @property
    def plan(self) -> Plan:
        return self.run.plan

    @property
    def nfev(self) -> int:
        """The trials that have finished, with or without a value. Final draws are left out."""
        return self.run.nfev + sum(not ticket.is_added for ticket in self._inbox)

    @property
    def is_searching(self) -> bool:
        """Whether the search may ask for more points, as far as can be told now."""
        spent = self.nfev + len(self.pending)
        if self.stopped_by is not None or spent >= self.plan.budget.max_evals:
            return False
        return self._batch is not None or self.run.steps_left(spent - self.run.nfev) > 0

    @property
    def is_done(self) -> bool:
        lacks_draws = self.plan.stepper.noisy and not (self._final and self._final.answer)
        return not (self.pending or self.is_searching or lacks_draws)

    def begin(self) -> None:
        """Go to the first phase that is due. Call this once, after restoring any tickets."""
        with self.plan.searching():
            self.run = self._with_whole_survey().advanced(len(self.pending))

    def ask(self, spare: bool, repeat: bool = False) -> Ticket | None:
        """The next ticket, or None if there is none for now.

        Args:
            spare: Whether to give a spare point if the whole batch is out.
            repeat: Whether to give a spare point even if it has been asked for before.
        """
        before = self.run
        ticket = self._next_ticket(spare, repeat)
        # Batches of known points can move the run on, although no ticket comes of them.
        if ticket is not None or self.run is not before:
            self.listener.asked(ticket)
        return ticket

    def tell(self, ticket: Ticket, measured: Measured) -> None:
        """Finish a pending ticket. `NO_VALUE` marks it as failed."""
        self._check_widths(measured)
        del self.pending[ticket.id]
        ticket.measured = measured
        self.listener.told(ticket)
        if self._repeats is not None:
            self._repeats.note(ticket)
        self._log.append(_entry(ticket), self.run.widths)
        if ticket.is_final:
            return
        self._inbox.append(ticket)
        if self._batch is not None:
            self._batch.arrived(ticket)
            self._close_if_ready()
        if not self.pending and not self.is_searching:
            self.flush()

    def add(self, rows: np.ndarray, each: list[Measured]) -> None:
        """Take evaluations that were made elsewhere. They count as the first restart's."""
        for measured in each:
            self._check_widths(measured)
        origin, ids = (
            Origin(restart=0, round=self.run.round, cycle=0, phase=ADDED),
            itertools.count(self.next_id),
        )
        tickets = [
            Ticket(next(ids), row, origin, measured=m) for row, m in zip(rows, each, strict=True)
        ]
        self.listener.added(tickets)
        for ticket in tickets:
            self.restore(ticket)
        self._inbox += tickets
        if self._batch is None or self.run.heeds_pending or not (self.pending or self.is_searching):
            self.flush()

    def restore(self, ticket: Ticket) -> None:
        """Enter a new or stored ticket. If it is finished, the caller sees that `run` gets it."""
        self.next_id = max(self.next_id, ticket.id + 1)
        if self._is_discrete and not self.plan.has_found_noise and ticket.measured is not NO_VALUE:
            self._known.setdefault(ticket.row.tobytes(), []).append(ticket)
        if self._repeats is not None:
            self._repeats.note(ticket)
        if ticket.measured is None:
            self.pending[ticket.id] = ticket
        else:
            self._log.append(_entry(ticket), self.run.widths)

    def withdraw(self, ticket: Ticket | None) -> None:
        """Take back the ticket that `ask` just gave, and begin its batch afresh."""
        if ticket is not None:
            del self.pending[ticket.id]
            self._forget(ticket)
            if self._repeats is not None:
                self._repeats.forget(ticket)
        self._batch = self._final = None

    def stop(self, status: Status) -> None:
        """End the search, and give up the tickets that are out."""
        self.stopped_by, self.pending, self._batch = status, {}, None

    def flush(self) -> None:
        """Put the inbox into the archives, with no step. A better point can revive an ended run."""
        if self._inbox:
            with self.plan.searching():
                run = self._with_recorded(self.run, self._inbox).replace(nfev=self.nfev)
                run = run.with_found_noise() if self._shows_noise and run.heeds_pending else run
                self._move_to(run.advanced(len(self.pending)))

    def take_steps(self, steps: Callable[[Lockstep], Lockstep]) -> None:
        """Let a compiled objective take the run further by itself."""
        self.flush()
        self.pending, self._batch = {}, None
        if not self.is_searching:
            return
        with self.plan.searching():
            self.run = steps(self.run).advanced()
        self.listener.stepped(self.run)

    def result(
        self, status: Status | None = None, noisy_answer: NoisyAnswer | None = None
    ) -> Result:
        """The result so far, with every evaluation that has been told."""
        with self.plan.searching():
            answer = self._final.answer if self._final else noisy_answer
            run = self._with_recorded(self.run, self._inbox)
            run = run.replace(nfev=self.nfev + (self._final.num_unused if self._final else 0))
            trials = self._log.trials(run.widths) if self.plan.is_python else None
            return result_of(run, self.stopped_by if status is None else status, trials, answer)

    def _next_ticket(self, spare: bool, repeat: bool) -> Ticket | None:
        """Take the next row of the open batch. If it has none, close it and open another."""
        while True:
            batch = self._batch
            has_room = self._evals_left > 0
            if (
                batch is not None
                and has_room
                and (candidate := self._next_of_batch(batch)) is not None
            ):
                batch.serve(ticket := self._issued(candidate))
                return ticket
            if not self.is_searching:
                return self._final_ticket()
            if batch is None and self._inbox and self.run.heeds_pending:
                self.flush()
                continue
            if batch is None:
                with self.plan.searching():
                    self._batch = OpenBatch(self.run, self.flattening, self._inbox, self._outlook)
                self._final = None
                continue
            self._close_if_ready()
            if self._batch is batch:
                # With `num_steps`, no more may be out than the remaining steps would ask for.
                room = (self.plan.budget.num_steps - self.run.nit) * self.run.step_cost
                return self._spare(batch, repeat) if spare and len(self.pending) < room else None

    @property
    def _evals_left(self) -> float:
        return self.plan.budget.max_evals - self.nfev - len(self.pending)

    def _outlook(self) -> Outlook:
        rows = [ticket.row for ticket in self.pending.values()]
        table = np.reshape([*rows, *self.elsewhere], (-1, self.flattening.size))
        return Outlook(self.flattening.points(table), self._evals_left)

    def _next_of_batch(self, batch: OpenBatch) -> Candidate | None:
        """The batch's next point that needs a call. A known point gets its old ticket."""
        while (candidate := batch.next_candidate()) is not None:
            if (known := self._known.get(candidate.row.tobytes()) if self._known else None) is None:
                return candidate
            if batch.is_next_a_repeat and self._num_repeats < _MAX_REPEATS:
                return candidate
            batch.serve(known[0])
        return None

    @property
    def _num_repeats(self) -> int:
        return sum(len(tickets) - 1 for tickets in self._known.values())

    def _spare(self, batch: OpenBatch, repeat: bool) -> Ticket | None:
        with self.plan.searching():
            for _ in range(_MAX_TRIES):
                if (candidate := batch.next_spare()).row.tobytes() not in self._known:
                    return self._issued(candidate)
        return self._issued(candidate) if repeat else None

    def _final_ticket(self) -> Ticket | None:
        """The next draw that values a noisy run's answer, once the search has ended."""
        if not self.plan.stepper.noisy or (self._final is None and self.pending):
            return None
        with self.plan.searching():
            self._final = self._final or FinalTickets(self.run, self.flattening)
            if (candidate := self._final.next_candidate()) is None:
                return None
        self._final.tickets.append(ticket := self._issued(candidate))
        return ticket

    @property
    def _shows_noise(self) -> bool:
        return self._repeats is not None and self._repeats.show_noise and self.plan.looks_for_noise

    def _issued(self, candidate: Candidate) -> Ticket:
        # A phase that heeds pending trials learns from any point, so a repeat can stand in for one.
        if self._repeats is not None and self.plan.looks_for_noise and self.run.heeds_pending:
            # As many trials as are pending now may be asked for before the repeat is told.
            room = self._evals_left - len(self.pending)
            row = self._repeats.wanted(room, self.plan.budget.max_evals)
            candidate = candidate if row is None else candidate._replace(row=row)
        self.restore(ticket := Ticket(self.next_id, *candidate))
        if self._batch is not None:
            self._batch.note_in_flight(len(self.pending))
        return ticket

    def _close_if_ready(self) -> None:
        """Tell the run its batch, with every other evaluation that has come in, if it is time."""
        if (batch := self._batch) is None or not batch.is_ready(len(self.pending)):
            return
        with self.plan.searching():
            answers, used = {}, set[int]()
            for restart in batch.requests:
                request, tickets = batch.answer(restart)
                answers[restart] = request, self._evaluated(tickets)
                used.update(ticket.id for ticket in tickets)
            run = self._with_recorded(self.run, [t for t in self._inbox if t.id not in used])
            run = run.told(answers, self.nfev - run.nfev, self._shows_noise)
            run = run.advanced(len(self.pending))
        self._move_to(run)
        if not run.is_within_step:
            self.listener.stepped(run)

    def _move_to(self, run: Lockstep) -> None:
        """Go on from a run that holds all of the inbox."""
        # A failure may have been an accident, so later batches may try that point again.
        for ticket in self._inbox if self._known else ():
            if ticket.measured is NO_VALUE:
                self._forget(ticket)
        self.run, self._inbox, self._batch = run, [], None
        if run.plan.has_found_noise:
            self._known.clear()

    def _forget(self, ticket: Ticket) -> None:
        key = ticket.row.tobytes()
        if others := [other for other in self._known.pop(key, []) if other is not ticket]:
            self._known[key] = others

    def _with_whole_survey(self) -> Lockstep:
        """A checkpoint from a call that kept no survey still has the trials to make one from."""
        if self.run.searches.like.survey is None:
            return self.run
        search = self.run.searches[0]
        if search.survey is None or search.survey.size or not self.next_id:
            return self.run
        trials = self._log.trials(self.run.widths)
        outputs = Measured(*trials[1:5]).outputs(self.plan.problem.objective.equality_tol)
        search = turns.with_surveyed(self.run.strategy.setup, search, trials.x, outputs)
        return self.run.replace(searches=self.run.searches.with_rows({0: search}))

    def _with_recorded(self, run: Lockstep, tickets: list[Ticket]) -> Lockstep:
        def source(ticket: Ticket) -> tuple[int, int]:
            return ticket.origin.restart, ticket.origin.round

        for (restart, round), group in itertools.groupby(sorted(tickets, key=source), source):
            # The archive puts the first rows in front, and they should be the newest.
            run = run.recorded(restart, round, self._evaluated([*group][::-1]))
        return run

    def _evaluated(self, tickets: list[Ticket]) -> Evaluated:
        x = self.flattening.points(np.array([ticket.row for ticket in tickets]))
        measured = trial_log.stacked([t.measured or NO_VALUE for t in tickets], self.run.widths)
        outputs = measured.outputs(self.plan.problem.objective.equality_tol)
        if not self.plan.is_python:
            outputs = jax.tree.map(lambda a: a.astype(self.plan.like.best_value.dtype), outputs)
        return Evaluated.of(x, outputs, self.plan.like.packing)

    def _check_widths(self, measured: Measured) -> None:
        """The first valid evaluation shows how many outputs there are. The rest must agree."""
        if not measured.value < np.inf or (widths := measured.widths) == self.run.widths:
            return
        if self.run.widths is not None:
            raise ReturnError(
                f"There are {widths} here, but there were {self.run.widths} before. Every valid "
                "evaluation must have the same number, earlier trials too."
            )
        self.expect(widths)

    def expect(self, widths: Widths) -> None:
        """Make room for outputs of these widths."""
        with self.plan.searching():
            self.run = self.run.with_widths(widths)
            if self._batch is not None and any(widths):
                # The points stay the same, but a request holds the state, which has a new shape.
                self._batch.requests = self.run.ask()


def _entry(ticket: Ticket) -> Entry:
    assert ticket.measured is not None
    status = trial_log.OK if ticket.measured.value < np.inf else trial_log.INVALID
    status = trial_log.FAILED if ticket.measured is NO_VALUE else status
    return Entry(
        ticket.id, ticket.row, ticket.measured, trial_log.ADDED if ticket.is_added else status
    )
