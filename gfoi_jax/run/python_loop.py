"""`minimize` with a Python objective: ask a study for tickets, and have a pool call the objective.

Without `asynchronous`, only the rows of the present batch are handed out, so the result does not
depend on the workers or on the clock. With it, a free worker gets a spare point.
"""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from typing import Any

import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.evolution import Evolution
from gfoi_jax.phases.status import Status
from gfoi_jax.run import calls, workers
from gfoi_jax.run.plan import Plan, UnderTraceError
from gfoi_jax.run.storage import Checkpoint
from gfoi_jax.run.study import Study
from gfoi_jax.run.tickets import NO_VALUE, Ticket
from gfoi_jax.trials.evaluation import Measured

# A run gives up at the end of a step if this many calls have failed, and none has succeeded.
_MAX_FAILURES = 100


def opened_pool(plan: Plan) -> Any:
    """A context with the pool that the options ask for."""
    option, timeout = plan.options["workers"], plan.options["timeout"]
    has_x64 = None if option is None and timeout is None else plan.users.has_x64
    function = functools.partial(calls.call, plan.problem.objective, has_x64)
    return workers.opened(option, function, timeout, calls.split(plan.problem.objective))


def warn_of_copied_generator(plan: Plan) -> None:
    """Warn if worker processes would each get a copy of the objective's random generator.

    Threads share one generator, and a single process of ours keeps its one copy.
    """
    option, objective = plan.options["workers"], plan.problem.objective
    is_shared = option in (None, 1, map) or isinstance(
        getattr(option, "__self__", option), ThreadPoolExecutor
    )
    if not is_shared and workers.holds_generator((objective.fun, *objective.args)):
        warnings.warn(
            "fun or args holds a random generator, of which each worker process gets a copy, so "
            "the workers would repeat each other's draws. Make a new one in each call, with "
            "np.random.default_rng(), or seed it from the key that noisy=True gives.",
            stacklevel=checks.users_stacklevel(),
        )


class PythonLoop:
    """Makes the calls of one run. `options` are those of `minimize`."""

    def __init__(self, study: Study, checkpoint: Checkpoint, pool: workers.Pool) -> None:
        self._study, self._checkpoint, self._pool = study, checkpoint, pool
        self._options: Mapping[str, Any] = study.plan.options
        if self._options["asynchronous"] and pool.capacity is None:
            raise ValueError(
                "asynchronous=True cannot go with a function like map as workers, which takes only "
                "whole batches. Pass the executor itself, or a number of processes."
            )
        # The tickets of each call that is in the pool, by the first one's id.
        self._in_pool: dict[int, list[Ticket]] = {}
        self._num_failures = 0
        self._has_succeeded = study.run.widths is not None

    def measure(self, row: np.ndarray) -> Measured | None:
        """Evaluate one point outside the run. It is None if the call fails and may be skipped."""
        stacked = self._study.plan.stepper.vectorized
        self._pool.submit(
            -1, calls.Task(self._study.flattening.points(row[None] if stacked else row))
        )
        _, value, error = self._pool.finished()
        if error is not None and not may_skip(error, self._study.plan):
            raise error
        return None if error else Measured(*(a[0] for a in value)) if stacked else value

    def run(self, watch: Callable[[], bool]) -> None:
        """Go on until the study is done. `watch` runs after each call, and can stop the run."""
        # These were in flight when an earlier process ended.
        self._submit(iter(list(self._study.pending.values())))
        with self._pool.keeping_values(self._tell):
            while self._hand_out():
                self._tell(self._pool.finished())
                if watch():
                    self._tell_those_in()
                    self._study.stop(Status.CALLBACK)
                    return

    def _tell_those_in(self) -> None:
        """Before the run stops, keep the values that have already come in."""
        for outcome in self._pool.drain():
            if outcome.error is None:
                self._tell(outcome)

    def _hand_out(self) -> bool:
        """Give the pool what there is to do, and say whether it has any work."""
        study, is_hopeless = (
            self._study,
            self._num_failures >= _MAX_FAILURES and not self._has_succeeded,
        )
        if self._options["asynchronous"]:
            assert self._pool.capacity is not None
            room = 0 if is_hopeless else max(0, self._pool.capacity - len(self._in_pool))
            self._submit(itertools.islice(iter(lambda: study.ask(spare=True), None), room))
        elif not self._in_pool and not is_hopeless:
            self._submit(iter(lambda: study.ask(spare=False), None))
        if is_hopeless and not self._in_pool:
            study.stop(Status.NO_VALID_VALUE)
        return bool(self._in_pool)

    def _submit(self, tickets: Iterator[Ticket]) -> None:
        plan, points = self._study.plan, self._study.flattening.points
        if plan.stepper.vectorized:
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
            first = group[0]
            x = points(np.array([t.row for t in group]) if plan.stepper.vectorized else first.row)
            key = None if first.key is None else (first.key, plan.key_impl)
            is_probe = first.origin.phase != Evolution.name and not first.is_final
            self._in_pool[first.id] = group
            self._pool.submit(first.id, calls.Task(x, key, is_probe))

    def _tell(self, outcome: workers.Outcome) -> None:
        tickets, error = self._in_pool.pop(outcome.id), outcome.error
        if error is not None and not may_skip(error, self._study.plan):
            raise error
        if error is not None:
            each = [NO_VALUE] * len(tickets)
        elif self._study.plan.stepper.vectorized:
            each = list(map(Measured, *outcome.value))
        else:
            each = [outcome.value]
        for ticket, measured in zip(tickets, each, strict=True):
            self._study.tell(ticket, measured)
        self._checkpoint.save()
        self._has_succeeded |= error is None
        if error is not None:
            self._num_failures += len(tickets)
            if self._num_failures == len(tickets):
                x = self._study.flattening.points(tickets[0].row)
                warn_of_failure(x, error, ", but result.trials.status lists them")


def may_skip(error: Exception, plan: Plan) -> bool:
    """Whether a call that ended with this error counts as a failed trial, and the run goes on."""
    # After a broken executor every later call would fail too.
    if isinstance(error, UnderTraceError | BrokenExecutor):
        return False
    return plan.options["on_error"] == "skip" or isinstance(error, workers.CallTimeoutError)


def warn_of_failure(x: PyTree, error: Exception, where_listed: str) -> None:
    warnings.warn(
        f"A call of fun failed at x={x}, and the run goes on without its value. Later failures "
        f"give no warning{where_listed}.\n{workers.traceback_of(error)}",
        stacklevel=checks.users_stacklevel(),
    )
