"""First and second derivatives of a function, in whichever modes JAX has for it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from gfoi_jax.core.pytree import PyTree

# The greatest width of a central difference, in each coordinate.
_STEP = 0.5


class Calculus(NamedTuple):
    """A `while_loop` has no reverse mode, and a `custom_vjp` has no forward mode.

    Attributes:
        has_reverse: Whether first derivatives can be taken in reverse mode.
        is_exact: Whether those can be differentiated in forward mode. If not, they are differenced.
    """

    has_reverse: bool
    is_exact: bool

    @classmethod
    def of(cls, function: Callable[[PyTree], jax.Array], inputs: PyTree) -> Self:
        """Try the modes on a function, of which nothing is computed."""

        def total(inputs: PyTree) -> jax.Array:
            return function(inputs).sum()

        def gradient(inputs: PyTree) -> PyTree:
            return jax.grad(total)(inputs)

        if _can_trace(_forward(gradient), inputs):
            return cls(has_reverse=True, is_exact=True)
        if _can_trace(gradient, inputs):
            return cls(has_reverse=True, is_exact=False)
        try:
            jax.eval_shape(_forward(total), inputs)
        except Exception as error:
            raise TypeError(
                "The derivative of solve needs that of fun and its constraints, which JAX cannot "
                f"take: {error}\nTo treat the answer as a constant, put jax.lax.stop_gradient "
                "around args, and around what fun closes over."
            ) from error
        return cls(has_reverse=False, is_exact=True)

    def jacobian(self, function: Callable[..., Any]) -> Callable[..., PyTree]:
        """The derivative in the first argument."""
        return jax.jacrev(function) if self.has_reverse else jax.jacfwd(function)

    def along(
        self, function: Callable[[jax.Array], PyTree], point: jax.Array, direction: jax.Array
    ) -> tuple[PyTree, PyTree]:
        """Like `jax.jvp`, for a function that holds a `jacobian` and is smooth on a scale of 1."""
        if self.is_exact:
            return jax.jvp(function, (point,), (direction,))
        length = abs(direction).max() / _STEP
        step = direction / jnp.where(length > 0, length, 1)
        both = jax.vmap(function)(jnp.stack([point - step / 2, point + step / 2]))
        value = jax.tree.map(lambda a: a.mean(axis=0), both)
        return value, jax.tree.map(lambda a: ((a[1] - a[0]) * length).astype(a.dtype), both)


def linear_change(function: Callable[..., jax.Array], inputs: tuple, changes: tuple) -> jax.Array:
    """The tangent from `jax.jvp`, for use in both modes, even if the function has only one."""
    calculus = Calculus.of(lambda inputs: function(*inputs), inputs)
    if calculus.has_reverse and calculus.is_exact:
        return jax.jvp(function, inputs, changes)[1]
    matrices = calculus.jacobian(lambda inputs: function(*inputs))(inputs)
    products = jax.tree.map(lambda a, b: jnp.tensordot(a, b, b.ndim).real, matrices, changes)
    return jax.tree.reduce(jnp.add, products)


def _forward(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """Forward mode, under `vmap`. Without that, a `custom_vjp` refuses only when it is run."""
    batched = jax.vmap(lambda inputs: jax.jvp(function, (inputs,), (inputs,)))
    return lambda inputs: batched(jax.tree.map(lambda leaf: leaf[None], inputs))


def _can_trace(function: Callable[[PyTree], PyTree], inputs: PyTree) -> bool:
    try:
        jax.eval_shape(function, inputs)
    except Exception:  # Each primitive refuses with an error of its own choice.
        return False
    return True
