"""`Checkpoint`: open a study from its file, and keep the file up to date as the study goes on.

Every trial is appended as it is asked for and as it is told. A snapshot of the run is appended
every few seconds, so that reopening has only a few events to repeat. A save that fails loses
nothing and stops nothing: its records stay queued, and are tried again with the next save.
"""

import contextlib
import itertools
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, Self

from gfoi_jax.core import checks
from gfoi_jax.run import given
from gfoi_jax.run.hosts import Hosts
from gfoi_jax.run.lockstep import Lockstep
from gfoi_jax.run.plan import Plan
from gfoi_jax.run.storage import events, loading, recheck, records, settings, snapshot
from gfoi_jax.run.storage.journal import BusyError, Journal
from gfoi_jax.run.storage.records import UnusableError
from gfoi_jax.run.study import Listener, Study
from gfoi_jax.run.tickets import Ticket
from gfoi_jax.trials.evaluation import Widths

# The seconds between snapshots.
INTERVAL = 2.0
# Snapshots, and waiting for the disk, may each take about one part in this many of the time.
_TIME_SHARE = 10
# The file is not rewritten until its snapshots take this many bytes.
_MIN_WASTE = 2**22
# The seconds to wait before each new attempt at making the file.
_RETRY_DELAYS = (0.05, 0.25)


class Checkpoint(Listener):
    """A run's file, or no file if `path` is None.

    With a mesh over several hosts only the leader touches the file, so they need no shared disk.
    """

    def __init__(self, path: str | os.PathLike[str] | None, plan: Plan) -> None:
        self._plan, self._hosts = plan, Hosts(plan.problem.stepper.mesh)
        self._journal = None if path is None else Journal(Path(path).resolve())
        self._is_writer = self._is_resumed = self._is_failing = False
        self._num_events = self._snapshot_bytes = 0
        # The run after its last step, and the events that it covers, until a snapshot holds them.
        self._unsaved: tuple[Lockstep, int] | None = None
        self._snapshot_due, self._sync_due = time.monotonic() + INTERVAL, 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def open(self, widths: Widths | None = None) -> Study:
        """The saved study, or a new one. A compiled objective already knows its `widths`."""
        with self._plan.searching():
            self._plan.check_size()
            self._plan.budget  # noqa: B018
        try:
            with self._refusals():
                file = self._journal and self._hosts.from_leader(self._acquired)
                return self._resumed(file, widths) if file else self._started(widths)
        except BaseException:
            self._is_writer = False
            self.close()
            raise

    def recheck(self, study: Study, measure: recheck.Measure) -> None:
        """After a resumption, warn if the objective gives another value at the best point."""
        with self._refusals():
            change = self._is_resumed and recheck.change(study, measure)
        if change:
            self._warn(
                f"At the best point of {self._name}, {change}. If the function has changed, the "
                "result mixes two problems: pass another path."
            )

    def save(self, durably: bool = False) -> None:
        """Write all that has happened. If `durably`, always wait until it is on the disk itself."""
        if not self._is_writer or (journal := self._journal) is None:
            return
        try:
            if journal.queue:
                journal.flush()
                if durably or time.monotonic() >= self._sync_due:
                    self._sync_due = _next_time(journal.sync, 0)
            if self._unsaved and time.monotonic() >= self._snapshot_due:
                self._snapshot_due = _next_time(self._save_snapshot, INTERVAL)
            self._is_failing = False
        except OSError as error:
            self._snapshot_due = time.monotonic() + INTERVAL
            was_failing, self._is_failing = self._is_failing, True
            if not was_failing:
                self._warn(
                    f"{self._name} could not be saved ({error}). The run goes on, and tries again."
                )

    def close(self) -> None:
        if self._journal is None:
            return
        try:
            self._snapshot_due, self._is_failing = 0, False
            self.save(durably=True)
        finally:
            self._is_writer = False
            self._journal.release()

    # The study's events.

    def asked(self, ticket: Ticket | None) -> None:
        self._queue(events.asked(ticket))

    def told(self, ticket: Ticket) -> None:
        self._queue(events.told(ticket))

    def added(self, tickets: list[Ticket]) -> None:
        self._queue(events.added(tickets))

    def stepped(self, run: Lockstep) -> None:
        self._unsaved = run, self._num_events

    def _queue(self, payload: bytes) -> None:
        assert self._journal is not None
        self._journal.queue.append(payload)
        self._num_events += 1

    # Opening.

    def _acquired(self) -> BinaryIO | None:
        assert self._journal is not None
        with self._refusals():
            if self._journal.path.exists() and not self._journal.path.is_file():
                raise UnusableError("is not a regular file")
            if not self._journal.acquire():
                return None
            loading.check_start(file := self._journal.reader())
            return file

    def _started(self, widths: Widths | None) -> Study:
        """A new study. Its file is made at once, so that a bad path fails before any call."""
        with self._plan.searching():
            study = Study(first := Lockstep.start(self._plan, widths))
        study.begin()
        if self._journal is not None and self._hosts.is_leader:
            self._become_writer(study)
        if self._plan.options["trials"] is not None:
            given.add_trials(study, self._plan.options["trials"])
        if self._is_writer:
            self._create(first)
        return study

    def _resumed(self, file: BinaryIO, widths: Widths | None) -> Study:
        assert self._journal is not None
        with file:
            loaded = loading.load(file, self._plan)
        study, end, self._num_events, self._snapshot_bytes, needs_snapshot = loaded
        if widths is not None and study.run.widths != widths:
            if study.run.widths is not None:
                raise UnusableError(f"has {study.run.widths}, and this run {widths}")
            study.expect(widths)
        study.plan.budget.check_covers(study.run.nit, study.nfev)
        self._journal.end, self._is_resumed = end, True
        if needs_snapshot:
            self.stepped(study.run)
            self._snapshot_due = 0
        if not self._hosts.is_leader:
            return study
        try:
            self._create(study.run) if end is None else self._journal.check_writable()
            self._become_writer(study)
        except OSError as error:
            # A run that has ended has nothing to save, so it can be read from anywhere.
            if study.is_searching or study.pending:
                error.add_note(f"{self._name} cannot be written, so the run was not resumed.")
                raise
        return study

    def _become_writer(self, study: Study) -> None:
        self._is_writer, study.listener = True, self

    def _create(self, run: Lockstep) -> None:
        """Write a whole file, which starts from this run and goes on with the queued events."""
        assert self._journal is not None
        header = {"kind": "settings", "settings": settings.settings_of(self._plan)}
        payloads = [records.encoded(header, {}), self._snapshot(run, 0), *self._journal.queue]
        for delay in (*_RETRY_DELAYS, None):
            try:
                self._journal.rewrite(payloads)
                break
            except OSError as error:
                if delay is None:
                    raise
                failure = error
                time.sleep(delay)
        self._journal.queue.clear()
        if delay != _RETRY_DELAYS[0]:
            self._warn(f"{self._name} could be saved only at a later attempt ({failure}).")

    # Snapshots.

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

    def _snapshot(self, run: Lockstep, num_events: int) -> bytes:
        with self._plan.searching():
            header, arrays = snapshot.stored(run)
        return records.encoded({"kind": "snapshot", "num_events": num_events} | header, arrays)

    # Messages.

    @property
    def _name(self) -> str:
        return f"checkpoint={str(self._journal and self._journal.path)!r}"

    def _warn(self, message: str) -> None:
        warnings.warn(message, stacklevel=checks.users_stacklevel())

    @contextlib.contextmanager
    def _refusals(self) -> Iterator[None]:
        try:
            yield
        except BusyError:
            raise ValueError(
                f"{self._name} is in use by another run. Wait for it to end, or pass another path."
            ) from None
        except UnusableError as fault:
            raise ValueError(
                f"{self._name} {fault}. The file is untouched: pass another path, or delete it to "
                "start afresh."
            ) from fault.__cause__


def _next_time(action: Callable[[], None], interval: float) -> float:
    """Take the action, and give the time from which it is due again."""
    started = time.monotonic()
    action()
    now = time.monotonic()
    return now + max(interval, _TIME_SHARE * (now - started))
