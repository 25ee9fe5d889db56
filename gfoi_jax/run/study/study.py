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

from gfoi_jax.phases.base import PendingTrials
from gfoi_jax.phases.global_search import surveying
from gfoi_jax.phases.status import Status
from gfoi_jax.run.options.options import Options
from gfoi_jax.run.restarts.run import Run
from gfoi_jax.run.result import Result
from gfoi_jax.run.study.final_draws import FinalTickets, NoisyAnswer
from gfoi_jax.run.study.known_points import KnownPoints
from gfoi_jax.run.study.report import Report
from gfoi_jax.run.study.tickets import ADDED, Candidate, OpenBatch, Origin, Ticket
from gfoi_jax.run.study.trial_log import TrialLog
from gfoi_jax.space.flattening import Flattening
from gfoi_jax.step.returned import ReturnError
from gfoi_jax.trials.evaluation import NO_VALUE, Evaluations, OutputSizes

# `ask` looks at this many spare points for one that has not been evaluated before.
_MAX_TRIES = 64
# Where points are reused, this many are evaluated again all the same, to look for noise.
_MAX_REPEATS = 3


class Listener:
    """Hears of a study's events and steps. A checkpoint is one, and this one does nothing."""

    def asked(self, ticket: Ticket | None) -> None: ...

    def told(self, ticket: Ticket) -> None: ...

    def added(self, tickets: list[Ticket]) -> None: ...

    def stepped(self, run: Run) -> None:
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

    def __init__(self, run: Run, listener: Listener | None = None) -> None:
        options = run.options
        self.listener = listener or Listener()
        self.pending: dict[int, Ticket] = {}
        self.elsewhere: list[np.ndarray] = []
        self.next_id = 0
        self.stopped_by: Status | None = None
        with options.searching():
            self.run = run
            self.flattening = Flattening(options.like.packing.like)
            self._known = KnownPoints(is_whole=options.reuses_points)
            # Noise that is found later ends the reuse: see `_reuses_points`.
            self._is_discrete = options.reuses_points
        self._equality_tol = options.problem.objective.equality_tol
        self._log = TrialLog(self.flattening, self._equality_tol)
        # Finished tickets that `run` does not hold yet.
        self._inbox: list[Ticket] = []
        # Those of them that were not added from elsewhere, and so count in `nfev`.
        self._num_calls_in_inbox = 0
        self._batch: OpenBatch | None = None
        self._final: FinalTickets | None = None

    @classmethod
    def of(cls, options: Options) -> Self:
        """A study that has begun, and that no checkpoint keeps."""
        with options.searching():
            study = cls(Run.start(options))
        study.begin()
        return study

    @property
    def options(self) -> Options:
        return self.run.options

    @property
    def nfev(self) -> int:
        """The trials that have finished, with or without a value. Final draws are left out."""
        return self.run.nfev + self._num_calls_in_inbox

    @property
    def is_searching(self) -> bool:
        """Whether the search may ask for more points, as far as can be told now."""
        spent = self.nfev + len(self.pending)
        if self.stopped_by is not None or spent >= self.options.budget.max_evals:
            return False
        return self._batch is not None or self.run.steps_left(spent - self.run.nfev) > 0

    @property
    def is_done(self) -> bool:
        lacks_draws = self.options.stepper.noisy and not (self._final and self._final.answer)
        return not (self.pending or self.is_searching or lacks_draws)

    def begin(self) -> None:
        """Go to the first phase. Call this once, after restoring any tickets."""
        with self.options.searching():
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

    def tell(self, ticket: Ticket, evaluation: Evaluations) -> None:
        """Finish a pending ticket. `NO_VALUE` marks it as failed."""
        self._check_sizes(evaluation)
        del self.pending[ticket.id]
        ticket.evaluation = evaluation
        self.listener.told(ticket)
        self._known.told(ticket)
        self._log.append(ticket, self.run.output_sizes)
        if ticket.is_final:
            return
        self._inbox.append(ticket)
        self._num_calls_in_inbox += 1
        if self._batch is not None:
            self._batch.arrived(ticket)
            self._close_if_ready()
        if not self.pending and not self.is_searching:
            self.flush()

    def add(self, rows: np.ndarray, each: list[Evaluations]) -> None:
        """Take evaluations that were made elsewhere. They count as the first restart's."""
        for evaluation in each:
            self._check_sizes(evaluation)
        origin = Origin(restart=0, round=self.run.round, cycle=0, phase=ADDED)
        ids = itertools.count(self.next_id)
        tickets = [
            Ticket(next(ids), row, origin, evaluation=m) for row, m in zip(rows, each, strict=True)
        ]
        self.listener.added(tickets)
        for ticket in tickets:
            self.restore(ticket)
        self._inbox += tickets
        if self._batch is None or self.run.is_sequential or not (self.pending or self.is_searching):
            self.flush()

    def restore(self, ticket: Ticket) -> None:
        """Enter a new or stored ticket. If it is finished, the caller sees that `run` gets it."""
        self.next_id = max(self.next_id, ticket.id + 1)
        is_wanted = self._reuses_points or self.options.looks_for_noise
        if is_wanted and ticket.evaluation is not NO_VALUE:
            self._known.add(ticket)
        if ticket.evaluation is None:
            self.pending[ticket.id] = ticket
        else:
            self._known.told(ticket)
            self._log.append(ticket, self.run.output_sizes)

    def withdraw(self, ticket: Ticket | None) -> None:
        """Take back the ticket that `ask` just gave, and begin its batch afresh."""
        if ticket is not None:
            del self.pending[ticket.id]
            self._known.forget(ticket)
        self._batch = self._final = None

    def stop(self, status: Status) -> None:
        """End the search, and give up the tickets that are out."""
        self.stopped_by = status
        self.pending = {}
        self._batch = None

    def flush(self) -> None:
        """Put the inbox into the archives, with no step. A better point can revive an ended run."""
        if self._inbox:
            with self.options.searching():
                run = self._with_recorded(self._inbox, is_batch_out=bool(self._batch)).replace(
                    nfev=self.nfev
                )
                run = run.with_found_noise() if self._shows_noise and run.is_sequential else run
                self._move_to(run.advanced(len(self.pending)))

    def take_steps(self, steps: Callable[[Run], Run]) -> None:
        """Let a compiled objective take the run further by itself."""
        self.flush()
        self.pending, self._batch = {}, None
        if not self.is_searching:
            return
        with self.options.searching():
            self.run = steps(self.run).advanced()
        self.listener.stepped(self.run)

    def result(
        self, status: Status | None = None, noisy_answer: NoisyAnswer | None = None
    ) -> Result:
        """The result so far, with every evaluation that has been told."""
        return self.report(status, noisy_answer).whole()

    def report(
        self, status: Status | None = None, noisy_answer: NoisyAnswer | None = None
    ) -> Report:
        """The same, but each field is worked out only if it is read."""
        with self.options.searching():
            answer = self._final.answer if self._final else noisy_answer
            run = self._with_recorded(self._inbox, is_batch_out=True)
            run = run.replace(nfev=self.nfev + (self._final.num_unused if self._final else 0))
        trials = self._log.so_far(run.output_sizes) if self.options.is_python else lambda: None
        return Report.of(run, self.stopped_by if status is None else status, trials, answer)

    def logged(self) -> tuple[Evaluations, np.ndarray]:
        """The evaluations that the log of trials holds, and their statuses."""
        sizes = self.run.output_sizes
        trials = self._log.so_far(sizes)()
        table = np.column_stack(trials[1:5])
        evaluations = Evaluations.from_table(table, sizes or OutputSizes(), self._equality_tol)
        return evaluations._replace(x=trials.x), trials.status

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
            if batch is None and self._inbox and self.run.is_sequential:
                self.flush()
                continue
            if batch is None:
                with self.options.searching():
                    self._batch = OpenBatch(
                        self.run, self.flattening, self._inbox, self._pending_trials
                    )
                self._final = None
                continue
            self._close_if_ready()
            if self._batch is batch:
                # With `num_steps`, no more may be out than the remaining steps would ask for.
                room = (self.options.budget.num_steps - self.run.nit) * self.run.step_cost
                return self._spare(batch, repeat) if spare and len(self.pending) < room else None

    @property
    def _evals_left(self) -> float:
        return self.options.budget.max_evals - self.nfev - len(self.pending)

    def _pending_trials(self) -> PendingTrials:
        rows = [ticket.row for ticket in self.pending.values()]
        table = np.reshape([*rows, *self.elsewhere], (-1, self.flattening.size))
        return PendingTrials(self.flattening.points(table), self._evals_left)

    def _next_of_batch(self, batch: OpenBatch) -> Candidate | None:
        """The batch's next point that needs a call. A known point gets its old ticket."""
        while (candidate := batch.next_candidate()) is not None:
            if (known := self._ticket_to_reuse(candidate)) is None:
                return candidate
            if batch.is_next_a_repeat and self._known.num_repeats < _MAX_REPEATS:
                return candidate
            batch.serve(known)
        return None

    @property
    def _reuses_points(self) -> bool:
        return self._is_discrete and not self.options.has_found_noise

    def _ticket_to_reuse(self, candidate: Candidate) -> Ticket | None:
        return self._known.first_at(candidate.row) if self._reuses_points else None

    def _spare(self, batch: OpenBatch, repeat: bool) -> Ticket | None:
        with self.options.searching():
            for _ in range(_MAX_TRIES):
                if self._ticket_to_reuse(candidate := batch.next_spare()) is None:
                    return self._issued(candidate)
        return self._issued(candidate) if repeat else None

    def _final_ticket(self) -> Ticket | None:
        """The next draw that values a noisy run's answer, once the search has ended."""
        if not self.options.stepper.noisy or (self._final is None and self.pending):
            return None
        with self.options.searching():
            self._final = self._final or FinalTickets(self.run, self.flattening)
            if (candidate := self._final.next_candidate()) is None:
                return None
        self._final.tickets.append(ticket := self._issued(candidate))
        return ticket

    @property
    def _shows_noise(self) -> bool:
        return self._known.shows_noise and self.options.looks_for_noise

    def _issued(self, candidate: Candidate) -> Ticket:
        # A sequential phase learns from any point, so a repeat can stand in for one.
        if self.options.looks_for_noise and self.run.is_sequential:
            # As many trials as are pending now may be asked for before the repeat is told.
            room = self._evals_left - len(self.pending)
            row = self._known.overdue_repeat(room, self.options.budget.max_evals)
            candidate = candidate if row is None else candidate._replace(row=row)
        self.restore(ticket := Ticket(self.next_id, *candidate))
        if self._batch is not None:
            self._batch.note_in_flight(len(self.pending))
        return ticket

    def _close_if_ready(self) -> None:
        """Tell the run its batch, with every other evaluation that has come in, if it is time."""
        if (batch := self._batch) is None or not batch.is_ready(len(self.pending)):
            return
        with self.options.searching():
            answers, used = {}, set[int]()
            for restart in batch.batches:
                own, tickets = batch.answer(restart)
                answers[restart] = own, self._evaluations(tickets)
                used.update(ticket.id for ticket in tickets)
            run = self._with_recorded(
                [t for t in self._inbox if t.id not in used], is_batch_out=True
            )
            run = run.told(answers, self.nfev - run.nfev, self._shows_noise)
            run = run.advanced(len(self.pending))
        self._move_to(run)
        if not run.is_within_step:
            self.listener.stepped(run)

    def _move_to(self, run: Run) -> None:
        """Go on from a run that holds all of the inbox."""
        # A failure may have been an accident, so later batches may try that point again.
        for ticket in self._inbox:
            if ticket.evaluation is NO_VALUE:
                self._known.forget(ticket)
        self.run = run
        self._inbox = []
        self._num_calls_in_inbox = 0
        self._batch = None

    def _with_whole_survey(self) -> Run:
        """A checkpoint from a call that kept no survey still has the trials to make one from."""
        if self.run.searches.like.survey is None:
            return self.run
        state = self.run.searches[0]
        if state.survey is None or state.survey.size or not self.next_id:
            return self.run
        state = surveying.with_surveyed(self.run.strategy.setup, state, self.logged()[0])
        return self.run.replace(searches=self.run.searches.with_rows({0: state}))

    def _with_recorded(self, tickets: list[Ticket], is_batch_out: bool) -> Run:
        """The run with these in its archives. If `is_batch_out`, no phase may change its plan."""
        run = self.run

        def source(ticket: Ticket) -> tuple[int, int]:
            return ticket.origin.restart, ticket.origin.round

        for (restart, round), group in itertools.groupby(sorted(tickets, key=source), source):
            # The archive puts the first rows in front, and they should be the newest.
            run = run.recorded(restart, round, self._evaluations([*group][::-1]), is_batch_out)
        return run

    def _evaluations(self, tickets: list[Ticket]) -> Evaluations:
        each = [ticket.evaluation or NO_VALUE for ticket in tickets]
        evaluations = Evaluations.stacked(each, self.run.output_sizes, self._equality_tol)
        if not self.options.is_python:
            dtype = self.options.like.best_value.dtype
            evaluations = jax.tree.map(lambda array: array.astype(dtype), evaluations)
        return evaluations._replace(x=self.flattening.points(np.array([t.row for t in tickets])))

    def _check_sizes(self, evaluation: Evaluations) -> None:
        """The first valid evaluation shows how many outputs there are. The rest must agree."""
        if not evaluation.values < np.inf or (sizes := evaluation.sizes) == self.run.output_sizes:
            return
        if self.run.output_sizes is not None:
            raise ReturnError(
                f"There are {sizes} here, but there were {self.run.output_sizes} before. Every "
                "valid evaluation must have the same number, earlier trials too."
            )
        self.expect(sizes)

    def expect(self, sizes: OutputSizes) -> None:
        """Make room for outputs of these sizes."""
        with self.options.searching():
            self.run = self.run.with_output_sizes(sizes)
            if self._batch is not None and any(sizes) and not self.run.is_sequential:
                # The points stay, but the evolution's batch holds the state, which has grown.
                self._batch.batches = self.run.ask()
