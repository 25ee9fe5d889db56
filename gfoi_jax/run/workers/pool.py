"""What every pool offers, and the simplest pool, which makes the calls in this thread."""

import abc
import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

Function: TypeAlias = Callable[[Any], Any]


class CallTimeoutError(TimeoutError):
    """A pool ended a call that overran. A function's own `TimeoutError` is an ordinary error."""


class CallResult(NamedTuple):
    """How a call ended. `error` is None if the call returned `value`."""

    id: Any
    value: Any
    error: Exception | None


class Split(NamedTuple):
    """A function in parts, so that a worker process need not import JAX to call it.

    With `task = plain(task)`, the function's value is `tail(task, head(task))`.

    Attributes:
        plain: Gives the task in types that a worker can unpickle without this package.
        head: Runs in the worker.
        tail: Runs here. If the worker has imported JAX anyway it runs there, since the head's
            value may then hold arrays on the worker's devices.
    """

    plain: Function
    head: Function
    tail: Callable[[Any, Any], Any]


class Pool(abc.ABC):
    """Calls one function on the tasks that are submitted. Use a pool from one thread only."""

    def __init__(self) -> None:
        self._queued: collections.deque[tuple[Any, Any]] = collections.deque()

    @property
    def capacity(self) -> int | None:
        """How many calls can run at once, or None if the pool takes only whole batches."""
        return 1

    def submit(self, id: Any, task: Any) -> None:
        """Queue the call `function(task)`, without waiting for a free worker."""
        self._queued.append((id, task))

    @abc.abstractmethod
    def finished(self) -> CallResult:
        """Wait until a submitted call has ended, and return its outcome.

        A `KeyboardInterrupt` or `SystemExit` from the function is raised, and is not an outcome.
        """

    def drain(self) -> list[CallResult]:
        """Return the outcomes that are already in, without waiting or starting a call."""
        return []

    def wait_for_running(self) -> None:
        """Start no more calls, and wait for those that are running. `drain` then has them."""
        self._queued.clear()

    @contextlib.contextmanager
    def keeping_values(self, keep: Callable[[CallResult], None]) -> Iterator[None]:
        """If the block raises, give `keep` the calls that have returned a value.

        After an error it waits for those that are running, unless Ctrl-C ends the wait.
        """
        try:
            yield
        except BaseException as error:
            try:
                if isinstance(error, Exception):
                    self.wait_for_running()
            finally:
                for outcome in self.drain():
                    if outcome.error is None:
                        with contextlib.suppress(Exception):  # The first error is the one to raise.
                            keep(outcome)
            raise

    def close(self) -> None:
        """Give up the calls that have not ended. `drain` still returns the others."""
        self._queued.clear()


class InlinePool(Pool):
    """Makes the oldest queued call whenever an outcome is wanted."""

    def __init__(self, function: Function) -> None:
        super().__init__()
        self._function = function

    def finished(self) -> CallResult:
        id, task = self._queued.popleft()
        try:
            return CallResult(id, self._function(task), None)
        except Exception as error:
            return CallResult(id, None, error)
