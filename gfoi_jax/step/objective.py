"""Call the user's functions on a stack of candidates."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import strictness
from gfoi_jax.core.arrays import Array, library
from gfoi_jax.core.pytree import Node, PyTree, Static, keys_cloned, release, static
from gfoi_jax.space.constraints import Columns
from gfoi_jax.step.returned import ReturnError, as_residuals, as_rows, as_values
from gfoi_jax.step.scipy_constraints import Ranges, Sides
from gfoi_jax.trials.evaluation import Evaluation, Evaluations
from gfoi_jax.trials.loss import Loss

# A stack of candidates and the step's noise key, to their outputs.
Evaluate: TypeAlias = Callable[[PyTree, jax.Array], Evaluations]


class Objective(Node):
    """The user's functions, for JAX to trace. The fields are those of `Search`.

    With a `loss`, as in `least_squares`, what `fun` returns are residuals.
    """

    fun: Callable[..., Any] | None
    constraints: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    noisy: bool = static(default=False)
    vectorized: bool = static(default=False)
    equalities: Callable[..., Any] | None = None
    equality_tol: float = static(default=1e-6)
    loss: Loss | None = static(default=None)

    @property
    def is_constrained(self) -> bool:
        return self.constraints is not None or self.equalities is not None

    @property
    def has_equalities(self) -> bool:
        is_among = isinstance(self.constraints, Ranges) and self.constraints.has_equalities
        return is_among or self.equalities is not None

    def __call__(self, x: PyTree, noise_key: jax.Array) -> Evaluations:
        """Evaluate a stack for a bare step, whose state was made before `fun` was ever called."""

        def outputs(x: PyTree) -> Evaluations:
            returned = self._returned(x, noise_key)
            if isinstance(returned, Evaluation) and any(_sides_of(returned, self._leading(x))):
                raise ReturnError(
                    "fun returned an Evaluation with constraints or equalities, which only "
                    "minimize, solve and Minimizer take. Search takes them as options."
                )
            return self._completed(x, returned)._replace(residuals=None)

        return self._over_stack(outputs, x)

    def once(self, x: PyTree, noise_key: jax.Array) -> Evaluations:
        """Call each function once: on a stack if they are vectorized, and otherwise on a point."""
        return self._completed(x, self._returned(x, noise_key))

    def constrain(self, x: PyTree) -> jax.Array | None:
        """The rows that the options `constraints` and `equalities` give for a stack."""
        if not self.is_constrained:
            return None
        return self._over_stack(lambda x: self._constrain_once(x).inequalities, x)

    def count_constraints(self, stepper: Any, start: PyTree) -> Columns | None:
        if not self.is_constrained:
            return None
        return Objective._columns_at.eval_shape(self, stepper, start).value

    def sides(self, called: Callable[[Any], Any], shape: tuple[int, ...]) -> Sides:
        """The options' inequalities and equalities, as lists of arrays with one axis after `shape`.

        `called(function)` calls one of the user's functions.
        """
        found = None if self.constraints is None else called(self.constraints)
        below, equal = found if isinstance(found, Sides) else (found, ())
        equal = [*equal, *([] if self.equalities is None else [called(self.equalities)])]
        inequalities = [] if self.constraints is None else [as_rows(below, shape)]
        return Sides(inequalities, [as_rows(part, shape, "equalities") for part in equal])

    def checked(
        self, returned: Any, sides: Sides, shape: tuple[int, ...], source: str = "fun returned"
    ) -> Evaluations:
        """Check what `fun` returned, and join its constraints to the options' `sides`."""
        residuals = None
        if self.loss is not None and not isinstance(returned, Evaluation):
            returned = Evaluation(residuals=returned)
        if isinstance(returned, Evaluation):
            sides = Sides(*(a + b for a, b in zip(sides, _sides_of(returned, shape), strict=True)))
            if self.loss is not None and returned.value is not None:
                raise ReturnError(
                    f"{source} an Evaluation with a value, but the loss makes the value from the "
                    "residuals. Leave the value out, or use minimize, or solve with no loss."
                )
            if self.loss is not None or returned.residuals is not None:
                residuals = as_residuals(returned.residuals, shape)
            if returned.value is None and residuals is not None:
                returned = (self.loss or Loss()).value(residuals)
            else:
                returned = returned.value
            source += " an Evaluation whose value is"
        values = as_values(returned, shape, source)
        below, equal = map(_joined, sides)
        residuals = None if residuals is None else _joined([residuals])
        return Evaluations(values, below, equal, residuals, equality_tol=self.equality_tol)

    def _returned(self, x: PyTree, noise_key: jax.Array) -> Any:
        if self.fun is None:
            raise ValueError("fun is None, so there is nothing to evaluate: use ask and tell.")
        return called_as_users(self.fun, x, (*(noise_key,) * self.noisy, *self.args))

    def _completed(self, x: PyTree, returned: Any) -> Evaluations:
        shape = self._leading(x)
        sides = self.sides(lambda function: called_as_users(function, x, self.args), shape)
        return jax.tree.map(jnp.asarray, self.checked(returned, sides, shape))

    def _constrain_once(self, x: PyTree) -> Evaluations:
        return self._replace(loss=None)._completed(x, np.zeros(self._leading(x)))

    @jax.jit
    def _columns_at(self, stepper: Any, start: PyTree) -> Static:
        x = stepper.init(start).best_x
        x = jax.tree.map(lambda leaf: leaf[None], x) if self.vectorized else x
        return Static(self._constrain_once(x).sizes.columns)

    def _leading(self, x: PyTree) -> tuple[int, ...]:
        return jax.tree.leaves(x)[0].shape[:1] if self.vectorized else ()

    def _over_stack(self, function: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
        return function(x) if self.vectorized else jax.vmap(function)(x)


def _joined(parts: list[Array]) -> Array | None:
    """The parts side by side, or None if they have no columns."""
    if not any(part.shape[-1] for part in parts):
        return None
    return library(*parts).concatenate(parts, axis=-1)


def _sides_of(evaluation: Evaluation, shape: tuple[int, ...]) -> Sides:
    def rows(name: str) -> list[Any]:
        given = getattr(evaluation, name)
        return [as_rows(given, shape, name)] if jax.tree.leaves(given) else []

    return Sides(rows("constraints"), rows("equalities"))


def called_as_users(function: Any, x: PyTree, args: tuple[Any, ...]) -> Any:
    """Call a function under the user's own checks. All chunks share its keys."""
    with strictness.users().applied():
        return release(function)(x, *release(keys_cloned(args)))


def as_tuple(args: Any) -> tuple[Any, ...]:
    """As in SciPy, `args` that is not a plain tuple is one argument."""
    return args if type(args) is tuple else (args,)
