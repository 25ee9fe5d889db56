"""Check what an objective returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def as_values(returned: Any, shape: tuple[int, ...], source: str = "fun returned") -> Any:
    """Real numbers of this shape, in the widest float that JAX has on.

    Integers, booleans and extra axes of length 1 are accepted. JAX arrays stay JAX arrays, and all
    else becomes NumPy.
    """
    wanted = f"{shape[0]} real numbers, one a candidate" if shape else "one real number"
    if returned is None:
        raise TypeError(f"{source} None, where {wanted} should be. Is a `return` missing?")
    on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(returned))
    try:
        values = jnp.asarray(returned) if on_device else np.asarray(returned)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind == "c":
        raise TypeError(f"{source} a complex number ({values.dtype}), where {wanted} should be.")
    if values.dtype.kind not in "biuf" and not jnp.issubdtype(values.dtype, jnp.floating):
        raise TypeError(f"{source} a {type(returned).__name__}, where {wanted} should be.")
    if [n for n in values.shape if n != 1] != [n for n in shape if n != 1]:
        raise ValueError(f"{source} an array of shape {values.shape}, where {wanted} should be.")
    with np.errstate(over="ignore"):
        return values.reshape(shape).astype(jax.dtypes.canonicalize_dtype(float))
