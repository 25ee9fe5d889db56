"""Check the options `workers` and `timeout`, and open the pool that they ask for."""

import contextlib
import sys
import warnings
from concurrent.futures import Executor
from typing import Any, TypeAlias

import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.run.workers.executor import ExecutorPool
from gfoi_jax.run.workers.mapped import Map, MapPool
from gfoi_jax.run.workers.pool import Function, InlinePool, Pool, Split

Option: TypeAlias = int | Map | Executor | None


def opened(
    option: Option, function: Function, timeout: float | None = None, split: Split | None = None
) -> contextlib.closing[Pool]:
    """A context that gives a pool, and on leaving ends any processes that the pool started.

    Args:
        option: None or 1 makes the calls here. A larger integer starts up to that many processes,
            and -1 one for each core. Or a function like `map`, an executor or a Dask client.
        function: Is called with each task.
        timeout: The seconds after which a call is ended, with a `TimeoutError` as its outcome.
        split: The same function in parts, with which our own processes start sooner.
    """
    if timeout is not None and np.ndim(timeout := checks.positive("timeout", timeout)):
        raise ValueError(f"timeout={timeout} is not allowed: it must be one number of seconds.")
    if isinstance(option, type) and hasattr(option, "map"):  # The built-in `map` is a class too.
        raise TypeError(f"workers={option.__name__} is a class. Pass an instance of it.")
    if hasattr(option, "map") and not hasattr(option, "submit"):
        raise TypeError(f"workers={option!r} is not an executor. Pass its method map instead.")
    if not (callable(option) or hasattr(option, "submit")):
        return contextlib.closing(_own_pool(option, function, timeout, split))
    if timeout is not None:
        raise ValueError(
            f"timeout={timeout:g} cannot go with workers={option!r}, because a call in a map or an "
            "executor cannot be ended from outside. Give workers as a number of processes, or let "
            "fun enforce the limit, as subprocess.run(..., timeout=...) does."
        )
    return contextlib.closing(_borrowed_pool(option, function))


def _own_pool(option: Any, function: Function, timeout: float | None, split: Split | None) -> Pool:
    if np.ndim(option) == 0 and option == -1:
        import loky

        # Unlike `os.cpu_count`, this follows the process's affinity and its container's quota.
        option = loky.cpu_count()
    count = 1 if option is None else checks.integer("workers", option, 1)
    if count == 1 and timeout is None:
        return InlinePool(function)

    import multiprocessing

    from gfoi_jax.run.workers.processes import ProcessPool

    if not multiprocessing.current_process().daemon:
        # A split puts off imports until a call needs them, and they must not count in a timeout.
        return ProcessPool(count, split if split and timeout is None else function, timeout)
    reason = "a daemonic process, such as a worker of multiprocessing.Pool, cannot start processes"
    if timeout is not None:
        raise ValueError(
            f"timeout={timeout:g} needs a worker process, but {reason}. Use "
            "concurrent.futures.ProcessPoolExecutor for the outer pool."
        )
    message = f"workers={count} is ignored, because {reason}."
    warnings.warn(message, stacklevel=checks.users_stacklevel())
    return InlinePool(function)


def _borrowed_pool(option: Any, function: Function) -> Pool:
    # Dask is slow to import, and whoever holds one of its objects has imported it already.
    if dask := sys.modules.get("distributed"):
        option = option.get_executor() if isinstance(option, dask.Client) else option
        if isinstance(option, dask.cfexecutor.ClientExecutor):
            from gfoi_jax.run.workers.cluster import DaskPool

            return DaskPool(option, function)
    return MapPool(option, function) if callable(option) else ExecutorPool(option, function)
