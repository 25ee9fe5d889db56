"""A pool of our own worker processes, in which a crash or a timeout costs only one call.

Each running call has a thread here, which borrows an idle worker, sends it the task and waits for
the reply. If none comes, the thread kills the worker, and a new process starts for the next call.
`serving.py` is the workers' side.

The processes come from joblib's loky, which neither forks, as JAX is not safe to fork, nor runs the
user's script again.
"""

import contextlib
import math
import multiprocessing
import multiprocessing.resource_tracker
import os
import pickle
import queue
import shutil
import signal
import sys
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import joblib
from joblib.externals.loky.backend import resource_tracker
from joblib.externals.loky.backend.process import LokyProcess
from joblib.externals.loky.backend.utils import kill_process_tree

from gfoi_jax.run.workers import pickling, serving
from gfoi_jax.run.workers.futures import FuturePool
from gfoi_jax.run.workers.pool import CallTimeoutError, Function
from gfoi_jax.run.workers.replies import Reply

THREAD_LIMITS = [
    *(f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")),
    "VECLIB_MAXIMUM_THREADS",
]
# How long the idle workers get to close their files and run their exit handlers.
EXIT_SECONDS = 2.0
# multiprocessing keeps one table of child processes, and does not guard it against threads.
_process_table = threading.RLock()


class ProcessPool(FuturePool):
    """Starts up to `count` processes, each when it is first needed."""

    def __init__(self, count: int, function: Function, timeout: float | None) -> None:
        super().__init__()
        self._timeout, self._closing = timeout or math.inf, threading.Event()
        environment = _environment(count)
        pickled = pickling.Pickled(function)
        self._workers = [_Worker(pickled, environment, self._closing) for _ in range(count)]
        # Last in, first out, so that a running process is preferred to starting another.
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(count, "gfoi-worker")

    @property
    def capacity(self) -> int:
        return len(self._workers)

    def close(self) -> None:
        try:
            super().close()
            self._closing.set()
            self._threads.shutdown()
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
        return self._threads.submit(self._call, pickling.by_value(task))

    def _call(self, task: bytes) -> Reply:
        worker = self._idle.get()
        try:
            return worker.call(task, self._timeout)
        finally:
            self._idle.put(worker)


def _environment(count: int) -> dict[str, str]:
    """The settings with which this many workers share the machine. The user's own come first."""
    settings = dict.fromkeys(THREAD_LIMITS, str(max(joblib.cpu_count() // count, 1)))
    # JAX would otherwise claim three quarters of a GPU's memory, which the caller may hold already.
    settings["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    # Merely starting JAX on a GPU takes hundreds of megabytes of it, so many workers could fill it.
    platforms = jax.config.jax_platforms or ("cpu" if count > 1 else "")  # type: ignore[attr-defined]
    # On a TPU's host JAX chooses the TPU by itself, and that serves only the caller's process.
    settings["JAX_PLATFORMS"] = "cpu" if "tpu" in platforms else platforms
    return {name: os.environ.get(name, value) for name, value in settings.items()}


class _Worker:
    """One process at a time, and the connections to it."""

    def __init__(
        self, function: pickling.Pickled, environment: dict[str, str], closing: threading.Event
    ) -> None:
        self._function, self._environment, self._closing = function, environment, closing
        self._process: Any = None

    def call(self, task: bytes, timeout: float) -> Reply:
        """Make one call, in a new process if the last one has ended."""
        try:
            if not self.is_alive():
                self._launch()
                self._receive(math.inf)  # The process is listening.
                self._connection.send(self._function)
                self._receive(math.inf)  # The process has unpickled the function.
            self._connection.send_bytes(task)
            reply = self._receive(timeout)
        except TimeoutError as error:
            self.kill()
            return Reply(error=error.with_traceback(None))
        except (EOFError, ConnectionError):
            code = self.kill()
            cause = (
                f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit code {code}"
            )
            message = f"The worker process died during the call ({cause})."
            return Reply(error=RuntimeError(f"{message} It may have crashed or run out of memory."))
        return pickle.loads(reply)

    def is_alive(self) -> bool:
        with _process_table:
            return self._process is not None and self._process.is_alive()

    def dismiss(self) -> None:
        """Let an idle process end by itself."""
        if self._process is not None:
            with contextlib.suppress(OSError):
                self._connection.send_bytes(b"")

    def kill(self) -> int:
        """End the process and all that it started, and return its exit code."""
        with _process_table:
            if (process := self._process) is None:
                return 0
            # Walking the tree finds children that left the process group. It may need `pgrep`.
            if process.is_alive() and (sys.platform == "win32" or shutil.which("pgrep")):
                kill_process_tree(process)
            if sys.platform != "win32":
                if process.is_alive():
                    os.kill(process.pid, signal.SIGKILL)
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)
            process.join()
            self._connection.close()
            self._lifeline.close()
            self._process = None
            return process.exitcode

    def _launch(self) -> None:
        with _process_table:
            self.kill()
            if sys.platform != "win32":
                # The process inherits this thread's mask, and so does not hear Ctrl-C as it starts.
                # Starting a tracker clears the mask, so the trackers come first.
                resource_tracker.ensure_running()
                multiprocessing.resource_tracker.ensure_running()
                signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            self._connection, connection = multiprocessing.Pipe()
            lifeline, self._lifeline = multiprocessing.Pipe(duplex=False)
            with connection, lifeline:
                args = connection, lifeline
                process = LokyProcess(target=serving.serve, args=args, env=self._environment)
                process.start()
            self._process = process

    def _receive(self, timeout: float) -> bytes:
        deadline = time.monotonic() + timeout
        while not self._connection.poll(min(0.05, max(deadline - time.monotonic(), 0))):
            # A child of a dead worker may hold the connection open, so ask about the process too.
            if self._closing.is_set() or not self.is_alive():
                raise EOFError
            if time.monotonic() >= deadline:
                raise CallTimeoutError(f"The call was ended after timeout={timeout:g} seconds.")
        return self._connection.recv_bytes()
