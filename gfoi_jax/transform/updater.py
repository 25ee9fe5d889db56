"""What the transformations share: from the arguments of `update` to an estimate."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree, select
from gfoi_jax.smoothing.calls import Call
from gfoi_jax.smoothing.estimate import Estimate, Estimator
from gfoi_jax.smoothing.kernels import GaussianKernel
from gfoi_jax.smoothing.leaves import Leaves, unboxed
from gfoi_jax.transform.states import MonitoredState, TrainingInfo

_RIGHT_CALL = "opt.update(updates, opt_state, params, value_fn=loss)"


class Updater:
    """A transformation's checked options.

    Args:
        name: The transformation's, for messages.
        monitor: Whether to measure all that a `TrainingInfo` holds.
        options: Those of `Estimator.of`. The other arguments are those of `smoothed_gradient`.
    """

    def __init__(
        self,
        name: str,
        value_fn: Callable[..., Any] | None,
        key: int | jax.Array,
        mask: PyTree,
        add_to_updates: bool,
        aux_like: PyTree,
        monitor: bool,
        **options: Any,
    ) -> None:
        checks.function("value_fn", value_fn, or_none=True)
        checks.one_of("add_to_updates", add_to_updates, (True, False))
        checks.one_of("monitor", monitor, (True, False))
        self.monitors = monitor or aux_like is not None
        kernel = GaussianKernel(measures_agreement=self.monitors)
        self._estimator = Estimator.of(kernel, has_aux=aux_like is not None, **options)
        self._name, self._value_fn, self._mask = name, value_fn, mask
        self._aux_like = aux_like
        self._root = checks.as_key(key, allow_seed=True)

    def init(self, params: PyTree) -> MonitoredState:
        """The first state. Its arrays are copies, since the caller may donate it."""
        self._refuse_masked(params)

        def first(leaf: Any) -> jax.Array:
            if isinstance(leaf, jax.ShapeDtypeStruct):
                return jnp.zeros(leaf.shape, leaf.dtype)
            return jnp.array(leaf, jax.typeof(leaf).dtype)

        words, aux = jax.random.key_data(self._root).copy(), jax.tree.map(first, self._aux_like)
        return MonitoredState(jnp.zeros((), jnp.int32), words, TrainingInfo.first(), aux)

    def leaves(self, params: PyTree) -> Leaves:
        if params is None:
            raise ValueError(f"{self._name} needs the current params. Call {_RIGHT_CALL}.")
        return Leaves(params, self._mask)

    def estimate(
        self, state: Any, leaves: Leaves, gamma: Any, extra_args: dict[str, Any]
    ) -> Estimate:
        """`extra_args` are the keyword arguments of `update`."""
        offered = dict(extra_args)
        if (loss := offered.pop("value_fn", None)) is None and (loss := self._value_fn) is None:
            raise ValueError(
                f"{self._name} needs the loss. Call {_RIGHT_CALL}, or build it as "
                f"{self._name}(loss, ...)."
            )
        key = jax.random.wrap_key_data(state.key, impl=jax.random.key_impl(self._root))
        return self._estimator(
            Call(loss, (), _named_by(loss, offered)),
            leaves,
            gamma,
            jax.random.fold_in(key, state.count),
            count=state.count,
            scale=state.info.scale,
        )

    def advanced(self, state: Any, found: Estimate) -> MonitoredState:
        """The state after an update. If no candidate was valid, `aux` stays as it was."""
        import optax

        new, old = _described(found.aux), _described(state.aux)
        if new != old:
            raise ValueError(
                f"The loss returned {new}, but aux_like has {old}. They must have "
                "the same structure, shapes and dtypes. `jax.eval_shape(loss, ...)[1]` gives those."
            )
        aux = jax.tree.unflatten(jax.tree.structure(state.aux), jax.tree.leaves(found.aux))
        aux = select(jnp.any(found.values < jnp.inf), aux, state.aux)
        count = optax.safe_increment(state.count)
        return MonitoredState(count, state.key, TrainingInfo.of(found), aux)

    def _refuse_masked(self, params: PyTree) -> None:
        import optax

        nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
        if any(isinstance(node, optax.MaskedNode) for node in nodes):
            raise ValueError(
                f"{self._name} is inside optax.masked or optax.partition, where value_fn would get "
                "only part of the parameters. Put it first in the chain, and pass it `mask` "
                "instead."
            )


def _described(tree: PyTree) -> list[str]:
    """Each leaf's place, dtype and shape. `nnx.Optimizer` removes boxes, so those are left out."""
    return [
        f"aux{jax.tree_util.keystr(unboxed(path))}: {leaf.dtype}{list(leaf.shape)}"
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]


def _named_by(function: Callable[..., Any], offered: dict[str, Any]) -> dict[str, Any]:
    """The keyword arguments that `function` takes after its first. With `**kwargs`, that is all."""
    if not offered:
        return {}
    parameters = list(inspect.signature(function).parameters.values())
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return offered
    return {p.name: offered[p.name] for p in parameters[1:] if p.name in offered}
