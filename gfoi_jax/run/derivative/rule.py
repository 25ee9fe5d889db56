"""Give a search's answer the derivative of the minimum, which is right or NaN.

Nothing but the search is traced unless a program is differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.core.strictness import exempt
from gfoi_jax.run.derivative.tangents import Dependence, Given, tangents_of
from gfoi_jax.run.derivative.variables import limits_of
from gfoi_jax.run.traced_objective import PointObjective, exact_products
from gfoi_jax.step.stepper import Stepper


class _Call(NamedTuple):
    """A call of `solve`. Only `given` is differentiated."""

    inputs: tuple[PyTree, ...]
    family: PyTree
    start: PyTree
    given: Given


def with_derivative(
    search: Callable[..., tuple[Any, jax.Array | None]],
    inputs: tuple[PyTree, ...],
    objective: PointObjective,
    stepper: Stepper,
    start: PyTree,
) -> Any:
    """The `Solution` from `search(*inputs)`, which also returns its first scales, or None."""
    given = Given(objective, limits_of(stepper.family, start))
    call = _Call(*_constant((inputs, stepper.family, start)), given)
    if not checks.is_traced(given):
        return search(*call.inputs)[0]

    # A rule must close over no tracer, so all of those are its arguments.
    leaves, structure = jax.tree.flatten(call)
    tracers = {place: leaf for place, leaf in enumerate(leaves) if checks.is_traced(leaf)}
    fixed = [None if place in tracers else leaf for place, leaf in enumerate(leaves)]
    is_noisy = bool(stepper.noisy)

    def call_with(arrays: dict[int, jax.Array]) -> _Call:
        return structure.unflatten(arrays.get(place, leaf) for place, leaf in enumerate(fixed))

    @jax.custom_jvp
    def solved(arrays: dict[int, jax.Array]) -> tuple[Any, jax.Array | None]:
        return search(*call_with(arrays).inputs)

    @functools.partial(solved.defjvp, symbolic_zeros=True)
    @exempt
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
        (arrays,), (changes,) = primals, tangents
        solution, scales = solved(arrays)
        first = len(fixed) - len(jax.tree.leaves(call_with(arrays).given))
        moving = [place for place in arrays if place >= first and _is_change(changes[place])]

        def given_at(data: list[jax.Array]) -> Given:
            return call_with(arrays | dict(zip(moving, data, strict=True))).given

        dependence = Dependence(given_at, [jnp.asarray(arrays[place]) for place in moving])
        _, family, start, _ = call_with(arrays)
        with exact_products():
            moved = tangents_of(
                solution,
                scales,
                family,
                start,
                is_noisy,
                dependence,
                [jnp.asarray(changes[p]) for p in moving],
            )
        return (solution, scales), (moved, jax.tree.map(jnp.zeros_like, scales))

    return solved(tracers)[0]


def _is_change(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _constant(tree: PyTree) -> PyTree:
    """The search itself is never differentiated, and its start does not move the minimum."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if checks.is_traced(a) else a, tree)
