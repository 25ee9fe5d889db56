"""The checkpoint as a file that one process holds, and to which records are appended.

Appending takes the same time however long the file is. Now and then `checkpoint.py` rewrites the
file without its old snapshots. A rewrite goes to a draft that is then renamed, so the path is never
half written.

The lock is the system's, on the file itself, so it ends with its process and leaves nothing behind.
It is `flock`, or `LockFileEx` on Windows.
"""

import collections
import contextlib
import errno
import io
import os
import stat
import sys
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import filelock

from gfoi_jax.run.storage import records
from gfoi_jax.run.storage.records import Position

_FOR_WRITING = os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0)


class BusyError(Exception):
    """Another run holds the file."""


class Journal:
    """Call `acquire` first, and `release` at the end. A write that fails can be tried again.

    Attributes:
        end: The position after the last whole record. It is None until the file is known to be a
            journal, and after that anything beyond it is a torn write.
        queue: Payloads that are waiting to be appended.
        unsynced: Those that have been appended since the last `sync`, each with its position.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.end: Position | None = None
        self.queue: collections.deque[bytes] = collections.deque()
        self.unsynced: list[tuple[Position, bytes]] = []
        self._file: io.FileIO | None = None
        _ALL.add(self)

    def acquire(self) -> bool:
        """Open and lock the file, and say whether it exists."""
        while True:
            try:
                # Some network file systems lock only what is open for writing.
                self._file = _locked(self.path, "r+" if os.access(self.path, os.W_OK) else "r")
            except FileNotFoundError:
                return False
            if self.is_in_place():
                return True
            self.release()  # Its holder replaced it just now.

    def release(self) -> None:
        if self._file is not None:
            self._file.close()

    def is_in_place(self) -> bool:
        """Whether the path still leads to the file that is held."""
        with contextlib.suppress(FileNotFoundError):
            return os.path.samestat(os.fstat(self._held.fileno()), self.path.stat())
        return False

    def reader(self) -> BinaryIO:
        """A buffered view of the file. Closing it leaves the file open."""
        return open(self._held.fileno(), "rb", closefd=False)

    def check_writable(self) -> None:
        """Raise an `OSError` unless the file can grow. Its records stay as they are."""
        assert self.end is not None
        if not self._held.writable():
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(self.path))
        try:
            _write(self._held, self.end.offset, bytes(4_096))
        finally:
            self._held.truncate(self.end.offset)
        # A killed run's last records are not in `unsynced`, so they must not wait for a later sync.
        _sync(self._held.fileno())

    def flush(self) -> None:
        """Hand the queue to the system. It then outlives this process, but not a power cut."""
        assert self.end is not None
        while self.queue:
            data, end = records.framed(self.queue[0], self.end)
            _write(self._held, self.end.offset, data)
            self.unsynced.append((self.end, self.queue.popleft()))
            self.end = end

    def sync(self) -> None:
        """Wait until the records are on the disk itself, and then say so in the preamble.

        A system that fails to sync may drop what it could not write, and report no error the next
        time. So those records go back into the queue.
        """
        assert self.end is not None
        unsynced, self.unsynced = self.unsynced, []
        try:
            _sync(self._held.fileno())
        except OSError:
            for position, payload in reversed(unsynced):
                self.queue.appendleft(payload)
                self.end = position
            raise
        _write(self._held, 0, records.preamble(self.end.offset))

    def rewrite(self, payloads: Iterable[bytes]) -> None:
        """Replace the file by one that holds these records."""
        # The names are fixed, so what a kill leaves behind is written over. Runs that race to make
        # the first version meet at a name of their own, and never touch the winner's later drafts.
        is_first = self._file is None
        if not is_first and self.path.exists() and not self.is_in_place():
            raise FileExistsError("another file has taken its place")
        draft = self.path.with_name(f"{self.path.name}.{'first' if is_first else 'partial'}")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if not is_first:
            draft.unlink(missing_ok=True)
        with contextlib.ExitStack() as undo:
            handle = os.open(draft, _FOR_WRITING, 0o666 if is_first else 0o600)
            file = _locked(handle, "r+")
            undo.callback(_discard, file, draft)
            if is_first and self.path.exists():
                raise BusyError
            file.truncate(0)
            self._copy_access(file)
            end = _fill(file, payloads)
            self._rename(file, draft)
            undo.pop_all()
        self.release()
        self.end = end
        self.unsynced.clear()
        self._file = _locked(self.path, "r+") if file.closed else file
        _sync_folder(self.path.parent)

    @property
    def _held(self) -> io.FileIO:
        assert self._file is not None
        return self._file

    def _rename(self, file: io.FileIO, draft: Path) -> None:
        """Windows renames no open file, so there both are closed, and must be locked anew."""
        if sys.platform == "win32":
            file.close()
            self.release()
        try:
            draft.replace(self.path)
        except OSError:
            if self._file is not None and self._file.closed:
                self.acquire()
            raise

    def _copy_access(self, file: io.FileIO) -> None:
        if sys.platform == "win32" or self._file is None:
            return
        old = os.fstat(self._file.fileno())
        # Not every user may give a file away, and not every file system has modes.
        with contextlib.suppress(OSError):
            os.fchown(file.fileno(), -1, old.st_gid)
        with contextlib.suppress(OSError):
            os.fchmod(file.fileno(), stat.S_IMODE(old.st_mode))


def _fill(file: io.FileIO, payloads: Iterable[bytes]) -> Position:
    end = Position()
    for payload in payloads:
        data, after = records.framed(payload, end)
        _write(file, end.offset, data)
        end = after
    _write(file, 0, records.preamble(end.offset))
    _sync(file.fileno())
    return end


def _write(file: io.FileIO, offset: int, data: bytes) -> None:
    file.seek(offset)
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]


def _locked(path: Path | int, mode: str) -> io.FileIO:
    """Open and lock a file. Where the file system has no locks, go on without."""
    file = io.FileIO(path, mode)
    with contextlib.suppress(OSError):
        if not filelock.lock_descriptor(file.fileno(), blocking=False):
            file.close()
            raise BusyError
    return file


def _sync(handle: int) -> None:
    """Wait until the data are on the disk itself."""
    os.fsync(handle)
    if sys.platform == "darwin":
        import fcntl

        # There `fsync` leaves them in the drive's cache. Not every file system can empty that.
        try:
            fcntl.fcntl(handle, fcntl.F_FULLFSYNC)
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL):
                raise


def _discard(file: io.FileIO, draft: Path) -> None:
    file.close()
    draft.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """Until this, a power cut could undo a rename. Not every system can do it."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            _sync(handle)
        finally:
            os.close(handle)


def _release_all() -> None:
    for journal in _ALL:
        journal.release()


# A child that the objective forks would share the lock, and could keep it after the run was killed.
_ALL: weakref.WeakSet[Journal] = weakref.WeakSet()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_release_all)
