"""Give a search's answer the derivative of the minimum, which is right or NaN.

Nothing but the search is traced unless a program is differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from gfoi_jax.core import checks, devices
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.core.strictness import exempt
from gfoi_jax.run.derivative.tangents import TracedCall, tangents_of
from gfoi_jax.run.derivative.variables import limits_of
from gfoi_jax.run.evaluators.traced_objective import PointObjective, exact_products
from gfoi_jax.step.stepper import Stepper

# A `Solution`, and the first scales of the search's adaptive coordinates, if it has any.
Found: TypeAlias = tuple[Any, jax.Array | None]
# Some leaves of a pytree, by their places among all of them.
_Leaves: TypeAlias = dict[int, jax.Array]


def with_derivative(
    search: Callable[..., Found],
    inputs: tuple[PyTree, ...],
    objective: PointObjective,
    stepper: Stepper,
    start: PyTree,
) -> Any:
    """The `Solution` of `search(*inputs)`, as a function of the objective's data and the bounds."""
    limits = limits_of(stepper.family, start)
    if not checks.is_traced((objective, limits)):
        return search(*_constant(inputs))[0]

    # A rule must close over no tracer, so all of those are its arguments.
    call = TracedCall(objective, limits, _constant(stepper), _constant(start))
    structure: Any
    leaves, structure = jax.tree.flatten((call, _constant(inputs)))
    tracers = {place: leaf for place, leaf in enumerate(leaves) if checks.is_traced(leaf)}
    fixed = [None if place in tracers else leaf for place, leaf in enumerate(leaves)]
    # These two are the first fields of `TracedCall`, so their leaves come first.
    num_given = len(jax.tree.leaves((objective, limits)))

    def rebuilt(arrays: _Leaves) -> tuple[TracedCall, tuple[PyTree, ...]]:
        return structure.unflatten(arrays.get(place, leaf) for place, leaf in enumerate(fixed))

    @jax.custom_jvp
    def solved(arrays: _Leaves) -> Found:
        return search(*rebuilt(arrays)[1])

    def linearised(found: Found, arrays: _Leaves, changes: _Leaves) -> PyTree:
        def call_at(data: list[jax.Array]) -> TracedCall:
            return rebuilt(arrays | dict(zip(changes, data, strict=True)))[0]

        data = [jnp.asarray(arrays[place]) for place in changes]
        return tangents_of(*found, call_at, data, list(changes.values()))

    @functools.partial(solved.defjvp, symbolic_zeros=True)
    @exempt
    def _(primals: tuple[_Leaves], tangents: tuple[_Leaves]) -> tuple[Found, Found]:
        solution, scales = found = solved(*primals)
        changes = {
            place: jnp.asarray(change)
            for place, change in tangents[0].items()
            if place < num_given and _is_change(change)
        }
        moved = jax.tree.map(lambda leaf: np.zeros(leaf.shape), solution)
        if changes:
            with exact_products():
                moved = devices.on_each(None, linearised, found, *primals, changes)
        zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape), scales)
        return found, jax.tree.map(_as_tangent, found, (moved, zeros))

    return solved(tracers)[0]


def _is_change(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0


def _as_tangent(leaf: jax.Array, tangent: Any) -> Any:
    """In the dtype that JAX wants for this leaf."""
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.asarray(tangent, leaf.dtype)
    return np.zeros(leaf.shape, jax.dtypes.float0)


def _constant(tree: PyTree) -> PyTree:
    """The search itself is never differentiated, and its start does not move the minimum."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if checks.is_traced(a) else a, tree)
