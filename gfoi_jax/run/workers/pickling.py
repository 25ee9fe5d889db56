"""Pickle an exception so that it arrives with its class, its message and its traceback.

Pickle rebuilds an exception as `type(error)(*error.args)`, which fails or garbles the message if
the constructor takes other arguments. It also drops the traceback, and refuses attributes such as
locks.

`serving.py` takes these functions along to a worker, so they use no other part of this package.
"""

import contextlib
import pickle
import traceback
from collections.abc import Iterator
from typing import Any, TypeAlias

import cloudpickle

# An exception's pickle, a line to show if that cannot be loaded, and the text of its traceback.
PackedError: TypeAlias = tuple[bytes, str, str]


def by_name(item: Any) -> bytes:
    """Pickle for a receiver that runs the same script, and copy code only if that fails."""
    try:
        return pickle.dumps(item)
    except (pickle.PicklingError, AttributeError, TypeError):
        return cloudpickle.dumps(item)


def traceback_of(error: BaseException) -> str:
    """The text of an exception's traceback, with the part from a worker process."""
    return "".join(traceback.format_exception(error))


def packed(error: BaseException) -> PackedError:
    return _most_faithful(error), f"{type(error).__name__}: {error}", traceback_of(error)


def rebuilt(data: bytes) -> BaseException:
    """The exception, from the first part of a `PackedError`."""
    if isinstance(form := pickle.loads(data), BaseException):
        return form
    kind, args, attributes = form
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return error


def _most_faithful(error: BaseException) -> bytes:
    """The best pickled form of the exception that comes back with its message."""
    for form in _forms(error):
        with contextlib.suppress(Exception):
            copy = rebuilt(data := by_name(form))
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
        pickle.loads(by_name(value))
    except Exception:
        return False
    return True
