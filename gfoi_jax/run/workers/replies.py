"""Send a function to wherever its calls run, and bring each value or exception back."""

import pickle
from typing import Any

import cloudpickle
import jax

from gfoi_jax.run.workers import pickling
from gfoi_jax.run.workers.pool import Function


class Pickled:
    """A function as bytes. JAX arrays in it keep their 64 bits if the sender has x64 on.

    If the receiver has imported our main script, `is_same_script`, functions can go by their names.
    """

    def __init__(self, function: Any, *, is_same_script: bool = False) -> None:
        self._has_x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        try:
            self.data = (pickling.by_name if is_same_script else cloudpickle.dumps)(function)
        except Exception as error:
            raise pickle.PicklingError(
                f"fun and args cannot be sent to worker processes: {error}. Create that object "
                "inside fun, or use threads, with a ThreadPoolExecutor as workers."
            ) from error

    def load(self) -> Any:
        with jax.enable_x64(self._has_x64):
            return pickle.loads(self.data)


class RemoteTraceback(Exception):
    """The `__cause__` of an exception from another process. Its message is the traceback there."""


class Reply:
    """A call's value, or the exception that the call raised.

    The exception is packed only if the reply is pickled, so one from a thread arrives untouched.
    """

    def __init__(self, value: Any = None, error: Any = None) -> None:
        self.value = value
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        if self.error is None:
            return Reply, (self.value,)
        return failure, pickling.packed(self.error)


def attempt(function: Function, task: Any) -> Reply:
    """Make one call, and catch any `Exception`."""
    try:
        return Reply(function(task))
    except Exception as error:
        return Reply(error=error)


def failure(data: bytes, summary: str, remote_traceback: str) -> Reply:
    """The reply for the three parts that `pickling.packed` gives."""
    try:
        error = pickling.rebuilt(data)
    except Exception:  # The class may come from a module that only the worker has.
        error = RuntimeError(summary)
    # An exception that is a frozen dataclass would refuse a plain assignment.
    object.__setattr__(error, "__cause__", RemoteTraceback(f"\n{remote_traceback.rstrip()}"))
    return Reply(error=error)
