"""The objective as `solve` and a compiled `minimize` run it: traced afresh by each call.

A fresh trace sees the data that the objective reads as they are now. The data become arguments of
the compiled program, so objectives that compute alike share one program (`core/tracing.py`).
"""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp

from gfoi_jax.core.pytree import Node, PyTree, is_numeric, static
from gfoi_jax.core.tracing import Trace, Traced, trace
from gfoi_jax.step.objective import Objective
from gfoi_jax.step.stepper import INDEPENDENT, Stepper
from gfoi_jax.trials.evaluation import Evaluations, OutputSizes

# The key of `traces` for functions that take one point at a time, and so need no size.
_POINT = 0


class TracedObjective(Node):
    """An `Evaluate` that refers to none of the user's objects.

    Attributes:
        traces: One for a point, or if the functions are vectorized, one for each size of stack.
        output_sizes: The numbers of constraints, equalities and residuals.
    """

    traces: dict[int, Traced]
    output_sizes: OutputSizes = static()

    def __call__(self, x: PyTree, noise_key: jax.Array) -> Evaluations:
        once = jax.vmap(self.once, (0, None)) if _POINT in self.traces else self.once
        return once(x, noise_key)

    def once(self, x: PyTree, noise_key: jax.Array) -> Evaluations:
        """The outputs of `Objective.once`."""
        size = _POINT if _POINT in self.traces else len(jax.tree.leaves(x)[0])
        return self.traces[size](x, noise_key)

    def check_draws(self, stepper: Stepper) -> None:
        """Without a key, a trace can be random only by calling back into Python."""
        if stepper.noisy == INDEPENDENT and not any(
            t.computation.owner for t in self.traces.values()
        ):
            raise ValueError(
                'noisy="independent" cannot go with this compiled fun, whose random numbers were '
                "drawn once, when it was traced. Write fun(x, key) and pass noisy=True, or use "
                "minimize with jit=False."
            )


def evaluate(objective: TracedObjective, noise_key: jax.Array, x: PyTree) -> Evaluations:
    """The program that evaluates one stack."""
    return objective(x, noise_key)


class PointObjective(Node):
    """The objective at one point and without noise, in a form that can be differentiated.

    Attributes:
        size: The size of the stack that `function` takes, or 0 if it takes a point.
    """

    function: Callable[[PyTree, jax.Array], Evaluations]
    size: int = static()
    output_sizes: OutputSizes = static()
    key_impl: Any = static()

    def __call__(self, x: PyTree) -> Evaluations:
        key = jax.random.key(0, impl=self.key_impl)
        if self.size == _POINT:
            return self.function(x, key)
        stack = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.size, *leaf.shape)), x)
        return jax.tree.map(lambda rows: rows[0], self.function(stack, key))


class Traces:
    """One call's traces of its objective, each made when it is first needed.

    Args:
        objective: The user's functions and `args`, as they gave them.
        point: Something shaped like a candidate.
        key_impl: The generator of the keys that a noisy objective gets.
    """

    def __init__(self, objective: Objective, point: PyTree, key_impl: Any) -> None:
        self._objective, self._point, self._key_impl = objective, point, key_impl
        self._made: dict[int, Trace] = {}
        self._output_sizes = OutputSizes()

    def for_stacks(self, sizes: Iterable[int]) -> TracedObjective:
        """The objective, ready for stacks of these sizes."""
        needed = set(sizes) if self._objective.vectorized else {_POINT}
        self._made |= {size: self._trace(size) for size in needed - self._made.keys()}
        return TracedObjective(
            {size: self._made[size].opened for size in needed}, self._output_sizes
        )

    def for_derivatives(self) -> PointObjective:
        """The objective, from the smallest trace that `for_stacks` has made."""
        size = min(self._made)
        return PointObjective(self._made[size].whole, size, self._output_sizes, self._key_impl)

    def _trace(self, size: int) -> Trace:
        leaves, structure = jax.tree.flatten(self._objective.args)
        numbers = {place: leaf for place, leaf in enumerate(leaves) if is_numeric(leaf)}

        def once(x: PyTree, key: jax.Array, numbers: dict[int, jax.Array]) -> Evaluations:
            args = jax.tree.unflatten(structure, [numbers.get(i, a) for i, a in enumerate(leaves)])
            objective = self._objective._replace(args=args)
            evaluations = objective.once(jax.tree.map(_rounded, x), key)
            self._output_sizes = evaluations.sizes
            return evaluations

        leading = () if size == _POINT else (size,)
        x = jax.tree.map(lambda a: jax.ShapeDtypeStruct(leading + a.shape, a.dtype), self._point)
        key = jax.eval_shape(lambda: jax.random.key(0, impl=self._key_impl))
        with exact_products():
            return trace(once, (x, key), numbers, self._objective.fun)


def exact_products() -> contextlib.AbstractContextManager[Any]:
    """Matrix products at the highest precision, unless the user has chosen one.

    Over a stack of candidates, `A @ x` becomes a product of two matrices. By default a GPU or TPU
    rounds those to about three digits, and the answer would have no more.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")


def _rounded(leaf: jax.Array) -> jax.Array:
    """XLA may skip the rounding to a narrow float, and the value would be another point's."""
    if not jnp.issubdtype(leaf.dtype, jnp.floating) or leaf.dtype.itemsize >= 4:
        return leaf
    limits = jnp.finfo(leaf.dtype)
    return jax.lax.reduce_precision(leaf, limits.nexp, limits.nmant)
