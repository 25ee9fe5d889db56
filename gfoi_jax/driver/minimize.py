"""`minimize`: one call from a function and a start to an answer."""

import functools
import math
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from gfoi_jax import checks
from gfoi_jax.driver import python_calls
from gfoi_jax.driver.budget import Budget
from gfoi_jax.driver.captured import pin
from gfoi_jax.driver.checkpoint import Checkpoint
from gfoi_jax.driver.compiled import Compiled
from gfoi_jax.driver.driver import Driver
from gfoi_jax.driver.engine import Evaluator
from gfoi_jax.driver.host import Host
from gfoi_jax.driver.result import Result
from gfoi_jax.driver.rounds import Rounds
from gfoi_jax.driver.settings import settings_of
from gfoi_jax.families.adaptive import AdaptiveGaussian
from gfoi_jax.families.base import Family
from gfoi_jax.objective import ReturnError, as_tuple
from gfoi_jax.pytree import PyTree
from gfoi_jax.search import Search
from gfoi_jax.tilt import Scaling

# A compiled step can take microseconds, so the callback is called after this many.
_COMPILED_CALLBACK_STEPS = 10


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
    num_restarts: int = 1,
    jit: bool | None = None,
    workers: int | python_calls.Map | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    record_mean: bool = False,
    num_samples: int | None = None,
    sampler: str = "sobol",
    antithetic: bool = True,
    scaling: Scaling | None = None,
    projection: str = "moment",
    noisy: bool = False,
    vectorized: bool = False,
    bounds: Any = None,
    constraints: Callable[..., Any] | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Minimise a function without its gradient. Options not listed here are those of `Search`.

    With no budget it stops on convergence or a stall, or else after 100,000 steps or 10 million
    evaluations a restart. With `max_evals` or `target`, an adaptive search that has ended starts
    again with twice the samples, for as long as the budget lasts.

    Args:
        fun: `fun(x, *args)` returns one number. NaN and +inf mean "not here".
        x0: The start, or a function of a key that draws one for each restart and round.
        args: More arguments for `fun` and `constraints`.
        key: An integer or a JAX key.
        family: The search distribution. The default is `AdaptiveGaussian(sigma)`.
        sigma: The default family's first standard deviation.
        num_steps: The most steps.
        max_evals: The most evaluations of `fun`, over all restarts.
        target: Stop at a feasible value this low. A noisy run is held to it only at its end, since
            one lucky draw would reach it.
        num_restarts: Independent runs, vmapped. They step together until all have ended.
        jit: True compiles `fun`. False calls it in Python, on NumPy arrays. None compiles it if JAX
            can trace it, and otherwise warns and calls it in Python.
        workers: Spreads Python calls: a number of processes, -1 for one a core, or a function like
            `map`. It implies `jit=False`, and does not change the result.
        callback: Gets the `Result` so far, after every Python step or every tenth compiled one. It
            stops the run by returning True or raising `StopIteration`.
        progress: Whether to show a bar. None shows it on long runs, in a terminal or a notebook.
        checkpoint: A file to which the run is saved, and from which the same call resumes.
        record_mean: Whether the history holds the mean.
        mesh: Devices that share the restarts if there is at least one for each, and otherwise each
            step's candidates. `fun` must be one that JAX can trace.

    Examples:
        >>> import jax.numpy as jnp
        >>> result = minimize(lambda x: jnp.sum(jnp.abs(x - jnp.array([1, -2]))), [0, 0])
        >>> result.success, result.x.round(4).tolist()
        (True, [1.0, -2.0])
    """
    _check_options(fun, family, sigma, jit, workers, callback, progress, record_mean)
    search = Search(
        fun,
        AdaptiveGaussian(sigma) if family is None else family,
        args=args,
        num_samples=num_samples,
        sampler=sampler,
        antithetic=antithetic,
        scaling=scaling,
        projection=projection,
        noisy=noisy,
        vectorized=vectorized,
        bounds=bounds,
        constraints=constraints,
        chunk_size=chunk_size,
        mesh=mesh,
    )
    has_goal = max_evals is not None or target is not None
    rounds = Rounds(
        search,
        x0,
        checks.as_key(key, allow_seed=True),
        checks.integer("num_restarts", num_restarts, 1),
        _check_target(target),
        persists=noisy or (not search.family.adapts and (has_goal or num_steps is not None)),
        relaunches=has_goal and search.family.adapts,
        record_mean=record_mean,
    )
    rounds.check_size()
    budget = Budget.of(
        num_steps,
        max_evals,
        num_restarts=rounds.num_restarts,
        step_cost=rounds.step_cost(0),
        noisy=noisy,
    )
    if mesh is not None:
        if jit is False or workers is not None:
            raise ValueError(
                "mesh spreads a compiled objective, so it cannot go with jit=False or workers. For "
                "a Python objective, use workers alone."
            )
        jit = True
    with python_calls.opened(workers) as spread:
        evaluator: Evaluator = _compiled(rounds, False if workers is not None else jit) or Host(
            python_calls.PythonCalls(fun, constraints, as_tuple(args), noisy, vectorized, spread)
        )
        num_constraints = evaluator.count_constraints(search._stepper, rounds.first_start)
        launch = functools.partial(rounds.launch, num_constraints=num_constraints)
        run, file = launch(0), None
        if checkpoint is not None:
            file = Checkpoint(checkpoint, settings_of(rounds, num_constraints), rounds.team)
            run = file.resume(run, launch)
            budget.check_covers(run.nit, run.nfev)
        callback_steps = 1 if isinstance(evaluator, Host) else _COMPILED_CALLBACK_STEPS
        driver = Driver(
            run,
            rounds,
            evaluator,
            budget,
            num_constraints,
            callback,
            callback_steps,
            file,
        )
        return driver.drive(progress)


def _compiled(rounds: Rounds, jit: bool | None) -> Compiled | None:
    """The objective for JAX to compile, or None if it is to be called in Python."""
    if jit is False:
        return None
    search = rounds.search
    pinned = {name: pin(getattr(search, name)) for name in ("fun", "constraints")}
    compiled = Compiled(search._objective._replace(**pinned))
    if jit:
        return compiled
    try:
        Compiled.probe.eval_shape(compiled, search._stepper, rounds.first_start)
    except ReturnError:
        raise
    # NumPy code fails on a tracer in many ways. A real bug fails again in Python, more plainly.
    except Exception as error:
        reason = str(error).partition("\n")[0]
        warnings.warn(
            f"JAX cannot trace the objective ({type(error).__name__}: {reason}), so it is called "
            "in Python, which is slower. Write it with jax.numpy, or pass jit=False.",
            stacklevel=4,
        )
        return None
    return compiled


def _check_options(
    fun: Any,
    family: Any,
    sigma: Any,
    jit: Any,
    workers: Any,
    callback: Any,
    progress: Any,
    record_mean: Any,
) -> None:
    if not callable(fun):
        raise TypeError(f"fun={fun!r} is not allowed: it must be a function.")
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback={callback!r} is not allowed: it must be a function.")
    checks.one_of("jit", jit, (None, True, False))
    checks.one_of("progress", progress, (None, True, False))
    checks.one_of("record_mean", record_mean, (True, False))
    if family is not None and sigma is not None:
        raise ValueError("sigma belongs to the default family. Pass it, or family, but not both.")
    if jit and workers is not None:
        raise ValueError("workers spreads Python calls, so it cannot go with jit=True.")


def _check_target(target: Any) -> float:
    if target is None:
        return -math.inf
    if isinstance(target, str) or not math.isfinite(target):
        raise ValueError(f"target={target!r} is not allowed: it must be a finite number.")
    return float(target)
