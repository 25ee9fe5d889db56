"""The checkpoint of `pareto`: a journal of its evaluations, and nothing else.

It has the framing of `minimize`'s checkpoints. Its first record holds the call's settings, and each
later one some evaluations. So it holds no internals that a later release would have to migrate.
"""

from typing import NamedTuple, NoReturn

from gfoi_jax.multiobjective.evaluations import Evaluations
from gfoi_jax.run.plan import Plan
from gfoi_jax.run.storage import records, settings
from gfoi_jax.run.storage.held_file import HeldFile
from gfoi_jax.run.storage.records import UnusableError
from gfoi_jax.trials.evaluation import Widths

_SETTINGS, _EVALUATIONS = "pareto settings", "evaluations"


class Entry(NamedTuple):
    """`count` evaluations, of which those that another dominates may have been left out."""

    count: int  # type: ignore[assignment]
    evaluations: Evaluations
    widths: Widths | None


class Log(HeldFile):
    """A run's file, or no file if `path` is None. `stored` is what it held when it was opened."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.options["checkpoint"])
        self._plan, self.stored = plan, list[Entry]()

    @property
    def is_kept(self) -> bool:
        return self._journal is not None

    def open(self) -> None:
        """Read the file, or make it at once, so that a bad path fails before any call."""
        if self._journal is None:
            return
        with self._refusals():
            if (file := self._acquired()) is None:
                header = {"kind": _SETTINGS, "settings": settings.settings_of(self._plan)}
                self._create([records.encoded(header, {})])
            else:
                with file, records.as_damage():
                    if not file.read(len(records.MAGIC)) == records.MAGIC:
                        raise UnusableError("comes from minimize or Minimizer, not from pareto")
                    for payload, self._journal.end in records.read(file):
                        self._read(*records.decoded(payload))
                if sum(entry.count for entry in self.stored) < self._plan.options["max_evals"]:
                    self._journal.check_writable()
        self._is_writer = True

    def append(self, count: int, new: Evaluations, widths: Widths | None) -> None:
        assert self._journal is not None
        header = {"kind": _EVALUATIONS, "count": count, "widths": widths}
        self._journal.queue.append(records.encoded(header, new._asdict()))
        self.save()

    def refuse(self, fault: str) -> NoReturn:
        with self._refusals():
            raise UnusableError(fault)

    def _read(self, header: records.Header, arrays: records.Arrays) -> None:
        if header["kind"] == _SETTINGS:
            settings.check(header["settings"], records.VERSION, self._plan)
        elif header["kind"] == _EVALUATIONS:
            widths = header["widths"] and Widths(*header["widths"])
            self.stored.append(Entry(header["count"], Evaluations(**arrays), widths))
        else:
            raise UnusableError("comes from minimize or Minimizer, not from pareto")
