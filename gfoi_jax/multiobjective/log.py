"""The checkpoint of `pareto`: a journal of its evaluations, and nothing else.

It has the framing of `minimize`'s checkpoints. Its first record holds the call's settings, and each
later one some evaluations. So it holds no internals that a later release would have to migrate.
"""

from typing import NamedTuple

from gfoi_jax.multiobjective.evaluations import VectorEvaluations
from gfoi_jax.run.options.options import Options
from gfoi_jax.run.storage import records, settings
from gfoi_jax.run.storage.held_file import HeldFile
from gfoi_jax.run.storage.records import UnusableError
from gfoi_jax.trials.evaluation import OutputSizes

_SETTINGS, _EVALUATIONS = "pareto settings", "evaluations"


class StoredBatch(NamedTuple):
    """`count` evaluations, of which those that another dominates may have been left out."""

    count: int  # type: ignore[assignment]
    evaluations: VectorEvaluations
    sizes: OutputSizes | None


class ParetoFile(HeldFile):
    """A run's file, or no file if `path` is None. `stored` is what it held when it was opened."""

    def __init__(self, options: Options) -> None:
        super().__init__(options.checkpoint)
        self._options, self.stored = options, list[StoredBatch]()

    @property
    def is_kept(self) -> bool:
        return self._journal is not None

    def open(self) -> None:
        """Read the file, or make it at once, so that a bad path fails before any call."""
        if self._journal is None:
            return
        with self.refusals():
            if (file := self._acquired()) is None:
                header = {"kind": _SETTINGS, "settings": settings.settings_of(self._options)}
                self._create([records.encoded(header, {})])
            else:
                with file, records.as_damage():
                    if not file.read(len(records.MAGIC)) == records.MAGIC:
                        raise UnusableError("comes from minimize or Minimizer, not from pareto")
                    for payload, self._journal.end in records.read(file):
                        self._read(*records.decoded(payload))
                if sum(entry.count for entry in self.stored) < (self._options.max_evals or 0):
                    self._journal.check_writable()
        self._is_writer = True

    def append(self, count: int, new: VectorEvaluations, sizes: OutputSizes | None) -> None:
        assert self._journal is not None
        header = {"kind": _EVALUATIONS, "count": count, "widths": sizes}
        self._journal.queue.append(records.encoded(header, new._asdict()))
        self.save()

    def _read(self, header: records.Header, arrays: records.Arrays) -> None:
        if header["kind"] == _SETTINGS:
            settings.check(header["settings"], records.VERSION, self._options)
        elif header["kind"] == _EVALUATIONS:
            sizes = header["widths"] and OutputSizes(*header["widths"])
            self.stored.append(StoredBatch(header["count"], VectorEvaluations(**arrays), sizes))
        else:
            raise UnusableError("comes from minimize or Minimizer, not from pareto")
