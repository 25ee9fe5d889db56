"""Check what the user's functions return, and make arrays of it."""

import decimal
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class ReturnError(TypeError, ValueError):
    """A function returned something of the wrong kind or shape."""


def as_values(returned: Any, shape: tuple[int, ...], source: str = "fun returned") -> Any:
    """Real numbers of this shape. A masked entry becomes NaN.

    Integers, booleans, decimals, fractions and extra axes of length 1 are accepted.
    """
    wanted = f"{shape[0]} real numbers, one a candidate," if shape else "one real number"
    values = _as_floats(returned, source, wanted)
    if [n for n in values.shape if n != 1] != [n for n in shape if n != 1]:
        fault = f"{source} an array of shape {values.shape}, where {wanted} should be."
        if values.size > math.prod(shape) and source == "fun returned":
            fault += " For several objectives use pareto, and for residuals use least_squares."
        raise ReturnError(fault)
    return values.reshape(shape)


def as_rows(returned: Any, shape: tuple[int, ...], name: str = "constraints") -> Any:
    """The numbers in any pytree that a function returned, joined on one axis after `shape`."""
    source, rows = f"{name} returned", []
    for leaf in jax.tree.leaves(returned) or [None]:
        if getattr(leaf, "dtype", type(leaf)) == np.dtype(bool):
            hint = "g(x) <= 0" if name == "constraints" else "it where it should be"
            advice = f"Return g(x), and the search keeps {hint}."
            advice = "Return the model minus the data." if name == "residuals" else advice
            raise ReturnError(f"{source} a bool. {advice}")
        values = _as_floats(leaf, source, "real numbers")
        if values.shape[: len(shape)] != shape:
            raise ReturnError(f"{source} shape {values.shape}, where {shape[0]} rows should be.")
        rows.append(values.reshape(*shape, -1))
    return (jnp if any(isinstance(row, jax.Array) for row in rows) else np).concatenate(rows, -1)


def as_residuals(returned: Any, shape: tuple[int, ...]) -> Any:
    """`as_rows` for residuals. A matrix is refused, since it is often a broadcasting mistake."""
    is_empty = returned is not None and not any(map(np.size, jax.tree.leaves(returned)))
    if is_empty:
        raise ReturnError("The residuals are empty. Check that the data have any rows.")
    for leaf in jax.tree.leaves(returned):
        if sum(n != 1 for n in np.shape(leaf)[len(shape) :]) > 1:
            raise ReturnError(
                f"The residuals have shape {np.shape(leaf)[len(shape) :]}, where a vector should "
                "be. Check that the model and the data have the same shape. If the residuals are "
                "meant to be a matrix, return them raveled."
            )
    return as_rows(returned, shape, "residuals")


def _as_floats(returned: Any, source: str, wanted: str) -> Any:
    """An array of JAX's widest floats if it came from JAX, and otherwise of NumPy's float64."""
    if returned is None:
        raise ReturnError(f"{source} None, where {wanted} should be. Is a `return` missing?")
    on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(returned))
    try:
        plain = jax.tree.map(_plain, returned)
        values = jnp.asarray(plain) if on_device else np.asarray(plain)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind == "c":
        raise ReturnError(f"{source} a complex number ({values.dtype}), where {wanted} should be.")
    if values.dtype.kind not in "biuf" and not jnp.issubdtype(values.dtype, jnp.floating):
        raise ReturnError(f"{source} a {type(returned).__name__}, where {wanted} should be.")
    with np.errstate(over="ignore"):
        return values.astype(float)


def _plain(leaf: Any) -> Any:
    """Turn masked entries into NaN, and numbers that NumPy holds as objects into floats."""
    if isinstance(leaf, float | np.generic):
        return leaf
    if isinstance(leaf, numbers.Real | decimal.Decimal):
        try:
            return float(leaf)
        except OverflowError:
            return -math.inf if leaf < 0 else math.inf
    if isinstance(leaf, np.ma.MaskedArray):
        leaf = np.where(np.ma.getmaskarray(leaf), np.float64("nan"), leaf.data)
    if getattr(leaf, "dtype", None) == np.dtype(object):
        return np.reshape([_plain(item) for item in np.ravel(leaf)], leaf.shape)
    return leaf
