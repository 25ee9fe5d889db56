"""`HeldFile`: a journal as a run holds it, with the errors and warnings that a user sees.

A save that fails loses nothing and stops nothing: its records stay queued, and are tried again with
the next save.
"""

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, Self

from gfoi_jax.core import checks
from gfoi_jax.run.storage import loading
from gfoi_jax.run.storage.journal import BusyError, Journal
from gfoi_jax.run.storage.records import UnusableError

# Snapshots, and waiting for the disk, may each take about one part in this many of the time.
_TIME_SHARE = 10
# The seconds to wait before each new attempt at making the file.
_RETRY_DELAYS = (0.05, 0.25)


class HeldFile:
    """There is no file if `path` is None. A subclass says what the records hold."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self._journal = None if path is None else Journal(Path(path).resolve())
        self._is_writer = self._is_failing = False
        self._sync_due = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def save(self, durably: bool = False) -> None:
        """Write all that has happened. If `durably`, always wait until it is on the disk itself."""
        if not self._is_writer:
            return
        try:
            self._write(durably)
            self._is_failing = False
        except BusyError:  # On Windows another run can take the file while it is being replaced.
            self._is_writer = False
            self._warn(f"{self.name} has been taken by another run. This one goes on unsaved.")
        except OSError as error:
            was_failing, self._is_failing = self._is_failing, True
            if not was_failing:
                self._warn(
                    f"{self.name} could not be saved ({error}). The run goes on, and tries again."
                )

    def close(self) -> None:
        if self._journal is None:
            return
        try:
            self._is_failing = False
            self.save(durably=True)
        finally:
            self._is_writer = False
            self._journal.release()

    def _write(self, durably: bool) -> None:
        assert self._journal is not None
        self._journal.flush()
        if self._journal.unsynced and (durably or time.monotonic() >= self._sync_due):
            self._sync_due = next_time(self._journal.sync, 0)

    def _acquired(self) -> BinaryIO | None:
        assert self._journal is not None
        with self.refusals():
            if self._journal.path.exists() and not self._journal.path.is_file():
                raise UnusableError("is not a regular file")
            if not self._journal.acquire():
                return None
            loading.check_start(file := self._journal.reader())
            return file

    def _create(self, payloads: list[bytes]) -> None:
        """Write a whole file, which takes the place of the queue."""
        assert self._journal is not None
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
            self._warn(f"{self.name} could be saved only at a later attempt ({failure}).")

    @property
    def name(self) -> str:
        return f"checkpoint={str(self._journal and self._journal.path)!r}"

    def _warn(self, message: str) -> None:
        warnings.warn(message, stacklevel=checks.users_stacklevel())

    @contextlib.contextmanager
    def refusals(self) -> Iterator[None]:
        """Turn what is wrong with the file into an error that names it, and gives the ways on."""
        try:
            yield
        except BusyError:
            raise ValueError(
                f"{self.name} is in use by another run. Wait for it to end, or pass another path."
            ) from None
        except UnusableError as fault:
            raise ValueError(
                f"{self.name} {fault}. The file is untouched: pass another path, or delete it to "
                "start afresh."
            ) from fault.__cause__


def next_time(action: Callable[[], None], interval: float) -> float:
    """Take the action, and give the time from which it is due again."""
    started = time.monotonic()
    action()
    now = time.monotonic()
    return now + max(interval, _TIME_SHARE * (now - started))
