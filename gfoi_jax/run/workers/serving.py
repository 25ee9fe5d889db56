"""What runs in one of our worker processes.

To import any module of this package is to import JAX, which takes most of a worker's start.
So these functions travel by value, with their code, and each arrives with globals of its own.
"""

import contextlib
import functools
import os
import pickle
import signal
import sys
import threading
from multiprocessing import current_process
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle

from gfoi_jax.run.workers.pickling import PackedError, packed

cloudpickle.register_pickle_by_value(sys.modules[__name__])
cloudpickle.register_pickle_by_value(sys.modules[packed.__module__])


def detach(lifeline: Connection) -> None:
    """Lead a new process group, which Ctrl-C does not reach, and which dies with the parent.

    Only the parent holds the other end of `lifeline`, so that closes however the parent ends.
    """
    # Ignoring the signal also discards one that came while the process was starting.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform != "win32":
        os.setsid()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        signal.signal(signal.SIGINT, handler)
    if sys.platform == "linux":
        import fcntl

        # The kernel sends this signal, so it also ends compiled code that holds Python's lock.
        with contextlib.suppress(OSError):
            fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
            fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
            fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv_bytes()
        if sys.platform != "win32":
            os.killpg(os.getpid(), signal.SIGKILL)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()


def install(function: bytes) -> None:
    """Keep the pickled function for `answer`."""
    load = functools.cache(lambda: pickle.loads(function))

    def call(task: bytes) -> bytes | PackedError:
        try:
            loaded = load()
            return task and cloudpickle.dumps(loaded(pickle.loads(task)))
        except BaseException as error:
            return packed(error)
        finally:
            for stream in (sys.stdout, sys.stderr):
                with contextlib.suppress(Exception):  # The function may have closed the stream.
                    stream.flush()

    vars(current_process())["gfoi_call"] = call


def answer(task: bytes) -> Any:
    """Make one call, or with an empty task only unpickle the function.

    The task and the value are bytes, since a loky executor breaks if it fails to unpickle either.
    """
    return vars(current_process())["gfoi_call"](task)


def call_split(head: Any, tail: bytes, task: Any) -> tuple[Any, bool]:
    """Call the head of a `Split`, and its tail if JAX is here. Say whether the tail was called."""
    value = head(task)
    if "jax" in sys.modules:
        return pickle.loads(tail)(task, value), True
    return value, False
