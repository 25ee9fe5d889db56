"""Call the user's functions on a stack of candidates, and check what they return."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import strictness
from gfoi_jax.core.pytree import Node, PyTree, release, static


class ReturnError(TypeError, ValueError):
    """A function returned something of the wrong kind or shape."""


class Outputs(NamedTuple):
    """A value for each candidate, and a row of constraint values if there are constraints."""

    values: jax.Array
    constraints: jax.Array | None = None


# A stack of candidates and the step's noise key, to their outputs.
Evaluate: TypeAlias = Callable[[PyTree, jax.Array], Outputs]


class Objective(Node):
    """The user's functions, for JAX to trace. The fields are those of `Search`."""

    fun: Callable[..., Any] | None
    constraints: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    noisy: bool = static(default=False)
    vectorized: bool = static(default=False)

    def __call__(self, x: PyTree, noise_key: jax.Array) -> Outputs:
        return self._over_stack(lambda x: self.once(x, noise_key), x)

    def once(self, x: PyTree, noise_key: jax.Array) -> Outputs:
        """Call each function once: on a stack if they are vectorized, and otherwise on a point."""
        if self.fun is None:
            raise ValueError("fun is None, so there is nothing to evaluate: use ask and tell.")
        value = _called(self.fun, x, (*(noise_key,) * self.noisy, *self.args))
        return Outputs(jnp.asarray(as_values(value, self._leading(x))), self._constrain_once(x))

    def constrain(self, x: PyTree) -> jax.Array | None:
        return None if self.constraints is None else self._over_stack(self._constrain_once, x)

    def count_constraints(self, stepper: Any, start: PyTree) -> int | None:
        if self.constraints is None:
            return None
        return _constrain_start.eval_shape(self, stepper, start).shape[1]

    def _constrain_once(self, x: PyTree) -> jax.Array | None:
        if self.constraints is None:
            return None
        rows = _called(self.constraints, x, self.args)
        return jnp.asarray(as_rows(rows, self._leading(x)))

    def _leading(self, x: PyTree) -> tuple[int, ...]:
        return jax.tree.leaves(x)[0].shape[:1] if self.vectorized else ()

    def _over_stack(self, function: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
        return function(x) if self.vectorized else jax.vmap(function)(x)


def _called(function: Any, x: PyTree, args: tuple[Any, ...]) -> Any:
    """All chunks share the keys on purpose, and a clone tells JAX so."""

    def cloned(leaf: Any) -> Any:
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return jax.random.clone(leaf) if is_key else leaf

    with strictness.users().applied():
        return release(function)(x, *release(jax.tree.map(cloned, args)))


@jax.jit
def _constrain_start(objective: Objective, stepper: Any, start: PyTree) -> jax.Array | None:
    return objective.constrain(jax.tree.map(lambda leaf: leaf[None], stepper.init(start).best_x))


def as_tuple(args: Any) -> tuple[Any, ...]:
    """As in SciPy, `args` that is not a plain tuple is one argument."""
    return args if type(args) is tuple else (args,)


def as_values(returned: Any, shape: tuple[int, ...], source: str = "fun returned") -> Any:
    """Real numbers of this shape. Integers, booleans and extra axes of length 1 are accepted."""
    wanted = f"{shape[0]} real numbers, one a candidate," if shape else "one real number"
    values = _as_floats(returned, source, wanted)
    if [n for n in values.shape if n != 1] != [n for n in shape if n != 1]:
        raise ReturnError(f"{source} an array of shape {values.shape}, where {wanted} should be.")
    return values.reshape(shape)


def as_rows(returned: Any, shape: tuple[int, ...]) -> Any:
    """The numbers in any pytree that `constraints` returned, joined on one axis after `shape`."""
    source, rows = "constraints returned", []
    for leaf in jax.tree.leaves(returned) or [None]:
        if getattr(leaf, "dtype", type(leaf)) == np.dtype(bool):
            raise ReturnError(f"{source} a bool. Return g(x), and the search keeps g(x) <= 0.")
        values = _as_floats(leaf, source, "real numbers")
        if values.shape[: len(shape)] != shape:
            raise ReturnError(f"{source} shape {values.shape}, where {shape[0]} rows should be.")
        rows.append(values.reshape(*shape, -1))
    return (jnp if any(isinstance(row, jax.Array) for row in rows) else np).concatenate(rows, -1)


def _as_floats(returned: Any, source: str, wanted: str) -> Any:
    """An array of JAX's widest floats if it came from JAX, and otherwise of NumPy's float64."""
    if returned is None:
        raise ReturnError(f"{source} None, where {wanted} should be. Is a `return` missing?")
    on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(returned))
    try:
        values = jnp.asarray(returned) if on_device else np.asarray(returned)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind == "c":
        raise ReturnError(f"{source} a complex number ({values.dtype}), where {wanted} should be.")
    if values.dtype.kind not in "biuf" and not jnp.issubdtype(values.dtype, jnp.floating):
        raise ReturnError(f"{source} a {type(returned).__name__}, where {wanted} should be.")
    with np.errstate(over="ignore"):
        return values.astype(float)
