"""`pareto`: one call from several objectives to the trade-off between them."""

import os
from collections.abc import Callable
from typing import Any

import jax

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.multiobjective import course
from gfoi_jax.multiobjective.compiled_ledger import CompiledLedger
from gfoi_jax.multiobjective.front import Front
from gfoi_jax.multiobjective.log import ParetoFile
from gfoi_jax.multiobjective.python_ledger import PythonLedger
from gfoi_jax.multiobjective.variables import Variables
from gfoi_jax.multiobjective.vector_objective import VectorObjective
from gfoi_jax.run.evaluators.choice import with_mode
from gfoi_jax.run.evaluators.compiled import CompiledEvaluator
from gfoi_jax.run.evaluators.python import PythonEvaluator
from gfoi_jax.run.options.options import Options
from gfoi_jax.run.workers import Option as Workers
from gfoi_jax.step.returned import ReturnError


@checks.lists_options
def pareto(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    max_evals: int,
    key: int | jax.Array = 0,
    sigma: PyTree = None,
    jit: bool | None = None,
    workers: Workers = None,
    on_error: str = "raise",
    timeout: float | None = None,
    callback: Callable[[Front], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    surrogate: bool | None = None,
    num_samples: int | None = None,
    vectorized: bool = False,
    bounds: Any = None,
    integrality: PyTree = False,
    log_scale: PyTree = False,
    constraints: Any = None,
    equalities: Callable[..., Any] | None = None,
    equality_tol: float = 1e-6,
) -> Front:
    """Minimise two to five objectives at once, and give the whole trade-off between them.

    The objectives may have any units, and need no weights, ranges or reference point. Options that
    are not listed here are those of `minimize`.

    Args:
        fun: `fun(x, *args)` returns a vector or a tuple of objectives, or an `Evaluation` with one
            as its value. It must give the same values each time. An objective that is NaN or
            infinite means "not here", and so does a plain NaN.
        x0: The start.
        max_evals: The evaluations to spend. A front can always gain more points, so the run does
            not stop sooner, unless it runs out of new points to try.
        callback: Gets the `Front` so far, each time that the run has grown by a few percent. It
            stops the run by returning True or raising `StopIteration`.
        surrogate: Whether quadratic models save evaluations, at some cost in time. None uses them
            if `fun` is called in Python and has at most 30 coordinates.
        num_samples: The points in a step of each search. Raise it to keep many workers busy.
        vectorized: Whether `fun` takes a stack of points. It then returns a row of objectives for
            each, or a tuple with a vector for each objective.

    Examples:
        >>> front = pareto(lambda x: (x**2, (x - 2) ** 2), 5.0, max_evals=500, jit=False)
        >>> front.ideal.round(2).tolist(), round(front.hypervolume([4, 4]), 1)
        ([0.0, 0.0], 13.3)
    """
    arguments: dict[str, Any] = locals() | {"fun": VectorObjective(fun, vectorized)}
    checks.function("fun", fun)
    checks.integer("max_evals", max_evals, 1)
    # The code that calls a single objective carries ours in the place of its residuals.
    options, traces = with_mode(Options(**arguments), of_residuals=True)
    with options.searching():
        variables = Variables(options)
        batch_size = options.batch_size(0)
        options.check_size()  # It also refuses a surrogate that cannot be had, before any call.
    with ParetoFile(options) as log:
        log.open()
        if traces is not None:
            return course.run(
                CompiledLedger(CompiledEvaluator(options, traces, [batch_size]), variables, log)
            )
        with PythonEvaluator(options, fatal=(ReturnError,)) as evaluator:
            return course.run(PythonLedger(evaluator, variables, log))
