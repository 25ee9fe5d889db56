"""Which leaves of the parameters are perturbed."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree, is_numeric


class Leaves:
    """The parameters, split into the free leaves and the rest.

    Args:
        params: Its floats are free, unless they are settings.
        mask: A pytree prefix of `params`, which is False at more leaves to keep fixed, or a
            function that gives one.
    """

    def __init__(self, params: PyTree, mask: PyTree = None) -> None:
        mask = True if mask is None else mask(params) if _is_function(mask) else mask
        pairs = jax.tree.leaves_with_path(params)
        self._structure: Any = jax.tree.structure(params)
        try:
            flags = jax.tree.leaves(jax.tree.broadcast(mask, params))
        except ValueError as error:
            raise ValueError(f"mask must be a pytree prefix of params, but: {error}") from None
        if checks.is_traced(flags) or any(np.ndim(f) or isinstance(f, str) for f in flags):
            raise TypeError("mask must hold one Python bool for each leaf or subtree of params.")
        self._is_setting = _settings(params)
        self.fixed = {index: leaf for index, (_, leaf) in enumerate(pairs)}
        self.free: list[jax.Array] = []
        self.paths: list[tuple[Any, ...]] = []
        self._masked: list[bool] = []
        for index, ((path, leaf), flag) in enumerate(zip(pairs, flags, strict=True)):
            dtype = bool if self._is_setting[index] else jax.typeof(leaf).dtype
            if jnp.issubdtype(dtype, jnp.complexfloating):
                raise TypeError(
                    "params has a complex leaf: split it into real and imaginary parts."
                )
            is_float = jnp.issubdtype(dtype, jnp.floating) and jnp.size(leaf) > 0
            self._masked.append(is_float and not flag)
            if is_float and flag:
                self.free.append(jnp.asarray(self.fixed.pop(index), dtype))
                self.paths.append(path)

    @property
    def names(self) -> list[str]:
        return list(map(jax.tree_util.keystr, self.paths))

    @property
    def places(self) -> list[int]:
        """The free leaves' indices in `jax.tree.leaves(params)`. The others are `fixed`'s keys."""
        return [n for n in range(self._structure.num_leaves) if n not in self.fixed]

    @property
    def masked(self) -> "Leaves":
        """The same parameters, in which just the floats that the mask fixes are free."""
        return Leaves(self.whole(self.free, self.fixed), self._structure.unflatten(self._masked))

    def whole(self, free: list[Any], fixed: dict[int, Any]) -> PyTree:
        rest = iter(free)
        places = range(self._structure.num_leaves)
        return self._structure.unflatten(fixed[n] if n in fixed else next(rest) for n in places)

    def select(self, tree: PyTree) -> list[Any]:
        """The free leaves' entries in a tree like the parameters."""
        entries = self._structure.flatten_up_to(tree)
        return [entry for index, entry in enumerate(entries) if index not in self.fixed]

    def has_node(self, kind: type) -> bool:
        """Whether the parameters have a node of this type."""
        nodes = jax.tree.leaves(self.whole(self.free, self.fixed), lambda n: type(n) is kind)
        return any(type(node) is kind for node in nodes)

    def spread(self, name: str, prefix: PyTree, is_leaf: Callable[[Any], bool]) -> list[Any]:
        """Each free leaf's entry in the option `name`, which is a pytree prefix of the params."""
        entries: list[Any] = jax.tree.leaves(prefix, is_leaf)
        structure: Any = jax.tree.structure(prefix, is_leaf)
        try:
            subtrees = structure.flatten_up_to(self.whole(self.free, self.fixed))
        except ValueError as error:
            raise ValueError(f"{name} must be a pytree prefix of params, but: {error}") from None
        each = (e for e, tree in zip(entries, subtrees, strict=True) for _ in jax.tree.leaves(tree))
        return [entry for index, entry in enumerate(each) if index not in self.fixed]

    def gradient(self, free: list[jax.Array], others: dict[int, jax.Array] | None = None) -> PyTree:
        """In the leaves' dtypes, with zeros at the fixed arrays and None at the settings, as optax
        and Equinox expect. `others` take the place of some of the zeros."""
        free = [new.astype(leaf.dtype) for new, leaf in zip(free, self.free, strict=True)]
        rest = {
            n: None if self._is_setting[n] else jnp.zeros_like(a) for n, a in self.fixed.items()
        }
        rest |= others or {}
        return self.whole(free, rest)


def unboxed(path: tuple[Any, ...]) -> tuple[Any, ...]:
    """A leaf's path, without the box that NNX or a sharding annotation of Linen's puts round it."""
    return path[:-1] if path[-1:] == (jax.tree_util.GetAttrKey("value"),) else path


def _is_function(mask: Any) -> bool:
    """A mask that is shaped like a callable model is still a pytree."""
    return callable(mask) and all(map(callable, jax.tree.leaves(mask)))


def _settings(params: PyTree) -> list[bool]:
    """For each leaf, whether it is no number. In an Equinox module, Python's numbers are settings
    too, such as the rate of a dropout."""
    module = getattr(sys.modules.get("equinox"), "Module", ())
    return [
        not is_numeric(leaf) or (isinstance(node, module) and not hasattr(leaf, "dtype"))
        for node in jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, module))
        for leaf in jax.tree.leaves(node)
    ]
