"""`least_squares`: `minimize` for a function that returns the residuals of a fit."""

import inspect
from collections.abc import Callable
from typing import Any

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.run.minimize import minimize, run_call
from gfoi_jax.run.options.options import Options
from gfoi_jax.run.result import Result
from gfoi_jax.trials.loss import Loss


def least_squares(
    residuals: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    loss: str = "linear",
    f_scale: float = 1.0,
    **options: Any,
) -> Result:
    """Fit a model by minimising the sum of its squared residuals, and give the error bars.

    The result also has `residuals`, `covariance` and `x_stderr`. A warning names any parameters
    that the data do not determine.

    Args:
        residuals: `residuals(x, *args)` returns a vector, a pytree of vectors, or an `Evaluation`
            with `residuals`. Its length must not change. A NaN in it means "not here".
        x0: The start.
        args: More arguments for `residuals`, `constraints` and `equalities`.
        loss: With "linear", `result.fun` is the sum of squares. SciPy's "soft_l1", "huber",
            "cauchy" and "arctan" give outliers ever less weight, and `result.fun` is then twice
            SciPy's `cost`. "l1" is the sum of the absolute residuals.
        f_scale: The size of residual from which SciPy's robust losses treat it as an outlier.
        **options: Those of `minimize`.

    Examples:
        >>> import numpy as np
        >>> t, y = np.arange(5.0), np.array([2.03, 1.19, 0.75, 0.44, 0.28])
        >>> fit = least_squares(lambda p: p[0] * np.exp(-p[1] * t) - y, [1, 1], jit=False)
        >>> fit.x.round(2).tolist(), fit.x_stderr.round(3).tolist()
        ([2.02, 0.51], [0.02, 0.01])
    """
    checks.function("residuals", residuals)
    names = [
        name
        for name, each in inspect.signature(minimize).parameters.items()
        if each.kind == each.KEYWORD_ONLY
    ]
    checks.known_options("least_squares", options, ["loss", "f_scale", *names])
    return run_call(
        Options(fun=residuals, x0=x0, args=args, loss=Loss.checked(loss, f_scale), **options)
    )
