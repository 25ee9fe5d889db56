"""The user's loss with its arguments, as a function of the free leaves and a group's number."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gfoi_jax.core.pytree import PyTree, hold, release
from gfoi_jax.smoothing.leaves import Leaves
from gfoi_jax.step.returned import ReturnError, as_values


class Call(NamedTuple):
    """`fun(params, *args, **kwargs)`."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


class BoundLoss:
    """`loss([*free, group], data)` gives the value and the `aux`, which is None if there is none.

    Attributes:
        data: All else that the call reads. Arrays go in as arguments, since `shard_map` cannot
            take those on a mesh from a closure.
        num_groups: The length of the grouped arguments, or 1.
    """

    def __init__(
        self, call: Call, leaves: Leaves, group_over: tuple[str, ...], has_aux: bool
    ) -> None:
        self._fun, self._leaves, self._has_aux = call.fun, leaves, has_aux
        self.num_groups = _count_groups(call.kwargs, group_over)
        grouped = {name: jax.tree.map(jnp.asarray, call.kwargs[name]) for name in group_over}
        shared = {name: value for name, value in call.kwargs.items() if name not in grouped}
        inputs = (leaves.fixed, call.args, shared, grouped)
        self.data = hold(inputs, lambda leaf: isinstance(leaf, jax.Array))

    def __call__(self, x: list[jax.Array], data: PyTree) -> tuple[jax.Array, PyTree]:
        (*free, group), (fixed, args, shared, grouped) = x, release(data)
        own = jax.tree.map(lambda stack: _row(stack, group), grouped)
        returned = self._fun(self._leaves.whole(free, fixed), *args, **shared, **own)
        is_pair = isinstance(returned, tuple | list) and len(returned) == 2
        if is_pair and not self._has_aux:
            raise ReturnError(
                "The loss returned a pair, where one real number should be. For (value, aux), pass "
                "aux_like to a transformation, or has_aux=True to value_and_smoothed_grad."
            )
        if self._has_aux and not is_pair:
            raise ReturnError(
                f"The loss returned a {type(returned).__name__}, but with has_aux or aux_like it "
                "must return a pair, (value, aux)."
            )
        value, aux = returned if is_pair else (returned, None)
        return jnp.asarray(as_values(value, ())), hold(aux)


def check_group_over(names: str | Iterable[str]) -> tuple[str, ...]:
    """Check the `group_over` option."""
    found = tuple(names) if isinstance(names, list | tuple | set | frozenset) else (names,)
    if not all(isinstance(name, str) for name in found):
        raise TypeError(
            f"group_over={names!r} is not allowed: it must name keyword arguments of the loss, "
            "as in group_over=('batch',)."
        )
    return found


def _count_groups(kwargs: dict[str, Any], names: tuple[str, ...]) -> int:
    lengths = {}
    for name in names:
        if name not in kwargs:
            raise ValueError(
                f"group_over names {name!r}, but the loss is given no such keyword argument. Its "
                f"signature must have that name, and the call must pass it as {name}=..."
            )
        for path, leaf in jax.tree.leaves_with_path(kwargs[name]) or [((), None)]:
            shape = getattr(leaf, "shape", ())
            lengths[name + jax.tree_util.keystr(path)] = shape[0] if shape else 0
    if 0 in lengths.values() or len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length or 'none'}" for name, length in lengths.items())
        raise ValueError(
            "Every array in group_over needs a leading axis of one length, with a slice for each "
            f"group, but {found}."
        )
    return max(lengths.values(), default=1)


def _row(stack: jax.Array, index: jax.Array) -> jax.Array:
    """Along a mesh's `Explicit` axes, JAX picks no row of an array whose rows are sharded."""
    sharding = jax.typeof(stack).sharding
    if any(sharding.spec[:1]):
        stack = jax.reshard(stack, sharding.update(spec=jax.P(None, *sharding.spec[1:])))
    return stack[index]
