"""Save a run, and take it up again. The manual's page on checkpoints describes the format."""

import dataclasses
import io
import json
import os
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.driver.history import Log
from gfoi_jax.driver.run import Run
from gfoi_jax.driver.status import Status
from gfoi_jax.driver.team import Team

FORMAT, VERSION = "gfoi-jax checkpoint", 1
# Seconds between saves. It grows if saving would take more than a tenth of the time.
INTERVAL = 2.0


class Checkpoint:
    """A run's file, and the settings that a run must have to use it.

    Only the team's leader touches the file, so the other hosts need no shared disk.
    """

    def __init__(self, path: str | os.PathLike[str], settings: dict[str, Any], team: Team) -> None:
        self.path, self.team = Path(path).resolve(), team
        self.settings = json.loads(json.dumps(settings))
        self._due = time.monotonic() + INTERVAL

    def resume(self, first: Run, launch: Callable[[int], Run]) -> Run:
        """The saved run. If there is none, save `first`, so that a bad path fails at once."""
        is_here = self.team.is_leader and self.path.exists()
        data = self.team.from_leader(self.path.read_bytes() if is_here else None)
        if data is None:
            self.save(first)
            return first
        header, arrays = self._read(data)
        if differing := [k for k, v in self.settings.items() if header["settings"].get(k) != v]:
            changes = "; ".join(
                f"{k} was {header['settings'].get(k)} and is {self.settings[k]}" for k in differing
            )
            raise self._refusal(f"comes from a run with other settings: {changes}")
        run = launch(header["round"]) if header["round"] else first
        blank = dataclasses.replace(run, earlier=run.standing() if run.round else None)
        names, structure = _named(blank)
        if arrays.keys() != names.keys():
            raise self._refusal(
                f"holds other arrays than this run: {sorted(arrays.keys() ^ names.keys())}"
            )
        for name, like in names.items():
            skip = name.startswith("log")
            if (arrays[name].shape[skip:], arrays[name].dtype) != (like.shape[skip:], like.dtype):
                raise self._refusal(f"holds {name} in another shape or dtype than this run")
        parts = structure.unflatten(arrays[name] for name in names)
        return dataclasses.replace(
            run,
            carry=_reopened(run, parts["carry"]),
            earlier=parts["earlier"],
            log=Log(**parts["log"], stride=header["stride"]),
            nit=header["nit"],
            nfev=header["nfev"],
        )

    def save_if_due(self, run: Run) -> None:
        if time.monotonic() >= self._due:
            self.save(run)

    def save(self, run: Run) -> None:
        """Write a new file and move it over the old one, so that the path is never half written."""
        if not self.team.is_leader:
            return
        started = time.monotonic()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        arrays = {name: np.asarray(leaf) for name, leaf in _named(run)[0].items()}
        header = {
            "format": FORMAT,
            "version": VERSION,
            "settings": self.settings,
            **{name: getattr(run, name) for name in ("round", "nit", "nfev")},
            "stride": run.log.stride,
            "arrays": {name: [array.dtype.name, array.shape] for name, array in arrays.items()},
        }
        # One fixed name, so that what a kill leaves behind is written over by the next save.
        partial = self.path.with_name(f"{self.path.name}.partial")
        try:
            with partial.open("wb") as file:
                with zipfile.ZipFile(file, "w") as archive:
                    archive.writestr("header.json", json.dumps(header))
                    for name, array in arrays.items():
                        archive.writestr(name, array.tobytes())
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path)
        finally:
            partial.unlink(missing_ok=True)
        now = time.monotonic()
        self._due = now + max(INTERVAL, 10 * (now - started))

    def _read(self, data: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        if b"header.json" not in data[:64]:
            raise self._refusal("is not a checkpoint, or its start is damaged")
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                header = json.loads(archive.read("header.json"))
                if (header["format"], header["version"]) == (FORMAT, VERSION):
                    return header, {
                        name: np.frombuffer(archive.read(name), jnp.dtype(dtype)).reshape(shape)
                        for name, (dtype, shape) in header["arrays"].items()
                    }
        # A damaged archive can make `zipfile` raise nearly anything.
        except Exception as error:
            raise self._refusal(f"is damaged ({error})") from error
        raise self._refusal(
            f"has the format {header['format']!r}, version {header['version']}, and this release "
            f"reads version {VERSION}. A newer gfoi-jax may read it"
        )

    def _refusal(self, fault: str) -> ValueError:
        return ValueError(
            f"checkpoint={str(self.path)!r} {fault}. The file is untouched: pass another path, or "
            "delete it to start afresh."
        )


def _named(run: Run) -> tuple[dict[str, Any], Any]:
    """The run's arrays, each under its path."""
    log = {"step": run.log.step, "nfev": run.log.nfev, "records": run.log.records}
    leaves, structure = jax.tree.flatten_with_path(
        {"carry": run.carry, "earlier": run.earlier, "log": log}
    )
    names = [jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in leaves]
    # Odd keys in a user's pytree could clash, or make no name for a file.
    safe = [
        name
        if name.isascii() and name.isprintable() and names.count(name) == 1
        else f"{ascii(name)[1:-1]}#{i}"
        for i, name in enumerate(names)
    ]
    return dict(zip(safe, (leaf for _, leaf in leaves), strict=True)), structure


def _reopened(run: Run, carry: Any) -> Any:
    """Lift the stops that this call would not have made: its target or budget may differ."""
    rules, status = run.engine.rules, carry.watch.status
    lifted = (status == Status.TARGET) & (carry.state.best_value > rules.target)
    lifted |= rules.persists & np.isin(status, [Status.STALLED, Status.FLAT])
    watch = carry.watch._replace(status=np.where(lifted, status.dtype.type(Status.RUNNING), status))
    return jax.device_put(carry._replace(watch=watch))
