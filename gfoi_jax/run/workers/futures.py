"""The bookkeeping that all pools share whose calls are `concurrent.futures.Future`s."""

import abc
import concurrent.futures
import contextlib
import queue
from concurrent.futures import Future
from typing import Any

from gfoi_jax.run.workers.pool import CallResult, Pool
from gfoi_jax.run.workers.replies import Reply


class FuturePool(Pool):
    """Starts queued calls as room appears, and hands out outcomes as the calls end."""

    def __init__(self) -> None:
        super().__init__()
        # The id of each call that has started, until its outcome has been handed out.
        self._started: dict[Future[Reply], Any] = {}
        self._ended: queue.SimpleQueue[Future[Reply]] = queue.SimpleQueue()

    @abc.abstractmethod
    def _start(self, task: Any) -> Future[Reply]:
        """Start one call."""

    def _limit(self) -> int | None:
        """The most calls to have started at a time, or None to start all that are submitted."""
        return None

    def submit(self, id: Any, task: Any) -> None:
        super().submit(id, task)
        self._fill()

    def finished(self) -> CallResult:
        while self._started or self._queued:
            self._fill()
            try:
                # Waking now and then lets a pool that has grown take more calls.
                future = self._ended.get(timeout=1)
            except queue.Empty:
                continue
            if future in self._started:
                self._fill(freed=1)
                outcome = self._take(future)
                if not isinstance(outcome.error, Exception | None):
                    raise outcome.error
                return outcome
        raise IndexError("No call is waiting to be finished.")

    def drain(self) -> list[CallResult]:
        outcomes = [self._take(future) for future in list(self._started) if future.done()]
        return [outcome for outcome in outcomes if isinstance(outcome.error, Exception | None)]

    def wait_for_running(self) -> None:
        super().wait_for_running()
        if self._limit() is None:  # Some may then be waiting in the executor's own queue.
            for future in self._started:
                future.cancel()
        while not all(future.done() for future in self._started):
            concurrent.futures.wait(self._started, timeout=1)
            self._fill()  # It notices a cluster that has gone.

    def close(self) -> None:
        super().close()
        for future in [future for future in self._started if not future.done()]:
            del self._started[future]
            with contextlib.suppress(Exception):  # The executor may be gone.
                future.cancel()

    def _fill(self, freed: int = 0) -> None:
        limit = self._limit()
        while self._queued and (limit is None or len(self._started) - freed < limit):
            id, task = self._queued.popleft()
            try:
                future = self._start(task)
            except Exception as error:  # The executor is broken, or has been shut down.
                (future := Future()).set_exception(error)
            self._started[future] = id
            future.add_done_callback(self._ended.put)

    def _take(self, future: Future[Reply]) -> CallResult:
        if future.cancelled():
            reply = Reply(error=RuntimeError("The executor cancelled the call."))
        elif (error := future.exception()) is not None:
            reply = Reply(error=error)
        else:
            reply = future.result()
        return CallResult(self._started.pop(future), reply.value, reply.error)
