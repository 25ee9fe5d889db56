"""`solve`: a whole optimisation, with its stopping, as one pure function."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from gfoi_jax.core import checks, devices, programs
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.core.strictness import exempt
from gfoi_jax.families.base import Family
from gfoi_jax.families.tilt import Scaling
from gfoi_jax.models.choice import has_surrogate
from gfoi_jax.run.derivative.rule import with_derivative
from gfoi_jax.run.traced_objective import TracedObjective, Traces
from gfoi_jax.sampling import keys
from gfoi_jax.step.problem import Problem
from gfoi_jax.strategy import noise, streams, traced, uncertainty, verdict
from gfoi_jax.strategy.budget import MAX_STEPS, Budget
from gfoi_jax.strategy.goal import Goal
from gfoi_jax.strategy.strategy import Strategy
from gfoi_jax.trials.loss import Loss

# Released programs may unpack a `Solution`, so these are attributes, and no fields of its tuple.
_EXTRAS = ("fun_stderr", "residuals", "covariance", "x_stderr")


class _Fields(NamedTuple):
    x: PyTree
    fun: jax.Array
    nfev: jax.Array
    nit: jax.Array
    status: jax.Array
    success: jax.Array
    maxcv: jax.Array
    mean: PyTree


@jax.tree_util.register_pytree_with_keys_class
class Solution(_Fields):
    """The outcome of `solve`: a pytree of arrays, with the meanings that they have in `Result`.

    It also unpacks as a tuple of the first eight.

    Attributes:
        x: The best point found. For a noisy objective, the point with the least estimated mean.
        fun: The value at `x`. For a noisy objective, the mean of fresh draws.
        nfev: The number of evaluations.
        nit: The number of steps.
        status: The number of a `Status`. Compare it with one, or read it with `Status(int(...))`.
        success: Whether the search ended as it should.
        maxcv: The most by which `x` breaks a constraint: 0 if it is feasible.
        mean: The final mean of the search distribution.
        fun_stderr: The standard error of `fun`. It is 0 without noise.
        residuals: If `fun` returns residuals, those at `x`. Otherwise None.
        covariance: With residuals, the covariance of the raveled `x`.
        x_stderr: With residuals, the standard errors, shaped like `x`. They are +inf for parameters
            that the data do not determine.
    """

    fun_stderr: Any = 0.0
    residuals: Any = None
    covariance: Any = None
    x_stderr: PyTree = None

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        names = (*self._fields, *_EXTRAS)
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Iterable[Any]) -> Self:
        children = tuple(children)
        solution = cls(*children[: len(cls._fields)])
        vars(solution).update(zip(_EXTRAS, children[len(cls._fields) :], strict=True))
        return solution

    def _replace(self, **fields: Any) -> Self:
        extras = [fields.pop(name, getattr(self, name)) for name in _EXTRAS]
        return self.tree_unflatten(None, (*super()._replace(**fields), *extras))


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
    options = dict(locals())
    options["loss"] = Loss.of_option(loss, f_scale)
    problem = Problem.of_call(options)
    stepper, start = problem.stepper, problem.prepare(x0)
    key, like = checks.as_key(key, allow_seed=True), stepper.abstract_state(start)
    goal, num_samples = Goal.of(stepper, options), stepper.batch_size(like)
    cost = num_samples * stepper.batches_per_step
    budget = Budget.of(num_steps, None, num_restarts=1, step_cost=cost, stepper=stepper)
    limit = min(budget.steps_left(0, 0, cost), MAX_STEPS // cost)  # `nfev` is an int32.

    sizes = stepper.chunk_sizes(like)
    # The last chunk of a batch of probes may be shorter, and a noisy answer is evaluated alone.
    sizes |= {num_samples % max(sizes), int(bool(noisy))} - {0}
    impl = jax.random.key_impl(key)
    traces = Traces(problem.objective, like.packing.like, impl)
    objective = traces.for_stacks(sizes)
    objective.check_draws(stepper)
    has_model = has_surrogate(surrogate, stepper, like, is_python=False)
    is_constrained = objective.widths.columns is not None
    strategy = Strategy(goal.setup(stepper, like, impl, is_constrained, has_model))
    search, inputs = partial(programs.run, _solve), (strategy, objective, start, key, limit)
    return with_derivative(search, inputs, traces.for_derivatives(), stepper, start)


def _solve(strategy: Strategy, *inputs: Any) -> tuple[Solution, jax.Array | None]:
    if (mesh := strategy.setup.stepper.mesh) is None:
        return devices.placed_by_compiler(_search, strategy, *inputs)
    return devices.on_each(mesh, _search, strategy, *inputs)


def _search(
    strategy: Strategy, objective: TracedObjective, start: PyTree, key: jax.Array, limit: jax.Array
) -> tuple[Solution, jax.Array | None]:
    """The solution, and for its derivative the first scales of any adaptive coordinates."""
    setup = strategy.setup._replace(probe_key=streams.probe_key(key))
    strategy, stepper = Strategy(setup), setup.stepper
    key_data = keys.to_data(streams.key_of(key, streams.of_steps(round=0)))
    first = strategy.init(start, objective.widths)
    search, nit = traced.run(strategy, first, key_data, limit, objective)

    best, nfev = (
        search.archive.best,
        nit * stepper.batch_size(first.step) * stepper.batches_per_step,
    )
    x, value, violation, residuals = best.x, best.value, best.violation, best.residuals
    stderr = cautious = jnp.zeros_like(value)
    ending = setup.status(search)
    if stepper.noisy:
        x, nfev = noise.answer(setup, search), nfev + noise.NUM_FINAL_DRAWS

        def draw(index: jax.Array) -> PyTree:
            noise_key = streams.key_of(key, streams.FINAL_DRAWS, index)
            outputs = objective(jax.tree.map(lambda leaf: leaf[None], x), noise_key)
            return jax.tree.map(lambda array: array[0], outputs)

        estimate = noise.Estimate.of(jax.lax.map(draw, jnp.arange(noise.NUM_FINAL_DRAWS)), search)
        value, violation, stderr, _, residuals, _ = estimate
        cautious = estimate.cautious_stderr
        ending = verdict.noisy_ending(setup, search, estimate)
    is_flat = search.termination.is_flat
    status = verdict.status_of(setup, value, violation, ending, is_flat, search.verified, cautious)
    success, maxcv = verdict.is_success(setup, status), jnp.where(violation < jnp.inf, violation, 0)
    solution = Solution(x, value, nfev, nit, status, success, maxcv, search.step.mean)
    covariance, x_stderr = uncertainty.error_bars(search, x)
    solution = solution._replace(
        fun_stderr=stderr, residuals=residuals, covariance=covariance, x_stderr=x_stderr
    )
    return solution, None if search.scales is None else search.scales.first
