"""Checks on what users pass in. Each error names the argument, its value and the way out.

A value that JAX is tracing cannot be read, so checks on values let it through.
"""

import contextlib
import difflib
import functools
import inspect
import numbers
import traceback
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value is not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def positive(name: str, value: Any, *, or_zero: bool = False, most: float = np.inf) -> Any:
    """Check for finite numbers above zero.

    A scalar comes back as a Python float, so that `1`, `1.0` and `np.float32(1)` share a trace.
    """
    if is_traced(value):
        return value
    wanted = "a finite number, zero or more" if or_zero else "a finite number above zero"
    wanted += f", and at most {most:g}" * (most < np.inf)
    array = np.asarray(value)
    if not jax.dtypes.issubdtype(array.dtype, np.floating) and array.dtype.kind not in "iu":
        raise TypeError(f"{name}={value!r} is not allowed: it must be {wanted}.")
    array = array.astype(float)
    if not np.all(np.isfinite(array) & (array <= most) & (array >= 0 if or_zero else array > 0)):
        raise ValueError(f"{name}={value} is not allowed: it must be {wanted}.")
    return float(array) if array.ndim == 0 else array


def integer(name: str, value: Any, minimum: int, maximum: float = np.inf) -> int:
    """Check for a whole number, such as 5 or 1e6, that is known before tracing."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets a shape, so it cannot be traced. Pass a Python int: name it in "
            "`static_argnames` of `jax.jit`, or in `static_args` of `optax.inject_hyperparams`."
        )
    number = value.item() if getattr(value, "shape", None) == () else value
    is_real = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not (is_real and float(number).is_integer() and minimum <= number <= maximum):
        limit = f", up to {maximum:,}" if maximum < np.inf else ""
        raise ValueError(
            f"{name}={value!r} is not allowed: it must be an integer, {minimum} or more{limit}."
        )
    return int(number)


def function(name: str, value: Any, *, or_none: bool = False) -> None:
    """Check for something that can be called."""
    if not (callable(value) or (or_none and value is None)):
        raise TypeError(f"{name}={value!r} is not allowed: it must be a function.")


def one_of(name: str, value: Any, allowed: Collection[Any]) -> None:
    """Check for one of a few options."""
    if not any(type(value) is type(option) and value == option for option in allowed):
        options = ", ".join(map(repr, allowed))
        raise ValueError(f"{name}={value!r} is not allowed: choose from {options}.")


def as_key(key: Any, *, allow_seed: bool = False) -> jax.Array:
    """Make one typed key from a typed key, a legacy key or, where allowed, an integer."""
    dtype, shape = getattr(key, "dtype", None), np.shape(key)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return key
    elif dtype == np.uint32 and len(shape) == 1:
        return jax.random.wrap_key_data(key)
    elif allow_seed and shape == () and np.dtype(dtype or type(key)).kind in "iu":
        return jax.random.key(key)
    wanted = "an integer or one JAX key" if allow_seed else "one JAX key"
    raise TypeError(f"key={key!r} is not allowed: it must be {wanted}, such as jax.random.key(0).")


def users_stacklevel() -> int:
    """The `stacklevel` that points a warning at the call into this package, however deep it is."""
    frames = traceback.walk_stack(inspect.currentframe().f_back)  # type: ignore[union-attr]
    names = [frame.f_globals.get("__name__", "") for frame, _ in frames]
    return 2 + max(depth for depth, name in enumerate(names) if name.startswith("gfoi_jax."))


@contextlib.contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Around the imports of a module that is named after its extra."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"gfoi_jax.{extra} needs the extra gfoi-jax[{extra}] ({error}). In a clone, run: "
            f'pip install ".[{extra}]"'
        ) from error


def known_options(owner: str, given: Iterable[str], names: list[str]) -> None:
    if unknown := {*given}.difference(names):
        name = min(unknown)
        guess = "".join(f" Did you mean {n!r}?" for n in difflib.get_close_matches(name, names, 1))
        raise TypeError(
            f"{owner} has no option {name!r}.{guess} It takes: {', '.join(names) or 'none'}."
        )


def lists_options(function: Function) -> Function:
    """Make a misspelt keyword argument raise an error that lists the real ones."""
    names = [name for name in inspect.signature(function).parameters if name != "self"]
    owner = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        if kwargs:
            known_options(owner, kwargs, names)
        return function(*args, **kwargs)

    return cast(Function, checked)
