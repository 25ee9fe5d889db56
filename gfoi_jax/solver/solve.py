"""`solve`: a whole optimisation, with its stopping, as one pure function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from gfoi_jax.core import checks, devices, programs
from gfoi_jax.core.pytree import PyTree, Static
from gfoi_jax.core.strictness import exempt
from gfoi_jax.families.base import Family
from gfoi_jax.families.tilt import Scaling
from gfoi_jax.solver import streams, verdict
from gfoi_jax.solver.budget import MAX_STEPS, NUM_FINAL_DRAWS, Budget
from gfoi_jax.solver.goal import Goal
from gfoi_jax.solver.legs import Legs
from gfoi_jax.solver.solver import Solver
from gfoi_jax.solver.stopping import Rules
from gfoi_jax.solver.traced import TracedObjective, Traces
from gfoi_jax.step.problem import Problem
from gfoi_jax.surrogate import choice


class Solution(NamedTuple):
    """The outcome of `solve`: a pytree of arrays, with the meanings that they have in `Result`.

    Attributes:
        x: The best point found. For a noisy objective, the search's final centre.
        fun: The value at `x`. For a noisy objective, the mean of fresh draws.
        nfev: The number of evaluations.
        nit: The number of steps.
        status: The number of a `Status`. Compare it with one, or read it with `Status(int(...))`.
        success: Whether the search ended as it should.
        maxcv: The most by which `x` breaks a constraint: 0 if it is feasible.
        mean: The final mean of the search distribution.
    """

    x: PyTree
    fun: jax.Array
    nfev: jax.Array
    nit: jax.Array
    status: jax.Array
    success: jax.Array
    maxcv: jax.Array
    mean: PyTree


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
) -> Solution:
    """Minimise a function that JAX can trace, under `jit`, `vmap` or `scan` if you like.

    It is the first round of `minimize`, with the same options and the same rules for stopping.
    Under `vmap` each problem stops by itself. `fun` is traced at every call, and may close over
    tracers. Derivatives of the solution are zero. There is a model only with `surrogate=True`.

    Examples:
        >>> def median(y):
        ...     return solve(lambda x: jnp.sum(jnp.abs(x - y)), 0.0)
        >>> fits = jax.jit(jax.vmap(median))(jnp.array([[1.0, 2.0, 9.0], [4.0, -7.0, 5.0]]))
        >>> fits.success.tolist(), fits.x.round(3).tolist()
        ([True, True], [2.0, 4.0])
    """
    problem = Problem.of_call(locals())
    stepper, start = problem.stepper, problem.prepare(x0)
    key, like = checks.as_key(key, allow_seed=True), stepper.abstract_state(start)
    num_samples = stepper.batch_size(like)
    cost = num_samples * stepper.batches_per_step
    budget = Budget.of(num_steps, None, num_restarts=1, step_cost=cost, noisy=noisy)
    # `nfev` is an int32.
    limit = min(budget.steps_left(0, 0, cost), MAX_STEPS // cost)

    sizes = stepper.chunk_sizes(like)
    # A survey's last block, and the answer of a noisy objective.
    sizes |= {num_samples % max(sizes), int(noisy)} - {0}
    traces = Traces(problem.objective, like.packing.like, key)
    objective = traces.for_stacks(sizes)
    goal = Goal.of(stepper, target, num_steps)._replace(relaunches=False)
    rules = Rules.of(stepper, like, num_samples, goal, problem.objective.is_constrained)
    inputs = _constant((Solver(stepper, rules), objective, start))
    has_model = choice.has_model(surrogate, stepper, like, is_python=False)
    return programs.run(_solve, *inputs, key, limit, Static(has_model))


def _solve(solver: Solver, *inputs: Any) -> Solution:
    if solver.stepper.mesh is None:
        return devices.placed_by_compiler(_search, solver, *inputs)
    return devices.on_each(solver.stepper.mesh, _search, solver, *inputs)


def _search(
    solver: Solver,
    objective: TracedObjective,
    start: PyTree,
    key: jax.Array,
    limit: jax.Array,
    has_model: Static,
) -> Solution:
    legs = Legs(solver, objective, start, key, limit, has_model.value)
    (state, watch, _), course, nit = legs.run()
    stepper = solver.stepper
    x, value, violation = state.best_x, state.best_value, state.best_violation
    nfev = nit * stepper.batch_size(state) * stepper.batches_per_step
    if stepper.noisy:
        # The least value seen is a lucky draw, so answer with the centre and value it afresh.
        x = stepper.family.mode(state.params)
        keys = streams.keys(key, streams.FINAL_DRAWS, NUM_FINAL_DRAWS)
        (value,), (violation,) = verdict.averaged(
            verdict.draws(objective, jax.tree.map(lambda a: a[None], x), keys)
        )
        nfev += NUM_FINAL_DRAWS
    evidence = verdict.Evidence(value, violation, watch.status, watch.least == watch.greatest)
    if course is not None and not stepper.noisy:
        evidence = evidence._replace(assured=course.assured, verdict=course.verdict)
    status = verdict.status_of(evidence, solver.rules)
    success = verdict.is_success(status, solver.rules)
    maxcv = jnp.where(jnp.isfinite(violation), violation, 0)
    return Solution(x, value, nfev, nit, status, success, maxcv, state.mean)


def _constant(tree: PyTree) -> PyTree:
    """Like `argmin`'s, the answer has no useful derivative."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if checks.is_traced(a) else a, tree)
