"""Which leaves of the parameters are perturbed."""

import sys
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
        mask: A pytree prefix of `params`, which is False at more leaves to keep fixed.
    """

    def __init__(self, params: PyTree, mask: PyTree) -> None:
        pairs = jax.tree.leaves_with_path(params)
        self._structure: Any = jax.tree.structure(params)
        flags = jax.tree.leaves(jax.tree.broadcast(mask, params))
        if checks.is_traced(flags) or any(map(np.ndim, flags)):
            raise TypeError("mask must hold one Python bool for each leaf or subtree of params.")
        self._is_setting = _settings(params)
        self.fixed = {index: leaf for index, (_, leaf) in enumerate(pairs)}
        self.free: list[jax.Array] = []
        self.names: list[str] = []
        for index, ((path, leaf), flag) in enumerate(zip(pairs, flags, strict=True)):
            dtype = bool if self._is_setting[index] else jax.typeof(leaf).dtype
            if jnp.issubdtype(dtype, jnp.complexfloating):
                raise TypeError(
                    "params has a complex leaf: split it into real and imaginary parts."
                )
            if flag and jnp.issubdtype(dtype, jnp.floating) and jnp.size(leaf):
                self.free.append(jnp.asarray(self.fixed.pop(index), dtype))
                self.names.append(jax.tree_util.keystr(path))
        if not self.free:
            raise ValueError(
                "params has nothing to perturb: it needs a float leaf that mask keeps."
            )

    def whole(self, free: list[Any], fixed: dict[int, Any]) -> PyTree:
        rest = iter(free)
        places = range(self._structure.num_leaves)
        return self._structure.unflatten(fixed[n] if n in fixed else next(rest) for n in places)

    def gradient(self, free: list[jax.Array]) -> PyTree:
        """Zeros at the fixed arrays, and None at the settings, as optax and Equinox expect."""
        rest = {
            n: None if self._is_setting[n] else jnp.zeros_like(a) for n, a in self.fixed.items()
        }
        return self.whole(free, rest)


def _settings(params: PyTree) -> list[bool]:
    """For each leaf, whether it is no number. In an Equinox module, Python's numbers are settings
    too, such as the rate of a dropout."""
    module = getattr(sys.modules.get("equinox"), "Module", ())
    return [
        not is_numeric(leaf) or (isinstance(node, module) and not hasattr(leaf, "dtype"))
        for node in jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, module))
        for leaf in jax.tree.leaves(node)
    ]
