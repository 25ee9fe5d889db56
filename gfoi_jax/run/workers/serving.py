"""The life of one of our worker processes: receive the function once, and then answer tasks."""

import contextlib
import functools
import os
import pickle
import signal
import sys
import threading
from multiprocessing.connection import Connection

from gfoi_jax.run.workers import pickling
from gfoi_jax.run.workers.replies import Reply


def serve(connection: Connection, lifeline: Connection) -> None:
    """Answer tasks until an empty one comes. Only the parent holds the other end of `lifeline`."""
    _leave_terminal()
    _die_with_parent(lifeline)
    with contextlib.suppress(EOFError, ConnectionError):
        connection.send_bytes(b"")
        load = functools.cache(connection.recv().load)
        # Unpickle now, before any timeout runs. A failure is repeated, and reported, in each call.
        with contextlib.suppress(Exception):
            load()
        connection.send_bytes(b"")
        while task := connection.recv_bytes():
            try:
                reply = pickling.by_value(Reply(load()(pickle.loads(task))))
            except BaseException as error:
                reply = pickling.by_value(Reply(error=error))
            for stream in (sys.stdout, sys.stderr):
                with contextlib.suppress(Exception):  # The function may have closed the stream.
                    stream.flush()
            connection.send_bytes(reply)


def _leave_terminal() -> None:
    """Lead a new process group, which Ctrl-C does not reach, and which can be killed as a whole."""
    # Ignoring the signal also discards one that came while the process was starting.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform != "win32":
        os.setsid()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        signal.signal(signal.SIGINT, handler)


def _die_with_parent(lifeline: Connection) -> None:
    """Kill this process group when the lifeline closes, as it does however the parent ends."""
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
