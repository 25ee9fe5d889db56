"""The primitives that leave an array perturbed: they move its entries, cut it, cast it or scale it.

A rule gets `bind`, which applies the primitive with any changes to its parameters. It returns None
for a use that it cannot serve.

The base goes through the very operations that the loss wrote, in their order, so it overflows and
rounds as the dense array would. Only a gain is applied out of turn.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from gfoi_jax.smoothing.low_rank.perturbed import Perturbed

Bind: TypeAlias = Callable[..., Any]


def _of_base(bind: Bind, w: Perturbed, **_: Any) -> Perturbed:
    return w._replace(base=bind(w.base))


def _of_bases(bind: Bind, *values: Any, **_: Any) -> list[Any]:
    """For a primitive that hands on several arrays."""
    made = bind(*(v.base if isinstance(v, Perturbed) else v for v in values))
    each = zip(values, made, strict=True)
    return [v._replace(base=new) if isinstance(v, Perturbed) else new for v, new in each]


def _cast(bind: Bind, w: Perturbed, *, new_dtype: Any, **_: Any) -> Perturbed | None:
    """A cast that loses digits or range has to come after the gain."""
    is_lossless = jnp.promote_types(w.base.dtype, new_dtype) == new_dtype
    return _of_base(bind, w) if is_lossless or w.gain is None else None


def _alike(bind: Bind, w: Perturbed, **_: Any) -> Perturbed:
    return w.moved(bind(w.base), bind)


def _broadcast(bind: Bind, w: Perturbed, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    order = sorted(range(len(w.shape)), key=broadcast_dimensions.__getitem__)
    return w.moved(bind(w.base), lambda factor: lax.expand_dims(factor.transpose(order), added))


def _reshape(bind: Bind, w: Perturbed, *, new_sizes: Any, dimensions: Any, **_: Any) -> Perturbed:
    order = dimensions or range(len(w.shape))
    groups = list(_groups(tuple(w.shape[axis] for axis in order), tuple(new_sizes)))

    def move(factor: jax.Array) -> jax.Array:
        factor = factor.transpose(order)
        before: list[int] = []
        after: list[int] = []
        for old, new in groups:
            varies = math.prod(factor.shape[len(before) : len(before) + len(old)]) > 1
            before += old if varies else (1,) * len(old)
            after += new if varies else (1,) * len(new)
        return jnp.broadcast_to(factor, before).reshape(after)

    return w.moved(bind(w.base), move)


def _groups(old: tuple[int, ...], new: tuple[int, ...]) -> Iterator[tuple[Any, Any]]:
    """The shortest runs of old and of new axes that hold the same entries."""
    olds, news = ([*itertools.accumulate(s, int.__mul__, initial=1)] for s in (old, new))
    ends = sorted(set(olds) & set(news) - {olds[-1]})
    cuts = [*((olds.index(end), news.index(end)) for end in ends), (len(old), len(new))]
    return ((old[a:c], new[b:d]) for (a, b), (c, d) in itertools.pairwise(cuts))


def _slice(
    bind: Bind, w: Perturbed, *, start_indices: Any, limit_indices: Any, strides: Any, **_: Any
) -> Perturbed:
    cuts = list(map(slice, start_indices, limit_indices, strides or [1] * len(w.shape)))
    return w.moved(bind(w.base), lambda f: f[tuple(_where_varying(f, cuts, slice(None)))])


def _dynamic_slice(bind: Bind, w: Perturbed, *starts: Any, slice_sizes: Any) -> Perturbed:
    """Starts are clamped, so they do no harm along an axis of length 1."""
    return w.moved(
        bind(w.base, *starts), lambda f: bind(f, *starts, slice_sizes=sizes_for(f, slice_sizes))
    )


def _split(bind: Bind, w: Perturbed, *, axis: int, **_: Any) -> list[Perturbed]:
    """Also `unstack`."""
    bases = bind(w.base)

    def parts(factor: jax.Array) -> list[jax.Array]:
        if factor.shape[axis] == w.shape[axis]:
            return bind(factor)
        return [factor if bases[0].ndim == factor.ndim else factor.squeeze(axis)] * len(bases)

    each = zip(bases, *map(jax.vmap(parts), w.factors), strict=True)
    return [w._replace(base=base, factors=tuple(factors)) for base, *factors in each]


def _negated(bind: Bind, w: Perturbed) -> Perturbed:
    return w._replace(base=bind(w.base), factors=(-w.factors[0], *w.factors[1:]))


def scaled(
    bind: Bind, name: str, a: Any, b: Any, is_shared: Callable[[Any], bool]
) -> Perturbed | None:
    """`mul` or `div` by one number. `is_shared` says whether all candidates have the same."""
    w, number = (b, a) if name == "mul" and isinstance(b, Perturbed) else (a, b)
    if isinstance(number, Perturbed) or jnp.size(number) != 1:
        return None
    first, *others = w.factors
    operation = jnp.multiply if name == "mul" else jnp.divide
    wide = jnp.asarray(number).astype(jnp.promote_types(w.base.dtype, first.dtype)).reshape(())
    if is_shared(number):
        base = bind(w.base, b) if w is a else bind(a, w.base)
        return w._replace(base=base, factors=(operation(first, wide), *others))
    # In float16, a product with the unscaled base could overflow.
    if w.base.dtype == jnp.float16:
        return None
    return w._replace(gain=operation(1 if w.gain is None else w.gain, wide))


def sizes_for(factor: jax.Array, sizes: tuple[int, ...]) -> tuple[int, ...]:
    """A window's sizes, for one rank of a factor."""
    return tuple(_where_varying(factor, sizes, 1))


def _where_varying(factor: jax.Array, each: Any, otherwise: Any) -> Iterator[Any]:
    return (own if size > 1 else otherwise for size, own in zip(factor.shape, each, strict=True))


MOVES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("copy", "name", "reshard", "sharding_constraint", "stop_gradient"), _of_base),
    **dict.fromkeys(("device_put", "optimization_barrier"), _of_bases),
    **dict.fromkeys(("pvary", "rev", "squeeze", "transpose"), _alike),
    **dict.fromkeys(("split", "unstack"), _split),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "convert_element_type": _cast,
    "neg": _negated,
}
