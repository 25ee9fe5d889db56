"""`Checkpoint`: open a study from its file, and keep the file up to date as the study goes on.

Every trial is appended as it is asked for and as it is told. A snapshot of the run is appended
every few seconds, so that reopening has only a few events to repeat.
"""

import itertools
import time
from typing import BinaryIO

from gfoi_jax.run.evaluators.evaluator import Evaluator
from gfoi_jax.run.loops.hosts import Hosts
from gfoi_jax.run.options.options import Options
from gfoi_jax.run.restarts.run import Run
from gfoi_jax.run.storage import events, loading, recheck, records, settings, snapshot
from gfoi_jax.run.storage.held_file import HeldFile, next_time
from gfoi_jax.run.storage.records import UnusableError
from gfoi_jax.run.study import given
from gfoi_jax.run.study.study import Listener, Study
from gfoi_jax.run.study.tickets import Ticket
from gfoi_jax.trials.evaluation import OutputSizes

# The seconds between snapshots.
INTERVAL = 2.0
# The file is not rewritten until its snapshots take this many bytes.
_MIN_WASTE = 2**22


class Checkpoint(HeldFile, Listener):
    """A run's file, or no file if the options name none.

    With a mesh over several hosts only the leader touches the file, so they need no shared disk.
    """

    def __init__(self, options: Options) -> None:
        super().__init__(options.checkpoint)
        self._options, self._hosts = options, Hosts(options.problem.stepper.mesh)
        self._is_resumed = False
        self._num_events = self._snapshot_bytes = 0
        # The run after its last step, and the events that it covers, until a snapshot holds them.
        self._unsaved: tuple[Run, int] | None = None
        self._snapshot_due = time.monotonic() + INTERVAL

    def open(self, sizes: OutputSizes | None = None) -> Study:
        """The saved study, or a new one. A compiled objective already knows its output `sizes`."""
        with self._options.searching():
            self._options.check_size()
            self._options.budget  # noqa: B018
        try:
            with self.refusals():
                file = self._journal and self._hosts.from_leader(self._acquired)
                return self._resumed(file, sizes) if file else self._started(sizes)
        except BaseException:
            self._is_writer = False
            self.close()
            raise

    def recheck(self, study: Study, evaluator: Evaluator) -> None:
        """After a resumption, refuse an objective that gives another value at the best point."""
        if self._is_resumed:
            with self.refusals():
                recheck.refuse_changes(study, evaluator)

    def close(self) -> None:
        self._snapshot_due = 0
        super().close()

    # The study's events.

    def asked(self, ticket: Ticket | None) -> None:
        self._queue(events.asked(ticket))

    def told(self, ticket: Ticket) -> None:
        self._queue(events.told(ticket))

    def added(self, tickets: list[Ticket]) -> None:
        self._queue(events.added(tickets))

    def stepped(self, run: Run) -> None:
        self._unsaved = run, self._num_events

    def _queue(self, payload: bytes) -> None:
        assert self._journal is not None
        self._journal.queue.append(payload)
        self._num_events += 1

    # Opening.

    def _started(self, sizes: OutputSizes | None) -> Study:
        """A new study. Its file is made at once, so that a bad path fails before any call."""
        with self._options.searching():
            study = Study(first := Run.start(self._options, sizes))
        study.begin()
        if self._journal is not None and self._hosts.is_leader:
            self._become_writer(study)
        if self._options.trials is not None:
            given.add_trials(study, self._options.trials)
        if self._is_writer:
            self._create_from(first)
        return study

    def _resumed(self, file: BinaryIO, sizes: OutputSizes | None) -> Study:
        assert self._journal is not None
        with file:
            loaded = loading.load(file, self._options)
        study, end, self._num_events, self._snapshot_bytes, needs_snapshot = loaded
        if sizes is not None and study.run.output_sizes != sizes:
            if study.run.output_sizes is not None:
                raise UnusableError(f"has {study.run.output_sizes}, and this run {sizes}")
            study.expect(sizes)
        study.options.budget.check_covers(study.run.nit, study.nfev)
        self._journal.end, self._is_resumed = end, True
        if needs_snapshot:
            self.stepped(study.run)
            self._snapshot_due = 0
        if not self._hosts.is_leader:
            return study
        try:
            self._create_from(study.run) if end is None else self._journal.check_writable()
            self._become_writer(study)
        except OSError as error:
            # A run that has ended has nothing to save, so it can be read from anywhere.
            if study.is_searching or study.pending:
                error.add_note(f"{self.name} cannot be written, so the run was not resumed.")
                raise
        return study

    def _become_writer(self, study: Study) -> None:
        self._is_writer, study.listener = True, self

    def _create_from(self, run: Run) -> None:
        """Write a whole file, which starts from this run and goes on with the queued events."""
        assert self._journal is not None
        header = {"kind": "settings", "settings": settings.settings_of(self._options)}
        payloads = [records.encoded(header, {}), self._snapshot(run, 0), *self._journal.queue]
        self._create(payloads)

    # Snapshots.

    def _write(self, durably: bool) -> None:
        try:
            super()._write(durably)
            if self._unsaved and time.monotonic() >= self._snapshot_due:
                self._snapshot_due = next_time(self._save_snapshot, INTERVAL)
        except OSError:
            self._snapshot_due = time.monotonic() + INTERVAL
            raise

    def _save_snapshot(self) -> None:
        assert self._journal is not None
        assert self._unsaved is not None
        journal, payload = self._journal, self._snapshot(*self._unsaved)
        assert journal.end is not None
        is_wasteful = self._snapshot_bytes > max(_MIN_WASTE, journal.end.offset // 2, len(payload))
        journal.queue.append(payload)
        self._unsaved, self._snapshot_bytes = None, self._snapshot_bytes + len(payload)
        journal.flush()
        journal.sync()
        # If someone has deleted or moved the file, the run's own copy brings it back.
        if is_wasteful or not journal.is_in_place():
            with journal.reader() as file:
                kept = (
                    old for old, _ in records.read(file) if not old.startswith(loading.SNAPSHOT)
                )
                journal.rewrite(itertools.chain(kept, [payload]))
            self._snapshot_bytes = len(payload)

    def _snapshot(self, run: Run, num_events: int) -> bytes:
        with self._options.searching():
            header, arrays = snapshot.stored(run)
        return records.encoded({"kind": "snapshot", "num_events": num_events} | header, arrays)
