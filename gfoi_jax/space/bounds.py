"""Read the `bounds` option, in any of its forms, and check it against the start."""

import sys
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.space import labels, prefix
from gfoi_jax.space.start import as_start, is_number_list, refuse
from gfoi_jax.space.variable_transform import Kinds


class Limits(NamedTuple):
    """Lower and upper bounds, each a pytree prefix of `x0` in which None means no bound."""

    lower: PyTree
    upper: PyTree


class Unlikely(Limits):
    """A list of two tuples, read as (lower, upper). Most readers would take it for pairs."""


class Start(NamedTuple):
    """A start, and its bounds if it has any, in the shapes and dtypes of its leaves.

    It has `kinds` unless all coordinates are plain reals.
    """

    x0: PyTree
    limits: Limits | None = None
    kinds: Kinds | None = None


def readings(bounds: Any) -> tuple[Limits, ...]:
    """What `bounds` may mean, the likelier first. Only two pairs of numbers can mean two things."""
    if bounds is None:
        return ()
    # SciPy's optimisers are slow to import, and whoever holds a `Bounds` has done so already.
    if (optimize := sys.modules.get("scipy.optimize")) and isinstance(bounds, optimize.Bounds):
        return (Limits(np.asarray(bounds.lb, float), np.asarray(bounds.ub, float)),)
    items = list(bounds) if _is_sequence(bounds) else []
    if items and all(isinstance(item, Limits) for item in items):
        return tuple(items)
    found = [labels.kept(Limits(*items))] if len(items) == 2 else []
    if items and all(map(_is_pair, items)):
        lows, highs = zip(*items, strict=True)
        pairs = Limits(_vector(lows, -np.inf), _vector(highs, np.inf))
        if names := labels.of(bounds):
            pairs = Limits(*(labels.Labelled(side, names) for side in pairs))
        if isinstance(bounds, list) and all(isinstance(item, tuple) for item in items):
            found = [Unlikely(*limits) for limits in found]
        found.insert(len(found) if isinstance(bounds, tuple) else 0, pairs)
    if not found:
        raise ValueError(
            f"bounds={bounds!r} is not allowed: give (lower, upper), a (low, high) pair for each "
            "coordinate, or a scipy.optimize.Bounds."
        )
    return tuple(found)


def in_order(candidates: tuple[Limits, ...], x0: PyTree) -> tuple[Limits, ...]:
    """The readings with each Series in the order of `x0`. Labels also settle which one is meant."""
    if not (labelled := tuple(filter(labels.are_in, candidates))):
        return candidates
    return tuple(
        type(limits)(*(labels.ordered("bounds", side, x0) for side in limits))
        for limits in (labelled if labels.are_in(x0) else candidates)
    )


def bounded_start(x0: PyTree, candidates: tuple[Limits, ...]) -> Start:
    """The start with the one reading of its bounds that holds it."""
    start, fits, errors = as_start(x0), [], []
    for limits in candidates:
        try:
            fits.append(_fit(x0, start, limits))
        except ValueError as error:
            errors.append(error)
            continue
        if errors and isinstance(limits, Unlikely):
            warnings.warn(
                f"bounds is read as lower={limits.lower} and upper={limits.upper}. As a "
                f"(low, high) pair for each coordinate it does not fit: {errors[0]} To say which "
                "you mean, use scipy.optimize.Bounds(lower, upper).",
                stacklevel=checks.users_stacklevel(),
            )
    if not fits:
        raise errors[0]
    if len(fits) > 1 and (
        checks.is_traced(fits) or not jax.tree.all(jax.tree.map(np.array_equal, *fits))
    ):
        raise ValueError(
            "bounds can be read as (lower, upper) or as a (low, high) pair for each of the two "
            "coordinates. Say which with scipy.optimize.Bounds(lower, upper)."
        )
    return fits[0]


def _fit(x0: PyTree, start: PyTree, limits: Limits) -> Start:
    lower = prefix.broadcast("bounds", limits.lower, start, -np.inf)
    upper = prefix.broadcast("bounds", limits.upper, start, np.inf)
    given = jax.tree.leaves(x0, is_leaf=is_number_list)
    leaves, structure = jax.tree.flatten_with_path(start)
    rows = []
    for (path, leaf), exact, low, high in zip(
        leaves, given, jax.tree.leaves(lower), jax.tree.leaves(upper), strict=True
    ):
        xp: Any = jnp if checks.is_traced((leaf, low, high)) else np
        if not checks.is_traced((low, high)):
            _check(f"x0{jax.tree_util.keystr(path)}", exact, low, high)
        low, high = _round_inward(low, high, leaf.dtype)
        rows.append((xp.clip(leaf, low, high).astype(leaf.dtype), low, high))
    x0, lower, upper = (jax.tree.unflatten(structure, side) for side in zip(*rows, strict=True))
    return Start(x0, Limits(lower, upper))


def _check(name: str, x0: Any, low: np.ndarray, high: np.ndarray) -> None:
    has_no_room = ~(low <= high) | (low == np.inf) | (high == -np.inf)
    told = "its bounds, which are {} and {}."
    refuse(name, has_no_room, f"has no room between {told}", low, high)
    if not checks.is_traced(x0):
        x0 = np.asarray(x0)
        # Compare in the start's own dtype: float32(10.1) lies on the bound 10.1, not past it.
        dtype = x0.dtype if jnp.issubdtype(x0.dtype, jnp.floating) else float
        with np.errstate(over="ignore"):
            is_outside = (x0 < low.astype(dtype)) | (x0 > high.astype(dtype))
        refuse(name, is_outside, f"lies outside {told}", low, high)


def _round_inward(low: Any, high: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """The floats just inside the bounds, or the nearest float if there is none between them."""
    xp: Any = jnp if checks.is_traced((low, high)) else np
    with np.errstate(over="ignore", under="ignore"):
        near_low, near_high, inf = low.astype(dtype), high.astype(dtype), np.array(np.inf, dtype)
        inner_low, inner_high = near_low, near_high
        # A cast to float64 rounds nothing, and a TPU has no `nextafter` for it.
        if dtype != np.float64:
            next_float = np.nextafter if xp is np else _next_float
            is_under, is_over = near_low.astype(float) < low, near_high.astype(float) > high
            inner_low = xp.where(is_under, next_float(near_low, inf), near_low)
            inner_high = xp.where(is_over, next_float(near_high, -inf), near_high)
    # XLA takes subnormal numbers for 0, which would put a bound of 1e-300 on the wrong side of it.
    tiny = np.array(jnp.finfo(dtype).tiny, dtype)
    inner_low = xp.where(low > 0, xp.maximum(inner_low, tiny), inner_low)
    inner_high = xp.where(high < 0, xp.minimum(inner_high, -tiny), inner_high)
    is_empty = inner_low > inner_high
    return xp.where(is_empty, near_low, inner_low), xp.where(is_empty, near_low, inner_high)


@jax.custom_jvp
def _next_float(bound: jax.Array, towards: jax.Array) -> jax.Array:
    """`nextafter`, with the derivative of the bound that it stands for."""
    return jnp.nextafter(bound, towards)


_next_float.defjvps(lambda tangent, *_: tangent, None)


def _is_sequence(node: Any) -> bool:
    return isinstance(node, list | tuple) or getattr(node, "ndim", 0) > 0


def _is_pair(node: Any) -> bool:
    def is_scalar(item: Any) -> bool:
        return item is None or (jax.tree_util.all_leaves([item]) and np.ndim(item) == 0)

    return _is_sequence(node) and len(node) == 2 and all(map(is_scalar, node))


def _vector(items: tuple[Any, ...], default: float) -> Any:
    filled = [default if item is None else item for item in items]
    return jnp.asarray(filled, float) if checks.is_traced(filled) else np.asarray(filled, float)
