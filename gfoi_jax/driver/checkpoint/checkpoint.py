"""`Checkpoint`: resume a run from its file, and save it there as it goes."""

import contextlib
import dataclasses
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, Self

import jax
import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.driver import scanning
from gfoi_jax.driver.checkpoint import archive, fields, settings, version_1
from gfoi_jax.driver.checkpoint.archive import UnusableError
from gfoi_jax.driver.checkpoint.file import BusyError, HeldFile
from gfoi_jax.driver.checkpoint.recheck import changed_value
from gfoi_jax.driver.lockstep import Evaluator
from gfoi_jax.driver.rounds import Rounds
from gfoi_jax.driver.snapshot import Snapshot
from gfoi_jax.solver.budget import Budget
from gfoi_jax.solver.status import Status

# Seconds between saves. It grows if saving would take more than a tenth of the time.
INTERVAL = 2.0


class Checkpoint:
    """A run's file, which it holds for the length of a `with` block.

    Only the leading process touches the file, so the other hosts need no shared disk.
    """

    def __init__(self, path: str | os.PathLike[str], rounds: Rounds) -> None:
        self._file, self._rounds = HeldFile(Path(path).resolve()), rounds
        self._stored: BinaryIO | None = None
        self._settings: dict[str, Any] = {}
        self._due = time.monotonic() + INTERVAL

    def __enter__(self) -> Self:
        try:
            self._stored = self._rounds.processes.from_leader(self._opened)
        except BaseException:
            self._file.release()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._file.release()

    def resume(self, evaluator: Evaluator, budget: Budget) -> Snapshot:
        """The saved run. If there is none, save a new one, so that a bad path fails at once."""
        self._settings = settings.settings_of(self._rounds, evaluator.columns)
        if self._stored is None:
            self.save(run := self._rounds.launch(0, evaluator))
            return run
        with self._refusals():
            run = self._read(self._stored, evaluator)
        budget.check_covers(run.nit, run.nfev)
        if change := changed_value(run, evaluator, self._rounds.key):
            warnings.warn(
                f"At the best point of checkpoint={str(self._file.path)!r}, {change}. If the "
                "function has changed, the result mixes two problems: pass another path.",
                stacklevel=checks.users_stacklevel(),
            )
        return _reopened(run)

    def save_if_due(self, run: Snapshot) -> None:
        if time.monotonic() >= self._due:
            self.save(run)

    def save(self, run: Snapshot) -> None:
        if not self._rounds.processes.is_leader:
            return
        started = time.monotonic()
        header, arrays = {"settings": self._settings, **fields.counters(run)}, fields.arrays_of(run)
        with self._refusals():
            self._file.replace(lambda file: archive.write(file, header, arrays))
        now = time.monotonic()
        self._due = now + max(INTERVAL, 10 * (now - started))

    def _opened(self) -> BinaryIO | None:
        with self._refusals():
            if self._file.path.exists() and not self._file.path.is_file():
                raise UnusableError("is not a regular file")
            if file := self._file.acquire():
                archive.check_start(file)
            return file

    def _read(self, file: BinaryIO, evaluator: Evaluator) -> Snapshot:
        header = archive.read_header(file)
        arrays = archive.read_arrays(file, header)
        with archive.as_damage():
            settings.check(header, self._settings, self._rounds)
            numbers = [header[name] for name in ("round", "nit", "nfev", "stride")]
            if (
                not all(type(n) is int and 0 <= n < 2**62 for n in numbers)
                or header["round"] >= 2**30
            ):
                raise ValueError("a counter is out of range")
        blank = self._rounds.launch(header["round"], evaluator)
        blank = dataclasses.replace(blank, earlier=blank.standing() if blank.round else None)
        if "scan/centre" in arrays and blank.course:
            blank = scanning.opened(blank, self._rounds.starts(0))
        with archive.as_damage():
            if header["version"] == 1:
                arrays = version_1.renamed(arrays, blank)
            return fields.restored(blank, header, arrays)

    @contextlib.contextmanager
    def _refusals(self) -> Iterator[None]:
        name = f"checkpoint={str(self._file.path)!r}"
        try:
            yield
        except BusyError:
            raise ValueError(
                f"{name} is in use by another run. Wait for it to end, or pass another path."
            ) from None
        except UnusableError as fault:
            raise ValueError(
                f"{name} {fault}. The file is untouched: pass another path, or delete it to start "
                "afresh."
            ) from fault.__cause__


def _reopened(run: Snapshot) -> Snapshot:
    """Lift the stops that this call would not have made: its target or budget may differ."""
    carry, status = run.carry, run.status
    lifted = (status == Status.TARGET) & (carry.state.best_value > run.rules.target)
    lifted |= run.rules.persists & np.isin(status, [Status.STALLED, Status.FLAT])
    reopened: Any = np.where(lifted, status.dtype.type(Status.RUNNING), status)
    watch = carry.watch._replace(status=reopened)
    return dataclasses.replace(run, carry=jax.device_put(carry._replace(watch=watch)))
