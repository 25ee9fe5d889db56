"""A pool on a Dask cluster, which is left running afterwards.

The function goes to the cluster once, as a worker plugin. Scattered data would be lost with the
workers that hold it, and would draw all calls to those workers. A plugin also reaches each worker
that joins later, or that replaces a dead one.
"""

import contextlib
import functools
import math
import os
import time
import uuid
from concurrent.futures import Future, InvalidStateError
from typing import Any

import distributed

from gfoi_jax.run.workers.futures import FuturePool
from gfoi_jax.run.workers.pool import Function
from gfoi_jax.run.workers.replies import Pickled, Reply, attempt


class DaskPool(FuturePool):
    """`capacity` follows the cluster's threads. While it has none, it is this machine's cores."""

    def __init__(self, executor: Any, function: Function) -> None:
        super().__init__()
        # Dask's executor has no public way to its client.
        self._executor, self._client = executor, vars(executor)["_client"]
        self._name = f"gfoi-{uuid.uuid4().hex}"
        self._num_threads, self._counted_at = 0, -math.inf
        self._client.register_plugin(_Plugin(Pickled(function)), name=self._name)

    @property
    def capacity(self) -> int:
        return self._limit() or os.cpu_count() or 1

    def close(self) -> None:
        super().close()
        if self._client.status == "running":
            with contextlib.suppress(Exception):  # A worker may die as it is being told.
                self._client.unregister_worker_plugin(self._name)

    def _limit(self) -> int | None:
        if self._client.status == "closed":
            # A closed client may have stopped the loop that would have ended its futures.
            for future in self._started:
                with contextlib.suppress(InvalidStateError):
                    future.set_exception(RuntimeError("The Dask client was closed."))
        elif time.monotonic() > self._counted_at + 1:
            with contextlib.suppress(Exception):  # Keep the last count if the scheduler is gone.
                self._num_threads = sum(self._client.nthreads().values())
            self._counted_at = time.monotonic()
        return self._num_threads or None

    def _start(self, task: Any) -> Future[Reply]:
        # Dask would merge equal calls if they were pure, and it looks into tuples for its own keys.
        return self._executor.submit(functools.partial(_call, self._name, task), pure=False)


class _Plugin(distributed.WorkerPlugin):
    """Holds the function on a worker, and unpickles it in the first call."""

    def __init__(self, pickled: Pickled) -> None:
        self._pickled = pickled

    @functools.cached_property
    def function(self) -> Function:
        return self._pickled.load()


def _call(name: str, task: Any) -> Reply:
    plugin: Any = distributed.get_worker().plugins[name]
    return attempt(lambda task: plugin.function(task), task)
