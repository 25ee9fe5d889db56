"""The tangent of each field of a `Solution`, as a linear function of the data's tangents."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import devices, programs
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.core.tracing import Traced, trace
from gfoi_jax.families.base import Family
from gfoi_jax.run.derivative.ball import Program
from gfoi_jax.run.derivative.calculus import Calculus, linear_change
from gfoi_jax.run.derivative.jacobians import jacobians
from gfoi_jax.run.derivative.variables import Variables, has_variables
from gfoi_jax.run.traced_objective import PointObjective
from gfoi_jax.space.bounds import Limits

# The derivative holds several matrices of d² numbers, and takes 2d² products with a Hessian.
MAX_VARIABLES = 256


class Given(NamedTuple):
    """All that the minimum depends on."""

    objective: PointObjective
    limits: list[Limits | None]


class Dependence(NamedTuple):
    """The arrays in which a call is differentiated, and what it is given for any values of them."""

    given_at: Callable[[list[jax.Array]], Given]
    data: list[jax.Array]


def tangents_of(
    solution: Any,
    scales: jax.Array | None,
    family: Family,
    start: PyTree,
    is_noisy: bool,
    dependence: Dependence,
    changes: list[jax.Array],
) -> Any:
    """A `Solution` of tangents. A field that has no rule here gets NaN."""
    unknown = sum(_nan_unless(False, change).sum().real for change in changes)
    tangents = jax.tree.map(lambda leaf: _like(leaf, unknown * _generic(leaf.shape)), solution)
    if is_noisy or not changes or not has_variables(family, start):
        return tangents

    variables = Variables.of(family, start, solution.x, scales)
    if (size := len(variables.vector)) > MAX_VARIABLES:
        raise ValueError(
            f"solve has a derivative for up to {MAX_VARIABLES} real variables, and x0 has {size}. "
            "To treat the answer as a constant, put jax.lax.stop_gradient around args, and around "
            "what fun closes over."
        )
    found = _compiled(lambda: jacobians(_program(variables, dependence), solution.success))
    changes = [
        _nan_unless(jacobian.exists.reshape(change.shape), change)
        for jacobian, change in zip(found, changes, strict=True)
    ]
    total = jnp.zeros(size + 2, variables.vector.dtype)
    for (x, value, exists), change in zip(found, changes, strict=True):
        # The rows are x, the value, and the violation, which stays 0.
        matrix = jnp.vstack([x, value, jnp.zeros_like(value)])
        matrix = jnp.where(exists, matrix, _generic((len(matrix), 1)))
        total += (matrix @ change.ravel()).real.astype(total.dtype)
    move = total[:size]

    def residuals(vector: jax.Array, data: list[jax.Array]) -> jax.Array:
        return dependence.given_at(data).objective(variables.point(vector)).residuals

    x = jax.jvp(variables.point, (variables.vector,), (move,))[1]
    if solution.residuals is not None:
        change = linear_change(residuals, (variables.vector, dependence.data), (move, changes))
        tangents = tangents._replace(residuals=_like(solution.residuals, change))
    if variables.is_gaussian:
        tangents = tangents._replace(mean=jax.tree.map(_like, solution.mean, x))
    return tangents._replace(
        x=x,
        fun=_like(solution.fun, total[-2]),
        maxcv=_like(solution.maxcv, total[-1]),
        fun_stderr=_like(solution.fun_stderr, total[-1]),
    )


def _program(variables: Variables, dependence: Dependence) -> Program:
    """The constraints are the user's inequalities, the equalities, and each nearer bound."""
    answer, given = variables.vector, dependence.given_at(dependence.data)
    widths, has_bounds = given.objective.widths, any(given.limits)
    lower, upper = variables.bounds(given.limits)
    is_lower = answer - lower <= upper - answer

    def outputs(vector: jax.Array, data: list[jax.Array]) -> jax.Array:
        objective, limits = dependence.given_at(data)
        returned = objective(variables.point(vector))
        parts = [returned.values[None]]
        if widths.columns is not None:
            parts.append(returned.constraints[: widths.constraints])
            parts.append(returned.equalities(widths.equalities))
        if has_bounds:
            low, high = variables.bounds(limits)
            parts.append(jnp.where(is_lower, low - vector, vector - high))
        return jnp.concatenate(parts).astype(vector.dtype)

    is_equality = np.repeat([False, True], [widths.constraints, widths.equalities])
    return Program(
        outputs,
        dependence.data,
        jnp.concatenate([is_equality, *[lower == upper] * has_bounds]),
        answer,
        variables.extents,
        lower,
        upper,
        variables.resolution,
        Calculus.of(lambda inputs: outputs(*inputs), (answer, dependence.data)),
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


def _like(leaf: jax.Array, tangent: Any) -> Any:
    """A tangent in the dtype that JAX wants for this leaf."""
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.asarray(tangent, leaf.dtype)
    return np.zeros(leaf.shape, jax.dtypes.float0)
