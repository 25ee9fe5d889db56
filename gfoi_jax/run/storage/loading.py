"""Read a checkpoint of any format, and give the study that it holds."""

from typing import Any, BinaryIO, NamedTuple

from gfoi_jax.run.earlier import zip_formats
from gfoi_jax.run.options.options import Options
from gfoi_jax.run.restarts.run import Run
from gfoi_jax.run.storage import events, records, settings, snapshot
from gfoi_jax.run.storage.records import Position, UnusableError
from gfoi_jax.run.study.study import Study
from gfoi_jax.trials.evaluation import OutputSizes

SETTINGS, SNAPSHOT = b'{"kind":"settings"', b'{"kind":"snapshot"'


class Loaded(NamedTuple):
    """A file's study, and what a writer must know to go on with the file.

    Attributes:
        end: The position after the last whole record, or None if the file is of an older format.
        num_events: The number of events in the file.
        snapshot_bytes: The size of all its snapshots.
        needs_snapshot: Whether the events have left the path that this call takes from the last
            snapshot. Without a new one, every later opening would begin the same batch again.
    """

    study: Study
    end: Position | None = None
    num_events: int = 0
    snapshot_bytes: int = 0
    needs_snapshot: bool = False


def check_start(file: BinaryIO) -> None:
    """Refuse any other kind of file by its first bytes, however long it is."""
    start, _ = file.read(64), file.seek(0)
    if not (start.startswith(records.MAGIC) or zip_formats.is_zip(start)):
        raise UnusableError("is not a checkpoint, or its start is damaged")


def load(file: BinaryIO, options: Options) -> Loaded:
    with records.as_damage():
        is_zip = zip_formats.is_zip(file.read(64))
        return _from_zip(file, options) if is_zip else _from_journal(file, options)


def _from_zip(file: BinaryIO, options: Options) -> Loaded:
    old, arrays = zip_formats.read(file)
    stored, header = zip_formats.upgraded_header(old)
    settings.check(stored, old["version"], options)
    with options.searching():
        blank = Run.start(options, OutputSizes(*header["widths"]), header["round"], header["round"])
        arrays = zip_formats.upgraded_arrays(old["version"], arrays, blank)
        study = Study(snapshot.restored(blank, header, arrays))
    study.begin()
    return Loaded(study)


def _from_journal(file: BinaryIO, options: Options) -> Loaded:
    each, last, snapshot_bytes = [], b"", 0
    for payload, after in records.read(file):
        end = after
        if payload.startswith(b'{"kind":"pareto'):
            raise UnusableError("comes from pareto, not from minimize or Minimizer")
        if payload.startswith(SETTINGS):
            settings.check(records.decoded(payload)[0]["settings"], records.VERSION, options)
        elif payload.startswith(SNAPSHOT):
            last, snapshot_bytes = payload, snapshot_bytes + len(payload)
        else:
            each.append(payload)
    header, arrays = records.decoded(last)
    if header.get("found_noise") and not options.problem.stepper.noisy:
        options = options.with_found_noise()
    with options.searching():
        sizes, round = header["widths"] and OutputSizes(*header["widths"]), header["round"]
        doublings: Any = header.get("doublings", round)
        blank = Run.start(options, sizes, round, doublings)
        run = snapshot.restored(blank, header, arrays)
    replay = events.Replay(study := Study(run))
    replay.covered(map(records.decoded, each[: header["num_events"]]))
    for payload in each[header["num_events"] :]:
        replay.later(*records.decoded(payload))
    if needs_snapshot := not (replay.is_faithful or study.run.is_within_step):
        study.flush()
    return Loaded(study, end, len(each), snapshot_bytes, needs_snapshot)
