"""A file that one process holds at a time, and that is only ever replaced whole.

The lock is the system's, on the file itself, so it ends with its process and leaves nothing behind.
Each new version is locked before it takes the old one's place.
"""

import contextlib
import errno
import os
import stat
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

_FOR_WRITING = os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0)
_IS_POSIX = os.name == "posix"
if _IS_POSIX:
    import fcntl


class BusyError(Exception):
    """Another run holds the file."""


class HeldFile:
    """Call `acquire` first, and `release` at the end."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._held: BinaryIO | None = None
        _ALL.add(self)

    def acquire(self) -> BinaryIO | None:
        """The file, locked and open, or None if there is none yet."""
        while True:
            try:
                # Some network file systems lock only what is open for writing.
                self._held = self.path.open("r+b" if os.access(self.path, os.W_OK) else "rb")
            except FileNotFoundError:
                return None
            _lock(self._held)
            if os.path.samestat(os.fstat(self._held.fileno()), self.path.stat()):
                return self._held
            self.release()  # Its holder replaced it just now.

    def replace(self, write: Callable[[BinaryIO], None]) -> None:
        """Write a new file and move it over the old one, so that the path is never half written."""
        # Fixed names, so that what a kill leaves behind is written over. Runs that race to make the
        # first version meet at a name of their own, and never touch the winner's later ones.
        is_first = self._held is None
        draft = self.path.with_name(f"{self.path.name}.{'first' if is_first else 'partial'}")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if not is_first:
            draft.unlink(missing_ok=True)
        mode = 0o666 if is_first else 0o600
        with contextlib.ExitStack() as undo:
            file = undo.enter_context(open(os.open(draft, _FOR_WRITING, mode), "wb"))
            _lock(file)
            undo.callback(_discard, file, draft)
            if is_first and self.path.exists():
                raise BusyError
            file.truncate(0)
            self._copy_access(file)
            write(file)
            file.flush()
            os.fsync(file.fileno())
            if not _IS_POSIX:  # Windows renames no open file.
                file.close()
                self.release()
            draft.replace(self.path)
            old, self._held = self._held, file
            undo.pop_all()
        if old is not None:
            old.close()
        _flush_folder(self.path.parent)

    def release(self) -> None:
        if self._held is not None:
            self._held.close()

    def _copy_access(self, file: BinaryIO) -> None:
        if self._held is None or not _IS_POSIX:
            return
        old = os.fstat(self._held.fileno())
        # Not every user may give a file away, and not every file system has modes.
        with contextlib.suppress(OSError):
            os.fchown(file.fileno(), -1, old.st_gid)
        with contextlib.suppress(OSError):
            os.fchmod(file.fileno(), stat.S_IMODE(old.st_mode))


def _lock(file: BinaryIO) -> None:
    """Where the system has no locks, go on without."""
    try:
        if _IS_POSIX:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise BusyError from None


def _discard(file: BinaryIO, draft: Path) -> None:
    with contextlib.suppress(OSError):  # A full disk fails again on what is still buffered.
        file.close()
    draft.unlink(missing_ok=True)


def _flush_folder(folder: Path) -> None:
    """Until this, a power cut could undo the rename. Not every system can do it."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def _release_all() -> None:
    for file in _ALL:
        file.release()


# A child that the objective forks would share the lock, and could keep it after the run was killed.
_ALL: weakref.WeakSet[HeldFile] = weakref.WeakSet()
if _IS_POSIX:
    os.register_at_fork(after_in_child=_release_all)
