"""Call the objective in Python, through a pool of workers, and deal with the calls that fail."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from typing import Any, Self, TypeAlias

import numpy as np

from gfoi_jax.core import arrays, checks
from gfoi_jax.run import workers
from gfoi_jax.run.evaluators import calls
from gfoi_jax.run.evaluators.evaluator import MAX_FAILURES, Evaluator
from gfoi_jax.run.options.options import Options, UnderTraceError
from gfoi_jax.trials.evaluation import NO_VALUE, Evaluations

# Gets the evaluation of each row of a call, once the call has ended.
Receive: TypeAlias = Callable[[list[Evaluations]], None]


class PythonEvaluator(Evaluator):
    """It is a context, which ends any processes that it has started.

    Attributes:
        has_returned: Whether any call has returned, with a valid value or not.
    """

    def __init__(self, options: Options, fatal: tuple[type[Exception], ...] = ()) -> None:
        """A call that raises one of the `fatal` errors is never skipped."""
        super().__init__(options)
        self.has_returned = False
        # After a broken executor every later call would fail too.
        self._fatal: tuple[type[Exception], ...] = (UnderTraceError, BrokenExecutor, *fatal)
        self._num_failures = 0
        self._num_submitted = 0
        self._calls: dict[int, tuple[np.ndarray, Receive]] = {}

    def __enter__(self) -> Self:
        options = self.options
        is_here = options.workers is None and options.timeout is None
        has_x64 = None if is_here else options.users.has_x64
        call = functools.partial(calls.call, options.problem.objective, has_x64)
        self._context = workers.opened(
            options.workers, call, options.timeout, calls.split(options.problem.objective)
        )
        self._pool = self._context.__enter__()
        self._calls.clear()
        return self

    def __exit__(self, *details: Any) -> None:
        self._context.__exit__(*details)

    @property
    def capacity(self) -> int | None:
        """How many calls can run at once, or None if the pool takes only whole batches."""
        return self._pool.capacity

    @property
    def num_out(self) -> int:
        return len(self._calls)

    @property
    def is_hopeless(self) -> bool:
        return self._num_failures >= MAX_FAILURES and not self.has_returned

    def submit(
        self,
        rows: np.ndarray,
        receive: Receive,
        key: np.ndarray | None = None,
        is_probe: bool = False,
    ) -> None:
        """Hand out one call. It has one row, unless the objective is vectorized.

        `key` is the words of a noisy objective's key. In a probe, an overflow counts as +inf.
        """
        x = self.flattening.points(rows if self.options.vectorized else rows[0])
        task = calls.Task(x, None if key is None else (key, self.options.key_impl), is_probe)
        self._num_submitted += 1
        self._calls[self._num_submitted] = rows, receive
        self._pool.submit(self._num_submitted, task)

    def wait(self) -> None:
        """Wait until a call has ended, and pass its evaluations on."""
        self._deliver(self._pool.finished())

    def keep_those_in(self) -> None:
        """Before a run stops, pass on the values that have already come in."""
        for outcome in self._pool.drain():
            if outcome.error is None:
                self._deliver(outcome)

    def keeping_values(self) -> contextlib.AbstractContextManager[None]:
        """If the block raises, the calls that are running still pass their values on."""
        return self._pool.keeping_values(self._deliver)

    def evaluate_one(self, row: np.ndarray) -> Evaluations:
        received: list[Evaluations] = []
        self.submit(row[None], received.extend)
        self.wait()
        return received[0]

    def _deliver(self, outcome: workers.CallResult) -> None:
        rows, receive = self._calls.pop(outcome.id)
        if (error := outcome.error) is None:
            self.has_returned = True
            receive(arrays.rows(outcome.value) if self.options.vectorized else [outcome.value])
            return
        is_timeout = isinstance(error, workers.CallTimeoutError)
        if isinstance(error, self._fatal) or not (self.options.on_error == "skip" or is_timeout):
            raise error
        receive([NO_VALUE] * len(rows))
        is_first_failure = self._num_failures == 0
        self._num_failures += len(rows)
        if is_first_failure:
            warnings.warn(
                f"A call of fun failed at x={self.flattening.points(rows[0])}, and the run goes on "
                "without its value. Later failures give no warning, but the trials of a Result "
                f"list them.\n{workers.traceback_of(error)}",
                stacklevel=checks.users_stacklevel(),
            )


def warn_of_copied_generator(options: Options) -> None:
    """Warn if worker processes would each get a copy of the objective's random generator.

    Threads share one generator, and a single process of ours keeps its one copy.
    """
    option, objective = options.workers, options.problem.objective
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
