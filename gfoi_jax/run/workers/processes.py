"""A pool of our own worker processes, in which a crash or a timeout costs only one call.

Each worker is a loky executor with one process, since an executor breaks as a whole. loky neither
forks, as JAX is not safe to fork, nor runs the user's script again.

Each running call has a thread here, which borrows an idle worker and waits for its reply. If none
comes, the thread kills the worker, and a new process starts for the next call.
"""

import concurrent.futures
import contextlib
import functools
import math
import multiprocessing
import multiprocessing.resource_tracker
import os
import pickle
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from typing import Any

import cloudpickle
import jax
import loky

from gfoi_jax.run.workers import serving
from gfoi_jax.run.workers.futures import FuturePool
from gfoi_jax.run.workers.pool import CallTimeoutError, Function, Split
from gfoi_jax.run.workers.replies import Pickled, Reply, failure

THREAD_LIMITS = [
    *(f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")),
    "VECLIB_MAXIMUM_THREADS",
]
# How long the idle workers get to close their files and run their exit handlers.
EXIT_SECONDS = 2.0


class ProcessPool(FuturePool):
    """Starts its `count` processes together, when the first call is submitted."""

    def __init__(self, count: int, function: Function | Split, timeout: float | None) -> None:
        super().__init__()
        self._timeout = timeout or math.inf
        self._closing = threading.Event()
        self._split = function if isinstance(function, Split) else None
        if self._split is not None:
            tail = cloudpickle.dumps(self._split.tail)
            function = functools.partial(serving.call_split, self._split.head, tail)
        pickled = Pickled(function).data
        environment = _environment(count)
        self._workers = [_Worker(pickled, environment, self._closing) for _ in range(count)]
        self._unstarted = list(self._workers)
        # Last in, first out, so that the calls keep to the processes whose caches are warm.
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        self._launchers = ThreadPoolExecutor(count, "gfoi-launch")
        self._callers = ThreadPoolExecutor(count, "gfoi-call")

    @property
    def capacity(self) -> int:
        return len(self._workers)

    def close(self) -> None:
        try:
            super().close()
            self._closing.set()
            self._launchers.shutdown()
            self._callers.shutdown()
            for worker in self._workers:
                worker.dismiss()
            deadline = time.monotonic() + EXIT_SECONDS
            while time.monotonic() < deadline and any(w.is_alive() for w in self._workers):
                time.sleep(0.005)
        finally:
            self._closing.set()
            for worker in self._workers:
                worker.kill()

    def _start(self, task: Any) -> Future[Reply]:
        while self._unstarted:
            self._launchers.submit(self._launch, self._unstarted.pop())
        return self._callers.submit(self._call, task)

    def _launch(self, worker: "_Worker") -> None:
        try:
            worker.launch()
        except Exception:  # Its first call tries again, and reports the failure.
            worker.kill()
        finally:
            self._idle.put(worker)

    def _call(self, task: Any) -> Reply:
        if self._split is None:
            return self._send(task)
        reply = self._send(task := self._split.plain(task))
        if reply.error is not None:
            return reply
        value, is_whole = reply.value
        return Reply(value if is_whole else self._split.tail(task, value))

    def _send(self, task: Any) -> Reply:
        worker = self._idle.get()
        try:
            return worker.call(cloudpickle.dumps(task), self._timeout)
        finally:
            self._idle.put(worker)


def _environment(count: int) -> dict[str, str]:
    """The settings with which this many workers share the machine. The user's own come first."""
    config: Any = jax.config
    settings = dict.fromkeys(THREAD_LIMITS, str(max(loky.cpu_count() // count, 1)))
    # JAX would otherwise claim three quarters of a GPU's memory, which the caller may hold already.
    settings["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    # Merely starting JAX on a GPU takes hundreds of megabytes of it, so many workers could fill it.
    platforms = config.jax_platforms or ("cpu" if count > 1 else "")
    # On a TPU's host JAX chooses the TPU by itself, and that serves only the caller's process.
    settings["JAX_PLATFORMS"] = "cpu" if "tpu" in platforms else platforms
    settings = {name: os.environ.get(name, value) for name, value in settings.items()}
    settings["JAX_ENABLE_X64"] = str(config.jax_enable_x64)
    # loky would replace a process that has grown by 300 MB, and so lose the function's state.
    settings["LOKY_MAX_MEMORY_LEAK_SIZE"] = str(sys.maxsize)
    return settings


class _Worker:
    """One executor at a time, and its process."""

    def __init__(
        self, function: bytes, environment: dict[str, str], closing: threading.Event
    ) -> None:
        self._function = function
        self._environment = environment
        self._closing = closing
        self._executor: Any = None
        self._process: Any = None

    def launch(self) -> None:
        """Start a new process, and wait until it holds the function."""
        self.kill()
        lifeline, self._lifeline = multiprocessing.Pipe(duplex=False)
        with lifeline:
            self._executor = _new_executor(lifeline, self._environment)
            pid = self._result(math.inf, os.getpid)
        self._process = {child.pid: child for child in multiprocessing.active_children()}.get(pid)
        # To kill the process during this transfer would leave a thread of loky's waiting for ever.
        self._executor.submit(serving.install, self._function).result()
        # Unpickle now, before any timeout runs. A failure is repeated, and reported, in each call.
        self._result(math.inf, serving.answer, b"")

    def call(self, task: bytes, timeout: float) -> Reply:
        """Make one call, in a new process if the last one has ended."""
        try:
            if not self.is_alive():
                self.launch()
            reply = self._result(timeout, serving.answer, task)
        except CallTimeoutError as error:
            self.kill()
            return Reply(error=error.with_traceback(None))
        except BrokenExecutor:
            return Reply(error=_death(self.kill()))
        return Reply(pickle.loads(reply)) if isinstance(reply, bytes) else failure(*reply)

    def is_alive(self) -> bool:
        return self._process is not None and self._process.is_alive()

    def dismiss(self) -> None:
        """Let an idle process end by itself."""
        if self._executor is not None:
            self._executor.shutdown(wait=False)

    def kill(self) -> int | None:
        """End the process and all that it started, and return its exit code if it had started."""
        executor, self._executor = self._executor, None
        process, self._process = self._process, None
        if executor is not None:
            # loky walks the tree of processes, which finds those that left the process group.
            executor.shutdown(kill_workers=True)
            self._lifeline.close()
        if process is None:
            return None
        # The group holds those whose parent has died.
        if sys.platform != "win32":
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
        process.join()
        return process.exitcode

    def _result(self, timeout: float, function: Callable[..., Any], *args: Any) -> Any:
        deadline = time.monotonic() + timeout
        if self._closing.is_set():
            raise BrokenExecutor
        future = self._executor.submit(function, *args)
        while concurrent.futures.wait([future], min(0.05, deadline - time.monotonic())).not_done:
            # loky does not see a death while a child of the dead process holds its pipes open.
            has_died = self._process is not None and not self.is_alive()
            if has_died or self._closing.is_set():
                raise BrokenExecutor
            if time.monotonic() >= deadline:
                raise CallTimeoutError(f"The call was ended after timeout={timeout:g} seconds.")
        return future.result()


def _new_executor(lifeline: Any, environment: dict[str, str]) -> Any:
    """An executor whose process, if this thread starts it, does not hear Ctrl-C as it starts."""
    # The first executor starts loky's resource tracker, which inherits these options.
    # It removes the semaphores of a killed run, and need not warn of them.
    sys.warnoptions.append(quiet := "ignore:resource_tracker")
    try:
        executor = loky.ProcessPoolExecutor(
            1, initializer=serving.detach, initargs=(lifeline,), env=environment
        )
    finally:
        sys.warnoptions.remove(quiet)
    if sys.platform != "win32":
        # The process inherits this thread's mask. Starting a tracker clears it, so that is first.
        multiprocessing.resource_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    return executor


def _death(code: int | None) -> RuntimeError:
    if code is None:
        return RuntimeError("The worker process died as it started.")
    cause = f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit code {code}"
    return RuntimeError(
        f"The worker process died during the call ({cause}). It may have crashed or run out of "
        "memory."
    )
