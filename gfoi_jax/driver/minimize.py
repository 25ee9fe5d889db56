"""`minimize`: one call from a function and a start to an answer."""

import contextlib
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.core.strictness import exempt
from gfoi_jax.driver import trust
from gfoi_jax.driver.checkpoint import Checkpoint
from gfoi_jax.driver.compiled_steps import CompiledSteps
from gfoi_jax.driver.host_loop import HostLoop
from gfoi_jax.driver.lockstep import Evaluator
from gfoi_jax.driver.precision import Settings
from gfoi_jax.driver.python_calls import PythonCalls, refuse_tracers
from gfoi_jax.driver.python_steps import PythonSteps
from gfoi_jax.driver.result import Result
from gfoi_jax.driver.rounds import Rounds
from gfoi_jax.driver.workers import Map, opened
from gfoi_jax.families.base import Family
from gfoi_jax.families.tilt import Scaling
from gfoi_jax.solver.budget import Budget
from gfoi_jax.solver.goal import Goal
from gfoi_jax.solver.traced import Traces
from gfoi_jax.step.problem import Problem


@checks.lists_options
@exempt
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    key: int | jax.Array = 0,
    family: Family | None = None,
    sigma: PyTree = None,
    num_steps: int | None = None,
    max_evals: int | None = None,
    target: float | None = None,
    num_restarts: int = 1,
    jit: bool | None = None,
    workers: int | Map | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    record_mean: bool = False,
    surrogate: bool | None = None,
    num_samples: int | None = None,
    sampler: str = "sobol",
    antithetic: bool = True,
    scaling: Scaling | None = None,
    projection: str = "moment",
    noisy: bool = False,
    vectorized: bool = False,
    bounds: Any = None,
    integrality: PyTree = False,
    log_scale: PyTree = False,
    constraints: Any = None,
    equalities: Callable[..., Any] | None = None,
    equality_tol: float = 1e-6,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Minimise a function without its gradient. Options not listed here are those of `Search`.

    With no budget it stops once it has converged or stalled and that has been checked, or else
    after 100,000 steps or 10 million evaluations a restart. With `max_evals` or `target`, an
    adaptive search that has ended starts again with twice the samples, for as long as the budget
    lasts. Under `jit` or `vmap`, use `solve`.

    Args:
        fun: `fun(x, *args)` returns one number. NaN and +inf mean "not here".
        x0: The start, or a function of a key that draws one for each restart and round.
        args: More arguments for `fun`, `constraints` and `equalities`.
        key: An integer or a JAX key.
        family: The search distribution. The default is `AdaptiveGaussian(sigma)`.
        sigma: The default family's first standard deviation. None finds each coordinate's own.
        num_steps: The most steps.
        max_evals: The most evaluations of `fun`, over all restarts.
        target: Stop at a feasible value this low. A noisy run is held to it only at its end, since
            one lucky draw would reach it.
        num_restarts: Independent runs, vmapped. They step together until all have ended.
        jit: True compiles `fun`. False calls it in Python, on NumPy arrays, in float64. None
            compiles it if JAX can trace it and the result agrees with Python's, and otherwise warns
            and calls it in Python.
        workers: Spreads Python calls: a number of processes, -1 for one a usable core, or a
            function like `map`. It implies `jit=False`, and does not change the result.
        callback: Gets the `Result` so far, after every Python step or every tenth compiled one. It
            stops the run by returning True or raising `StopIteration`.
        progress: Whether to show a bar. None shows it on long runs, in a terminal or a notebook.
        checkpoint: A file to which the run is saved, and from which the same call resumes.
        record_mean: Whether the history holds the mean.
        surrogate: Whether a quadratic model of `fun` saves evaluations, at some cost in time. None
            uses it if `fun` is called in Python, is not `noisy`, and has at most 30 coordinates.
        mesh: Devices that share the restarts if there is at least one for each, and otherwise each
            step's candidates. `fun` must be one that JAX can trace.

    Examples:
        >>> import jax.numpy as jnp
        >>> result = minimize(lambda x: jnp.sum(jnp.abs(x - jnp.array([1, -2]))), [0, 0])
        >>> result.success, result.x.round(4).tolist()
        (True, [1.0, -2.0])
    """
    problem = Problem.of_call(locals())
    # Under `jit` any operation gives a tracer, even on a constant.
    refuse_tracers((jax.device_put(0), x0, args, key, family, sigma, target, bounds))
    jit = _checked_jit(jit, workers, mesh)
    checks.function("callback", callback, or_none=True)
    checks.one_of("progress", progress, (None, True, False))
    checks.one_of("record_mean", record_mean, (True, False))
    settings = Settings.present()
    rounds = Rounds(
        problem,
        x0,
        checks.as_key(key, allow_seed=True),
        checks.integer("num_restarts", num_restarts, 1),
        Goal.of(problem.stepper, target, num_steps, max_evals),
        record_mean,
        settings,
        surrogate,
    )
    with contextlib.ExitStack() as stack:
        traces = _traces(rounds, jit)
        if traces is None:
            stack.enter_context(Settings.for_python().restored())
            rounds = rounds.for_python()
        rounds.check_size()
        budget = Budget.of(
            num_steps,
            max_evals,
            num_restarts=rounds.num_restarts,
            step_cost=rounds.step_cost(0),
            noisy=noisy,
        )
        file = None if checkpoint is None else stack.enter_context(Checkpoint(checkpoint, rounds))
        evaluator = _evaluator(rounds, traces, stack.enter_context(opened(workers)))
        run = file.resume(evaluator, budget) if file else rounds.launch(0, evaluator)
        callback = callback and settings.around(callback)
        return HostLoop(run, rounds, evaluator, budget, callback, file).drive(progress)


def _traces(rounds: Rounds, jit: bool | None) -> Traces | None:
    """The objective for JAX to compile, or None if it is to be called in Python."""
    if jit is False:
        return None
    doubt = None if jit else trust.doubt_about_start(rounds)
    if doubt is None:
        rounds.check_size()
        traces = Traces(rounds.problem.objective, rounds.like.packing.like, rounds.key)
        if jit or (doubt := trust.doubt(rounds, traces)) is None:
            return traces
    warnings.warn(
        f"{doubt} So it is called in Python, which is slower. To choose for yourself, pass "
        "jit=False or jit=True.",
        stacklevel=checks.users_stacklevel(),
    )
    return None


def _evaluator(rounds: Rounds, traces: Traces | None, workers: Map | None) -> Evaluator:
    objective, _, stepper = rounds.problem
    if traces is not None:
        return CompiledSteps.of(traces, stepper, rounds.like, rounds.num_restarts)

    def x0() -> PyTree:
        return jax.device_get(stepper.init(rounds.first_start).best_x)

    return PythonSteps(PythonCalls.of(objective, workers, rounds.settings, x0))


def _checked_jit(jit: bool | None, workers: Any, mesh: Mesh | None) -> bool | None:
    """The option, or what `workers` or `mesh` implies for it."""
    checks.one_of("jit", jit, (None, True, False))
    if jit and workers is not None:
        raise ValueError("workers spreads Python calls, so it cannot go with jit=True.")
    if mesh is None:
        return jit if workers is None else False
    if jit is False or workers is not None:
        raise ValueError(
            "mesh spreads a compiled objective, so it cannot go with jit=False or workers. For a "
            "Python objective, use workers alone."
        )
    return True
