"""`minimize`: one call from a function and a start to an answer.

It opens a study, and hands that to the loop for a compiled objective or for a Python one.
"""

import contextlib
import os
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.base import Family
from gfoi_jax.families.tilt import Scaling
from gfoi_jax.phases.status import Status
from gfoi_jax.run.evaluators.choice import with_mode
from gfoi_jax.run.evaluators.evaluator import ending_well
from gfoi_jax.run.evaluators.python import PythonEvaluator, warn_of_copied_generator
from gfoi_jax.run.evaluators.traced_objective import Traces
from gfoi_jax.run.loops.compiled_loop import CALLBACK_STEPS, CompiledLoop
from gfoi_jax.run.loops.hosts import Hosts
from gfoi_jax.run.loops.python_loop import PythonLoop
from gfoi_jax.run.loops.watching import watched
from gfoi_jax.run.options.options import Options
from gfoi_jax.run.result import Result
from gfoi_jax.run.storage import Checkpoint
from gfoi_jax.run.study.study import Study
from gfoi_jax.run.workers import Option as Workers


@checks.lists_options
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
    xtol: float | None = None,
    ftol: float | None = None,
    num_restarts: int = 1,
    jit: bool | None = None,
    workers: Workers = None,
    asynchronous: bool = False,
    on_error: str = "raise",
    timeout: float | None = None,
    trials: Any = None,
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
    noisy: bool | str = False,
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

    With no budget it stops once it has converged or stalled and that has been verified, or else
    after 100,000 steps or 10 million evaluations a restart. With `max_evals` or `target`, an
    adaptive search that has ended starts a new round, for as long as the budget lasts.
    Under `jit` or `vmap`, use `solve`.

    Args:
        fun: `fun(x, *args)` returns a number or an `Evaluation`. NaN and +inf mean "not here".
        x0: The start, or a function of a key that draws one for each restart and round.
        args: More arguments for `fun`, `constraints` and `equalities`.
        key: An integer or a JAX key.
        family: The search distribution. The default is `AdaptiveGaussian(sigma)`.
        sigma: The default family's first standard deviation. None finds each coordinate's own.
        num_steps: The most steps.
        max_evals: The most evaluations of `fun`, over all restarts.
        target: Stop at a feasible value this low. A noisy run must reach it in the mean.
        xtol: Stop once each coordinate is this precise, relative to its scale. None asks for all
            the digits that the floats allow.
        ftol: The same for the loss. If both are given, both must hold. Noisy runs ignore them.
        num_restarts: Independent runs, vmapped. `result.minima` lists where they came to rest.
        jit: True compiles `fun`. False calls it in Python, on NumPy arrays, in float64. None
            compiles it if JAX can trace it and the result agrees with Python's, and otherwise warns
            and calls it in Python.
        workers: Spreads Python calls: a number of processes, -1 for one on each usable core, a
            `concurrent.futures.Executor`, or a function like `map`. It does not change the result,
            so set `num_samples` or `asynchronous` to keep the workers busy.
            Like the next three options, it implies `jit=False`.
        asynchronous: Whether a worker gets its next point as soon as it is free. The result then
            depends on how long the calls take.
        on_error: "raise" passes an exception of `fun` on, with the result so far as its attribute
            `gfoi_result`. "skip" counts the call as a failed trial, warns once, and goes on.
        timeout: The seconds after which a call is ended, and counts as a failed trial. It needs
            worker processes, and starts one if `workers` is None.
        trials: Earlier evaluations: another result's `trials`, or `(points, values)`.
        callback: Gets the `Result` so far, after every Python step or every tenth compiled one. It
            stops the run by returning True or raising `StopIteration`.
        progress: Whether to show a bar. None shows it on long runs, in a terminal or a notebook.
        checkpoint: A file to which the run is saved, and from which the same call resumes.
        record_mean: Whether the history holds the mean.
        surrogate: Whether quadratic models of `fun` and the constraints save evaluations, at some
            cost in time. None uses them if `fun` is called in Python, takes no key, and has at most
            30 coordinates. False also turns off the Gaussian process that a Python objective gets
            if it has bounds and a `max_evals` of at most 500.
        noisy: "independent" if `fun` draws its own random numbers, which implies `jit=False`. True
            if it takes a key, as `fun(x, key, *args)`. Either way its mean is minimised. With the
            default family, a Python objective's noise is also found without being declared.
        mesh: Devices that share the restarts if there is at least one for each, and otherwise each
            step's candidates. `fun` must be one that JAX can trace.

    Examples:
        >>> import jax.numpy as jnp
        >>> result = minimize(lambda x: jnp.sum(jnp.abs(x - jnp.array([1, -2]))), [0, 0])
        >>> result.success, result.x.round(4).tolist()
        (True, [1.0, -2.0])
    """
    checks.function("fun", fun)
    return run_call(Options(**locals()))


def run_call(options: Options) -> Result:
    """Run a call of `minimize` or `least_squares`."""
    options, traces = with_mode(options)
    return _in_python(options) if traces is None else _compiled(options, traces)


def _in_python(options: Options) -> Result:
    warn_of_copied_generator(options)
    evaluator = PythonEvaluator(options)
    with Checkpoint(options) as checkpoint:
        with evaluator:
            study = checkpoint.open()
            loop = PythonLoop(study, checkpoint, evaluator)
            with _ending_well(study), watched(study, options.progress, every=1) as watch:
                checkpoint.recheck(study, evaluator)
                loop.run(watch)
        if not study.is_done:
            # A noisy search was stopped, and its answer still has to be valued. The old pool may
            # have held calls that nobody wants any more.
            with evaluator, _ending_well(study):
                loop.run(lambda: False)
        return study.result()


def _compiled(options: Options, traces: Traces) -> Result:
    loop = CompiledLoop(options, traces)
    progress = Hosts(options.mesh).is_leader and options.progress
    with Checkpoint(options) as checkpoint:
        study = checkpoint.open(loop.evaluator.output_sizes)
        with _ending_well(study), watched(study, progress, CALLBACK_STEPS) as watch:
            checkpoint.recheck(study, loop.evaluator)
            loop.run(study, checkpoint, watch)
    noisy_answer = None
    with _ending_well(study):
        noisy_answer = loop.noisy_answer(study.run) if options.stepper.noisy else None
    return study.result(noisy_answer=noisy_answer)


def _ending_well(study: Study) -> contextlib.AbstractContextManager[None]:
    return ending_well(
        lambda: study.stop(Status.INTERRUPTED), lambda: study.result(Status.INTERRUPTED)
    )
