"""Call the user's functions on a stack of candidates, and check what they return."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.pytree import Node, PyTree, release, static


class ReturnError(TypeError, ValueError):
    """A function returned something of the wrong kind or shape."""


class Outputs(NamedTuple):
    """A value for each candidate, and a row of constraint values if there are constraints."""

    values: jax.Array
    constraints: jax.Array | None = None


class Objective(Node):
    """The user's functions, for JAX to trace. The fields are those of `Search`."""

    fun: Callable[..., Any] | None
    constraints: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    noisy: bool = static(default=False)
    vectorized: bool = static(default=False)

    def __call__(self, x: PyTree, noise_key: jax.Array) -> Outputs:
        if self.fun is None:
            raise ValueError("fun is None, so there is nothing to evaluate: use ask and tell.")
        values = self._over(x, self.fun, (noise_key,) * self.noisy, as_values)
        return Outputs(values, self.constrain(x))

    def constrain(self, x: PyTree) -> jax.Array | None:
        return None if self.constraints is None else self._over(x, self.constraints, (), as_rows)

    def count_constraints(self, stepper: Any, start: PyTree) -> int | None:
        if self.constraints is None:
            return None
        return _constrain_start.eval_shape(self, stepper, start).shape[1]

    def _over(self, x: PyTree, function: Any, first: tuple[Any, ...], check: Any) -> jax.Array:
        function, args = release(function), (*first, *release(self.args))
        if self.vectorized:
            return jnp.asarray(check(function(x, *args), jax.tree.leaves(x)[0].shape[:1]))
        return jax.vmap(lambda point: check(function(point, *args), ()))(x)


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
    """An array of the widest float that JAX has on. It is NumPy's unless it came from JAX."""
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
        return values.astype(jax.dtypes.canonicalize_dtype(float))
