"""A pool around a function like `map`, which takes the queued tasks as one batch."""

import collections
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

from gfoi_jax.run.workers.pool import CallResult, Function, Pool
from gfoi_jax.run.workers.replies import Reply, attempt

Map: TypeAlias = Callable[[Function, Iterable[Any]], Iterable[Any]]


class MapPool(Pool):
    """Reads the map's results one at a time, so that those before an error are not lost.

    An exception from the function is an outcome. One from the map itself belongs to no call, so
    `finished` raises it.
    """

    def __init__(self, map: Map, function: Function) -> None:
        super().__init__()
        self._map, self._call = map, functools.partial(_numbered_attempt, function)
        self._arrived: collections.deque[CallResult] = collections.deque()
        self._batch: Iterator[None] = iter(())

    @property
    def capacity(self) -> None:
        return None

    def finished(self) -> CallResult:
        if not self._arrived:
            next(self._batch, None)
        if not self._arrived and self._queued:
            self._batch = self._run_queued()
            next(self._batch, None)
        return self._arrived.popleft()

    def drain(self) -> list[CallResult]:
        return [self._arrived.popleft() for _ in range(len(self._arrived))]

    def close(self) -> None:
        super().close()
        self._batch = iter(())  # An executor's map cancels its calls when its iterator is dropped.

    def _run_queued(self) -> Iterator[None]:
        """Map the queued tasks, and pause whenever the next result may have to be waited for."""
        ids, tasks = zip(*self._queued, strict=True)
        self._queued.clear()
        results, count = self._map(self._call, list(enumerate(tasks))), 0
        for count, (index, reply) in enumerate(results, 1):
            if count <= len(ids):
                self._arrived.append(CallResult(ids[index], reply.value, reply.error))
            if count < len(ids) and not isinstance(results, list | tuple):
                yield
        if count != len(ids):
            raise ValueError(f"workers returned {count} results for {len(ids)} calls, unlike map.")


def _numbered_attempt(function: Function, numbered: tuple[int, Any]) -> tuple[int, Reply]:
    """The number keeps a result with its task, even if the map drops or reorders results."""
    return numbered[0], attempt(function, numbered[1])
