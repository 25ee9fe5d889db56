"""`minimize` with a Python objective: ask a study for tickets, and have an evaluator call them.

Without `asynchronous`, only the rows of the present batch are handed out, so the result does not
depend on the workers or on the clock. With it, a free worker gets a spare point.
"""

import functools
import itertools
from collections.abc import Callable, Iterable

import numpy as np

from gfoi_jax.phases.evolution import Evolution
from gfoi_jax.phases.status import Status
from gfoi_jax.run.evaluators.python import PythonEvaluator
from gfoi_jax.run.storage import Checkpoint
from gfoi_jax.run.study.study import Study
from gfoi_jax.run.study.tickets import Ticket
from gfoi_jax.trials.evaluation import Evaluations


class PythonLoop:
    def __init__(self, study: Study, checkpoint: Checkpoint, evaluator: PythonEvaluator) -> None:
        self._study = study
        self._checkpoint = checkpoint
        self._evaluator = evaluator
        if study.options.asynchronous and evaluator.capacity is None:
            raise ValueError(
                "asynchronous=True cannot go with a function like map as workers, which takes only "
                "whole batches. Pass the executor itself, or a number of processes."
            )
        evaluator.has_returned |= study.run.output_sizes is not None

    def run(self, watch: Callable[[], bool]) -> None:
        """Go on until the study is done. `watch` runs after each call, and can stop the run."""
        # These were in flight when an earlier process ended.
        self._submit(list(self._study.pending.values()))
        with self._evaluator.keeping_values():
            while self._hand_out():
                self._evaluator.wait()
                if watch():
                    self._evaluator.keep_those_in()
                    self._study.stop(Status.CALLBACK)
                    return

    def _hand_out(self) -> bool:
        """Give the evaluator what there is to do, and say whether it has any work."""
        study, evaluator = self._study, self._evaluator
        if evaluator.is_hopeless:
            if not evaluator.num_out:
                study.stop(Status.NO_VALID_VALUE)
        elif study.options.asynchronous:
            room = max(0, (evaluator.capacity or 0) - evaluator.num_out)
            self._submit(itertools.islice(iter(lambda: study.ask(spare=True), None), room))
        elif not evaluator.num_out:
            self._submit(iter(lambda: study.ask(spare=False), None))
        return evaluator.num_out > 0

    def _submit(self, tickets: Iterable[Ticket]) -> None:
        if self._study.options.vectorized:
            # One call takes a restart's batch, or all points of a noisy run's final draw.
            batches = itertools.groupby(
                tickets, lambda t: (t.origin, t.key is None or t.key.tobytes())
            )
            groups = [list(group) for _, group in batches]
        else:
            groups = [[ticket] for ticket in tickets]
        if groups:
            self._checkpoint.save()
        for group in groups:
            first, rows = group[0], np.array([ticket.row for ticket in group])
            is_probe = first.origin.phase != Evolution.name and not first.is_final
            self._evaluator.submit(rows, functools.partial(self._tell, group), first.key, is_probe)

    def _tell(self, tickets: list[Ticket], each: list[Evaluations]) -> None:
        for ticket, evaluation in zip(tickets, each, strict=True):
            self._study.tell(ticket, evaluation)
        self._checkpoint.save()
