"""Call the user's functions on a stack of candidates."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import strictness
from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import Node, PyTree, Static, release, static
from gfoi_jax.space.constraints import Columns
from gfoi_jax.step.returned import as_rows, as_values
from gfoi_jax.step.scipy_constraints import Ranges, Sides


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
    equalities: Callable[..., Any] | None = None
    equality_tol: float = static(default=1e-6)

    @property
    def is_constrained(self) -> bool:
        return self.constraints is not None or self.equalities is not None

    @property
    def has_equalities(self) -> bool:
        is_among = isinstance(self.constraints, Ranges) and self.constraints.has_equalities
        return is_among or self.equalities is not None

    def __call__(self, x: PyTree, noise_key: jax.Array) -> Outputs:
        return self._over_stack(lambda x: self.once(x, noise_key)[0], x)

    def once(self, x: PyTree, noise_key: jax.Array) -> tuple[Outputs, Columns | None]:
        """Call each function once: on a stack if they are vectorized, and otherwise on a point."""
        if self.fun is None:
            raise ValueError("fun is None, so there is nothing to evaluate: use ask and tell.")
        value = _called(self.fun, x, (*(noise_key,) * self.noisy, *self.args))
        rows, columns = self._constrain_once(x)
        return Outputs(jnp.asarray(as_values(value, self._leading(x))), rows), columns

    def constrain(self, x: PyTree) -> jax.Array | None:
        if not self.is_constrained:
            return None
        return self._over_stack(lambda x: self._constrain_once(x)[0], x)

    def count_constraints(self, stepper: Any, start: PyTree) -> Columns | None:
        if not self.is_constrained:
            return None
        return Objective._columns_at.eval_shape(self, stepper, start).value

    def rows(self, called: Callable[[Any], Any], shape: tuple[int, ...]) -> tuple[Any, Columns]:
        """All that must be ≤ 0, on one axis after `shape`. `called(function)` calls one of ours.

        An equality is a band, and has a column for each side. The band is half as wide as it may
        be, since the answer lies on its edge, and the user's own check will round otherwise.
        """
        found = None if self.constraints is None else called(self.constraints)
        below, equal = found if isinstance(found, Sides) else (found, ())
        parts = [] if self.constraints is None else [as_rows(below, shape)]
        equal = [*equal, *([] if self.equalities is None else [called(self.equalities)])]
        count = 0
        for part in equal:
            gaps = as_rows(part, shape, "equalities")[..., None]
            sides = gaps * np.array([1, -1], gaps.dtype) - self.equality_tol / 2
            parts.append(sides.reshape(*shape, -1))
            count += gaps.shape[-2]
        rows = library(*parts).concatenate(parts, axis=-1)
        return rows, Columns(rows.shape[-1], count)

    def _constrain_once(self, x: PyTree) -> tuple[jax.Array | None, Columns | None]:
        if not self.is_constrained:
            return None, None
        rows, columns = self.rows(lambda own: _called(own, x, self.args), self._leading(x))
        return jnp.asarray(rows), columns

    @jax.jit
    def _columns_at(self, stepper: Any, start: PyTree) -> Static:
        x = stepper.init(start).best_x
        x = jax.tree.map(lambda leaf: leaf[None], x) if self.vectorized else x
        return Static(self._constrain_once(x)[1])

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


def as_tuple(args: Any) -> tuple[Any, ...]:
    """As in SciPy, `args` that is not a plain tuple is one argument."""
    return args if type(args) is tuple else (args,)
