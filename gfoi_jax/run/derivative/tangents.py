"""The tangent of each field of a `Solution`, as a linear function of the data's tangents."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import devices, programs
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.core.tracing import Traced, trace
from gfoi_jax.run.derivative.ball import NonlinearProgram
from gfoi_jax.run.derivative.calculus import Calculus, linear_change
from gfoi_jax.run.derivative.jacobians import jacobians
from gfoi_jax.run.derivative.variables import FreeVariables, has_variables
from gfoi_jax.run.evaluators.traced_objective import PointObjective
from gfoi_jax.space.bounds import Limits
from gfoi_jax.step.stepper import Stepper

# The derivative holds several matrices of d² numbers, and takes 2d² products with a Hessian.
MAX_VARIABLES = 256


class TracedCall(NamedTuple):
    """What the derivative needs of a call of `solve`. The minimum depends on the first two."""

    objective: PointObjective
    limits: list[Limits | None]
    stepper: Stepper
    start: PyTree


def tangents_of(
    solution: Any,
    scales: jax.Array | None,
    call_at: Callable[[list[jax.Array]], TracedCall],
    data: list[jax.Array],
    changes: list[jax.Array],
) -> Any:
    """A `Solution` of tangents, for `call_at(data)`. A field with no rule here gets NaN."""
    unknown = sum(_nan_unless(False, change).sum().real for change in changes)
    tangents = jax.tree.map(lambda leaf: unknown * _generic(leaf.shape), solution)
    _, _, stepper, start = call_at(data)
    if stepper.noisy or not has_variables(stepper.family, start):
        return tangents

    variables = FreeVariables.of(stepper.family, start, solution.x, scales)
    if (size := len(variables.vector)) > MAX_VARIABLES:
        raise ValueError(
            f"solve has a derivative for up to {MAX_VARIABLES} real variables, and x0 has {size}. "
            "To treat the answer as a constant, put jax.lax.stop_gradient around args, and around "
            "what fun closes over."
        )
    found = _compiled(lambda: jacobians(_program(variables, call_at, data), solution.success))
    changes = [
        _nan_unless(jacobian.exists.reshape(change.shape), change)
        for jacobian, change in zip(found, changes, strict=True)
    ]
    total = jnp.zeros(size + 2, variables.vector.dtype)
    for (x, value, exists), change in zip(found, changes, strict=True):
        # The last row is for the fields that stay 0.
        matrix = jnp.vstack([x, value, jnp.zeros_like(value)])
        matrix = jnp.where(exists, matrix, _generic((len(matrix), 1)))
        total += (matrix @ change.ravel()).real.astype(total.dtype)
    move, fun, zero = total[:size], total[size], total[size + 1]

    def residuals(vector: jax.Array, data: list[jax.Array]) -> Any:
        return call_at(data).objective(variables.point(vector)).residuals

    if solution.residuals is not None:
        change = linear_change(residuals, (variables.vector, data), (move, changes))
        tangents = dataclasses.replace(tangents, residuals=change)
    x = variables.change(move)
    mean = x if variables.is_gaussian else tangents.mean
    return dataclasses.replace(tangents, x=x, fun=fun, mean=mean, maxcv=zero, fun_stderr=zero)


def _program(
    variables: FreeVariables,
    call_at: Callable[[list[jax.Array]], TracedCall],
    data: list[jax.Array],
) -> NonlinearProgram:
    """The constraints are the user's inequalities, the equalities, and each nearer bound."""
    answer, call = variables.vector, call_at(data)
    sizes, has_bounds = call.objective.output_sizes, any(call.limits)
    lower, upper = variables.bounds(call.limits)
    is_lower = answer - lower <= upper - answer

    def outputs(vector: jax.Array, data: list[jax.Array]) -> jax.Array:
        objective, limits, _, _ = call_at(data)
        parts = [objective(variables.point(vector))._replace(residuals=None).table()]
        if has_bounds:
            low, high = variables.bounds(limits)
            parts.append(jnp.where(is_lower, low - vector, vector - high))
        return jnp.concatenate(parts).astype(vector.dtype)

    is_equality = np.repeat([False, True], [sizes.constraints, sizes.equalities])
    return NonlinearProgram(
        outputs,
        data,
        jnp.concatenate([is_equality, *[lower == upper] * has_bounds]),
        answer,
        variables.extents,
        lower,
        upper,
        variables.resolution,
        Calculus.of(lambda inputs: outputs(*inputs), (answer, data)),
    )


def _compiled(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, by a program that later calls share. It cannot be differentiated."""

    @jax.custom_jvp
    def run(operands: list[Any]) -> PyTree:
        return programs.run(_derivative, Traced(operands, computation))

    @run.defjvp
    def _(primals: PyTree, tangents: PyTree) -> PyTree:
        raise NotImplementedError(
            "solve has no second derivatives. Take differences of its first ones instead."
        )

    traced = trace(lambda _: function(), (), None, function).opened
    computation = traced.computation
    return run(traced.operands)


def _derivative(traced: Traced) -> PyTree:
    return devices.placed_by_compiler(Traced.__call__, traced)


def _nan_unless(exists: Any, change: jax.Array) -> jax.Array:
    """NaN for each change that has no derivative, unless that change is 0.

    So what is not asked for spoils nothing: the same holds for cotangents in reverse mode. JAX
    transposes this rule, which is not quite linear, because it is given as a solver.
    """

    def marked(_: Any, change: jax.Array) -> jax.Array:
        return jnp.where(exists | (change == 0), change, jnp.nan)

    return jax.lax.custom_linear_solve(lambda a: a, change, marked, symmetric=True)


def _generic(shape: tuple[int, ...]) -> np.ndarray:
    """Stand-ins for unknown derivatives. No cotangent's entries cancel in them, to hide a NaN."""
    return np.random.default_rng(0).uniform(1, 2, shape).astype(np.float32)
