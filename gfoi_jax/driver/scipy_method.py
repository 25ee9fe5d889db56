"""`minimize` as a method of `scipy.optimize.minimize`."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.driver.minimize import minimize
from gfoi_jax.driver.result import Result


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
    or `mesh`. The result has the fields of a `Result`.

    Args:
        bounds: A `Bounds`, or a `(low, high)` pair for each coordinate. `x0` is moved inside them.
        callback: `callback(xk)` or `callback(intermediate_result)`. It stops the run by raising
            `StopIteration`.
        maxiter: `num_steps`.
        maxfev: `max_evals`, so what a first search leaves of it is spent on more rounds.
        disp: Whether to print the result.
        tol: Unused. The search narrows until rounding stops it, so it meets any that can be met.
        jac: Unused, like `hess` and `hessp`.
        options: Any more of `minimize`'s.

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
    for name, ours, value in (("maxiter", "num_steps", maxiter), ("maxfev", "max_evals", maxfev)):
        if value is not None and options.get(ours) is not None:
            raise ValueError(f"options has both {name} and {ours}. Keep one.")
        if value is not None and value != np.inf:
            options[ours] = int(value)
    options.setdefault("jit", options.get("mesh") is not None)

    def converted(result: Result) -> Any:
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        return scipy.optimize.OptimizeResult(fields, x=np.array(result.x, float))

    def report(result: Result) -> None:
        assert callback is not None
        if _takes_a_result(callback):
            callback(intermediate_result=converted(result))
        else:
            callback(np.array(result.x, float))

    result = minimize(fun, x0, args, bounds=bounds, callback=callback and report, **options)
    if disp:
        print(result)
    return converted(result)


def _sides(pairs: Any) -> tuple[Any, Any]:
    """In SciPy, two pairs are never (lower, upper)."""
    try:
        rows = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in pairs]
        lower, upper = np.array(rows, float).reshape(-1, 2).T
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
