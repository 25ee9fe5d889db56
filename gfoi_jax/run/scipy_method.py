"""`minimize` as a method of `scipy.optimize.minimize`."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.phases.status import Status
from gfoi_jax.run.minimize import minimize
from gfoi_jax.run.result import Result

# SciPy's names for options of `minimize`. Powell's `xtol` and `ftol` are spelt as ours are.
SCIPY_NAMES = {"maxiter": "num_steps", "maxfev": "max_evals", "xatol": "xtol", "fatol": "ftol"}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    callback: Callable[..., Any] | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    disp: bool = False,
    tol: float | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **options: Any,
) -> Any:
    """Pass this as `method` to `scipy.optimize.minimize`. It returns an `OptimizeResult`.

    `fun` is called in Python and in float64, as by SciPy's own methods, unless `options` has `jit`
    or `mesh`. The result has the fields of a `Result`. Ctrl-C raises `KeyboardInterrupt`, so that
    it also stops a caller such as `basinhopping`.

    Args:
        bounds: A `Bounds`, or a `(low, high)` pair for each coordinate. `x0` is moved inside them.
        callback: `callback(xk)` or `callback(intermediate_result)`. It stops the run by raising
            `StopIteration`.
        maxiter: `num_steps`.
        maxfev: `max_evals`, so what a first search leaves of it is spent on more rounds.
        disp: Whether to print the result.
        tol: Both `xtol` and `ftol`, where `options` does not set them. They are relative.
        jac: Unused, like `hess` and `hessp`.
        options: Any more of `minimize`'s, and `xatol` and `fatol` as names for `xtol` and `ftol`.
            An unknown option is ignored, with an `OptimizeWarning`.

    Examples:
        >>> from scipy import optimize
        >>> result = optimize.minimize(optimize.rosen, [0, 0], method=scipy_method)
        >>> result.success, result.x.round(4).tolist()
        (True, [1.0, 1.0])
    """
    import scipy.optimize

    checks.function("callback", callback, or_none=True)
    x0 = np.asarray(x0, float)
    if bounds is not None:
        if not isinstance(bounds, scipy.optimize.Bounds):
            bounds = scipy.optimize.Bounds(*_sides(bounds))
        if np.size(bounds.lb) in (1, x0.size):
            x0 = np.clip(x0, bounds.lb, bounds.ub)
    options = _translated({**options, "maxiter": maxiter, "maxfev": maxfev}, tol)
    if unknown := sorted(options.keys() - inspect.signature(minimize).parameters.keys()):
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=3)
        options = {name: value for name, value in options.items() if name not in unknown}
    # For `jac=True`, SciPy wraps `fun` in a cache that JAX cannot trace and threads cannot share.
    if type(fun).__name__ == "MemoizeJac":
        fun = functools.partial(_value_alone, fun.fun)  # type: ignore[attr-defined]

    def converted(result: Result) -> Any:
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        return scipy.optimize.OptimizeResult(fields, x=np.array(result.x, float))

    def report(result: Result) -> None:
        assert callback is not None
        if _takes_a_result(callback):
            callback(intermediate_result=converted(result))
        else:
            callback(np.array(result.x, float))

    # SciPy unpacks any tuple, whereas `minimize` takes a named tuple for one argument.
    args = tuple(args) if isinstance(args, tuple) else (args,)
    options |= {"bounds": bounds, "callback": None if callback is None else report}
    result = minimize(fun, x0, args, **options)
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    if disp:
        print(result)
    return converted(result)


def _translated(options: dict[str, Any], tol: float | None) -> dict[str, Any]:
    """The options under the names that `minimize` has for them."""
    for name, ours in SCIPY_NAMES.items():
        if (value := options.pop(name, None)) is None:
            continue
        if options.get(ours) is not None:
            raise ValueError(f"options has both {name} and {ours}. Keep one.")
        if value != np.inf:
            options[ours] = int(value) if name.startswith("max") else value
    for name in ("xtol", "ftol"):
        # SciPy's users write 0 for all the digits that can be had, which is our default.
        options[name] = (tol if options.get(name) is None else options[name]) or None
    return {"jit": options.get("mesh") is not None, **options}


def _value_alone(fun: Callable[..., Any], *args: Any) -> Any:
    return fun(*args)[0]


def _sides(pairs: Any) -> tuple[Any, Any]:
    """In SciPy, two pairs are never (lower, upper)."""
    try:
        rows = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in pairs]
        numbers = [np.asarray(end, float).item() for row in rows for end in row]
        lower, upper = np.reshape(numbers, (-1, 2)).T
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds={pairs!r} is not allowed: give a (low, high) pair for each coordinate, or a "
            "scipy.optimize.Bounds."
        ) from error
    return lower, upper


def _takes_a_result(callback: Callable[..., Any]) -> bool:
    try:
        return list(inspect.signature(callback).parameters) == ["intermediate_result"]
    except ValueError:  # Some built-in functions have no signature.
        return False
