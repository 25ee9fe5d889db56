"""Bring a call's value or exception back from wherever the call ran.

Pickle rebuilds an exception as `type(error)(*error.args)`, which fails or garbles the message if
the constructor takes other arguments. It also drops the traceback, and refuses attributes such as
locks. A `Reply` works around all three, and only when it is pickled, so an exception from a thread
arrives untouched.
"""

import contextlib
import pickle
import traceback
from collections.abc import Iterator
from typing import Any

from gfoi_jax.run.workers import pickling
from gfoi_jax.run.workers.pool import Function


class RemoteTraceback(Exception):
    """The `__cause__` of an exception from another process. Its message is the traceback there."""


class Reply:
    """A call's value, or the exception that the call raised."""

    def __init__(self, value: Any = None, error: Any = None) -> None:
        self.value, self.error = value, error

    def __reduce__(self) -> tuple[Any, ...]:
        if (error := self.error) is None:
            return Reply, (self.value,)
        summary = f"{type(error).__name__}: {error}"
        return _failure, (_packed(error), summary, traceback_of(error))


def attempt(function: Function, task: Any) -> Reply:
    """Make one call, and catch any `Exception`."""
    try:
        return Reply(function(task))
    except Exception as error:
        return Reply(error=error)


def traceback_of(error: BaseException) -> str:
    """The text of an exception's traceback, with the part from a worker process."""
    return "".join(traceback.format_exception(error))


def _packed(error: BaseException) -> bytes:
    """The most faithful pickled form of the exception that comes back with its message."""
    for form in _forms(error):
        with contextlib.suppress(Exception):
            copy = _unpacked(data := pickling.by_name(form))
            is_same_class = type(copy) is type(error)
            if str(copy) == str(error) if is_same_class else str(error) in str(copy):
                return data
    return b""


def _forms(error: BaseException) -> Iterator[Any]:
    """The exception itself, and then recipes of a class, `args` and attributes, best first."""
    yield error
    attributes = {name: value for name, value in vars(error).items() if _survives(value)}
    yield type(error), error.args, attributes
    yield type(error), (str(error),), attributes
    for base in type(error).__mro__[1:]:
        if issubclass(base, BaseException):
            yield base, (f"{type(error).__name__}: {error}",), {}


def _survives(value: Any) -> bool:
    try:
        pickle.loads(pickling.by_name(value))
    except Exception:
        return False
    return True


def _unpacked(data: bytes) -> BaseException:
    if isinstance(form := pickle.loads(data), BaseException):
        return form
    kind, args, attributes = form
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return error


def _failure(data: bytes, summary: str, remote_traceback: str) -> Reply:
    try:
        error = _unpacked(data)
    except Exception:  # The class may come from a module that only the worker has.
        error = RuntimeError(summary)
    # A frozen dataclass would refuse a plain assignment.
    object.__setattr__(error, "__cause__", RemoteTraceback(f"\n{remote_traceback.rstrip()}"))
    return Reply(error=error)
