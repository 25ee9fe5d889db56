"""A pool around the user's `concurrent.futures.Executor`, which is left running afterwards.

An executor of processes pickles the function for every call, and the function may hold large data.
So the function travels in a `_Parcel`, which is pickled once, and each worker keeps the last
function that it unpacked. An executor cannot address a worker, so the bytes go with every call.
"""

import concurrent.futures
import os
from concurrent.futures import Executor, Future
from typing import Any

from gfoi_jax.run.workers.futures import FuturePool
from gfoi_jax.run.workers.pool import Function
from gfoi_jax.run.workers.replies import Pickled, Reply, attempt

# In a worker process: the latest function, under the token of its parcel.
_unpacked: dict[bytes, Function] = {}


class ExecutorPool(FuturePool):
    """`capacity` is the executor's number of workers, or if it tells none, this machine's cores."""

    def __init__(self, executor: Executor, function: Function) -> None:
        super().__init__()
        self._executor = executor
        # The standard library's workers run the user's script, and its initializer may have set
        # globals there, which a copy of the function would not see.
        is_same_script = isinstance(executor, concurrent.futures.ProcessPoolExecutor)
        self._parcel = _Parcel(function, os.urandom(16), is_same_script)

    @property
    def capacity(self) -> int:
        return self._limit() or os.cpu_count() or 1

    def _limit(self) -> int | None:
        # `Executor` has no public size. mpi4py has the first name, and most others the last.
        for name in ("num_workers", "max_workers", "_max_workers"):
            if isinstance(count := getattr(self._executor, name, None), int) and count > 0:
                return count
        return None

    def _start(self, task: Any) -> Future[Reply]:
        return self._executor.submit(attempt, self._parcel, task)


class _Parcel:
    """Calls the function. Threads use it as it is, and processes receive a `_Delivery`."""

    def __init__(self, function: Function, token: bytes, is_same_script: bool) -> None:
        self._function, self._token, self._is_same_script = function, token, is_same_script
        self._pickled: Pickled | None = None

    def __call__(self, task: Any) -> Any:
        return self._function(task)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._pickled is None:
            self._pickled = Pickled(self._function, is_same_script=self._is_same_script)
        return _Delivery, (self._token, self._pickled)


class _Delivery:
    """Unpickles the function within the call, where a failure does not break the executor."""

    def __init__(self, token: bytes, pickled: Pickled) -> None:
        self._token, self._pickled = token, pickled

    def __call__(self, task: Any) -> Any:
        if (function := _unpacked.get(self._token)) is None:
            _unpacked.clear()
            function = _unpacked[self._token] = self._pickled.load()
        return function(task)
