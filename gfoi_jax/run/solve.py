"""`solve`: a whole optimisation, with its stopping, as one pure function."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from gfoi_jax.core import checks, devices, programs
from gfoi_jax.core.arrays import Array
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.core.strictness import exempt
from gfoi_jax.families.base import Family
from gfoi_jax.families.tilt import Scaling
from gfoi_jax.run.derivative.rule import with_derivative
from gfoi_jax.run.evaluators.traced_objective import TracedObjective, Traces
from gfoi_jax.run.options.budget import MAX_STEPS
from gfoi_jax.run.options.options import Mode, Options
from gfoi_jax.run.options.rounds import strategy_of
from gfoi_jax.run.result import Solution
from gfoi_jax.sampling import keys
from gfoi_jax.strategy import local_search, noise, streams, uncertainty, verdict
from gfoi_jax.strategy.strategy import Strategy
from gfoi_jax.trials.loss import Loss


@checks.lists_options
@exempt
def solve(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    key: int | jax.Array = 0,
    family: Family | None = None,
    sigma: PyTree = None,
    num_steps: int | None = None,
    target: float | jax.Array | None = None,
    xtol: float | None = None,
    ftol: float | None = None,
    loss: str | None = None,
    f_scale: float = 1.0,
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
) -> Solution:
    """Minimise a function that JAX can trace, under `jit`, `vmap` or `scan` if you like.

    It is the first round of `minimize`, with the same termination criteria and most of its options.
    Under `vmap` each problem stops by itself, and then costs no more time. `fun` is traced at every
    call, and may close over tracers. There is a surrogate only with `surrogate=True`.

    `jax.grad` and `jax.jvp` give the derivative of the minimum, in `args`, the bounds and what the
    functions close over. It holds at kinks and on constraints. It is NaN unless the search succeeds
    and the minimum is strict, and also at a jump and with noise.

    With a `loss`, `fun` returns residuals, and `loss` and `f_scale` are those of `least_squares`.

    Examples:
        >>> def median(y):
        ...     return solve(lambda x: jnp.sum(jnp.abs(x - y)), 0.0)
        >>> fits = jax.jit(jax.vmap(median))(jnp.array([[1.0, 2.0, 9.0], [4.0, -7.0, 5.0]]))
        >>> fits.success.tolist(), fits.x.round(3).tolist()
        ([True, True], [2.0, 4.0])
        >>> slopes = jax.grad(lambda y: median(y).x)(jnp.array([1.0, 2.0, 9.0]))
        >>> abs(slopes).round(3).tolist()
        [0.0, 1.0, 0.0]
    """
    arguments: dict[str, Any] = locals() | {
        "loss": Loss.of_option(loss, f_scale),
        "mode": Mode.TRACED,
    }
    del arguments["f_scale"]
    checks.function("fun", fun)
    options = Options(**arguments)
    stepper, start, like = options.stepper, options.first_start, options.like
    key, cost = checks.as_key(key, allow_seed=True), options.step_cost(0)
    limit = min(options.budget.steps_left(0, 0, cost), MAX_STEPS // cost)  # `nfev` is an int32.

    sizes = stepper.chunk_sizes(like)
    # The last chunk of a batch of probes may be shorter, and a noisy answer is evaluated alone.
    sizes |= {options.batch_size(0) % max(sizes), int(bool(noisy))} - {0}
    traces = Traces(options.problem.objective, like.packing.like, options.key_impl)
    objective = traces.for_stacks(sizes)
    objective.check_draws(stepper)
    strategy = strategy_of(options, 0, objective.output_sizes)
    search, inputs = partial(programs.run, _solve), (strategy, objective, start, key, limit)
    return with_derivative(search, inputs, traces.for_derivatives(), stepper, start)


def _solve(strategy: Strategy, *inputs: Any) -> tuple[Solution, Array | None]:
    if (mesh := strategy.setup.stepper.mesh) is None:
        return devices.placed_by_compiler(_search, strategy, *inputs)
    return devices.on_each(mesh, _search, strategy, *inputs)


def _search(
    strategy: Strategy, objective: TracedObjective, start: PyTree, key: jax.Array, limit: jax.Array
) -> tuple[Solution, Array | None]:
    """The solution, and for its derivative the first scales of any adaptive coordinates."""
    setup = strategy.setup._replace(probe_key=streams.probe_key(key))
    strategy, stepper = Strategy(setup), setup.stepper
    key_data = keys.to_data(streams.key_of(key, streams.of_steps(round=0)))
    first = strategy.init(start, objective.output_sizes)
    state, nit = local_search.run(strategy, first, key_data, limit, objective)

    nfev = nit * stepper.batch_size(first.step) * stepper.batches_per_step
    best = state.archive.best
    x, value, violation, residuals = best.x, best.value, best.violation, best.residuals
    stderr: Array = jnp.zeros_like(value)
    cautious = stderr
    ending = setup.status(state)
    if stepper.noisy:
        x, nfev = noise.answer(setup, state), nfev + noise.NUM_FINAL_DRAWS

        def draw(index: jax.Array) -> PyTree:
            noise_key = streams.key_of(key, streams.FINAL_DRAWS, index)
            outputs = objective(jax.tree.map(lambda leaf: leaf[None], x), noise_key)
            return jax.tree.map(lambda array: array[0], outputs)

        estimate = noise.MeanEstimate.of(
            jax.lax.map(draw, jnp.arange(noise.NUM_FINAL_DRAWS)), state
        )
        value, violation, stderr, _, residuals, _ = estimate
        cautious = estimate.cautious_stderr
        ending = verdict.noisy_ending(setup, state, estimate)
    is_flat = state.termination.is_flat
    status = verdict.status_of(setup, value, violation, ending, is_flat, state.verified, cautious)
    success, maxcv = verdict.is_success(setup, status), jnp.where(violation < jnp.inf, violation, 0)
    covariance, x_stderr = uncertainty.error_bars(state, x)
    solution = Solution(
        x=x,
        fun=value,
        nfev=nfev,
        nit=nit,
        status=status,
        success=jnp.asarray(success),
        maxcv=maxcv,
        mean=state.step.mean,
        fun_stderr=stderr,
        residuals=residuals,
        covariance=covariance,
        x_stderr=x_stderr,
    )
    return solution, None if state.scales is None else state.scales.first
