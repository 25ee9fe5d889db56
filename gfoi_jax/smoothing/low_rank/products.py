"""The primitives that use a perturbed array up: products, convolutions and look-ups.

Each applies the primitive to the base as it stands, and finds the change from the factors alone. A
rule returns the result and the `Use`, or None if it cannot serve.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from gfoi_jax.smoothing.low_rank.moves import Bind, sizes_for
from gfoi_jax.smoothing.low_rank.perturbed import Perturbed, product

# An array, and a label for each of its axes.
Term: TypeAlias = tuple[jax.Array, Sequence[int]]

_RANK, _ROW = 50, 51


class Use(NamedTuple):
    """What an operation says of a leaf's factors, by their numbers.

    Attributes:
        rows: Those that it sums over or looks up in.
        stacked: Those that only count the matrices of a stack.
    """

    leaf: int
    rows: frozenset[int]
    stacked: frozenset[int]

    @classmethod
    def of(cls, w: Perturbed, rows: Sequence[int] = (), stacked: Sequence[int] = ()) -> "Use":
        """From the array's axes. A factor that no longer varies was scanned or indexed away."""
        gone = frozenset(range(len(w.factors))) - w.along(range(len(w.shape)))
        return cls(w.leaf, w.along(rows), (gone | w.along(stacked)) - w.along(rows))


def outer_sum(weights: jax.Array, first: jax.Array, second: jax.Array) -> jax.Array:
    """Σ_i w_i·A_i·B_iᵀ, from stacks of factors, as one contraction over candidates and rank."""
    axes = range(first.ndim - 2)
    terms = (jax.vmap(jnp.multiply)(weights, first), second)
    weighted, other = ((factor, (_ROW, _RANK, *axes)) for factor in terms)
    return _contracted([weighted, other], axes, "highest")


def squared_norms(first: jax.Array, second: jax.Array) -> jax.Array:
    """|A_i·B_iᵀ|² for each of a stack, which is the inner product of AᵀA and BᵀB."""

    def gram(factor: jax.Array, other: jax.Array) -> jax.Array:
        own = tuple(axis + 1 for axis in range(2, other.ndim) if other.shape[axis] == 1)
        return jnp.sum(factor[:, :, None] * factor[:, None], own, keepdims=True)

    return jax.vmap(jnp.sum)(gram(first, second) * gram(second, first))


def _dot(bind: Bind, a: Any, b: Any, *, dimension_numbers: Any, precision: Any, **_: Any) -> Any:
    (sum_a, sum_b), (batch_a, batch_b) = dimension_numbers
    of_a, of_b = list(range(len(a.shape))), [len(a.shape) + axis for axis in range(len(b.shape))]
    for axis, other in zip((*sum_a, *batch_a), (*sum_b, *batch_b), strict=True):
        of_b[other] = axis
    out = [*batch_a, *(n for n in of_a if n not in of_b), *(n for n in of_b if n not in of_a)]
    if isinstance(a, Perturbed):
        w, labels, term, summed, batch, shared = a, of_a, (b, of_b), sum_a, batch_a, bind(a.base, b)
    else:
        w, labels, term, summed, batch, shared = b, of_b, (a, of_a), sum_b, batch_b, bind(a, b.base)
    # The factor that shrinks the other operand most goes first.
    factors = sorted(w.factors, key=lambda f: -math.prod(f.shape[1 + axis] for axis in summed))
    change = _contracted([term, *((f, (_RANK, *labels)) for f in factors)], out, precision)
    return w.joined(shared, change), Use.of(w, summed, batch)


def _convolution(bind: Bind, x: Any, w: Any, *, dimension_numbers: Any, **params: Any) -> Any:
    """A product takes the channels to r for each tap, and shifted copies of those are summed.

    As a convolution it would have a group for each candidate, which is slow.
    """
    if isinstance(x, Perturbed) or params["batch_group_count"] > 1:
        return None
    of_x, of_w, of_out = dimension_numbers
    outer = w.along(of_w[:1])
    if outer & w.along(of_w[1:2]):
        return None
    shared, count = bind(x, w.base), len(of_w) - 2
    ones = jnp.ones((1,) * (3 + count), w.factors[0].dtype)
    inward, outward = (
        product([ones, *(f for n, f in enumerate(w.factors) if (n in outer) == side)]).transpose(
            0, *(1 + axis for axis in of_w)
        )
        for side in (False, True)
    )
    groups, lengths = params["feature_group_count"], [shared.shape[axis] for axis in of_out[2:]]
    row, group, channel, tap, *space = range(4 + count)

    x = x.transpose(of_x)
    x = x.reshape(len(x), groups, -1, *x.shape[2:])
    kernel = [w.shape[axis] for axis in of_w[2:]]
    inward, outward = (_with_flat_taps(factor, kernel) for factor in (inward, outward))
    terms = [(x, (row, group, channel, *space)), (inward[:, 0], (_RANK, channel, tap))]
    narrow = _contracted(terms, (tap, _RANK, row, group, *space), params["precision"])
    windows = _windows(narrow, kernel, lengths, params)
    taps = jnp.stack(windows) if outward.shape[3] > 1 else sum(windows[1:], windows[0])[None]

    outward = outward.reshape(len(outward), min(groups, outward.shape[1]), -1, outward.shape[3])
    terms = [(taps, (tap, _RANK, row, group, *space)), (outward, (_RANK, group, channel, tap))]
    change = _contracted(terms, (row, group, channel, *space), params["precision"])
    size = w.shape[of_w[0]] // groups
    change = jnp.broadcast_to(change, (len(x), groups, size, *lengths))
    change = jnp.moveaxis(change.reshape(len(x), -1, *lengths), range(2 + count), of_out)
    return w.joined(shared, change), Use.of(w, of_w[1:])


def _with_flat_taps(factor: jax.Array, kernel: Sequence[int]) -> jax.Array:
    """Shaped rank × outputs × inputs × taps."""
    if math.prod(factor.shape[3:]) > 1:
        factor = jnp.broadcast_to(factor, (*factor.shape[:3], *kernel))
    return factor.reshape(*factor.shape[:3], -1)


def _windows(
    taps: jax.Array, kernel: Sequence[int], lengths: Sequence[int], params: dict[str, Any]
) -> list[jax.Array]:
    """What each tap sees of its own entry of `taps`, or of the only one."""
    pads = [(*pad, n - 1) for pad, n in zip(params["padding"], params["lhs_dilation"], strict=True)]
    taps = lax.pad(taps, jnp.zeros((), taps.dtype), [(0, 0, 0)] * 4 + pads)
    each = zip(kernel, params["rhs_dilation"], lengths, params["window_strides"], strict=True)
    cuts = [
        [slice(i * gap, i * gap + (length - 1) * stride + 1, stride) for i in range(size)]
        for size, gap, length, stride in each
    ]
    return [taps[n % len(taps), ..., *cut] for n, cut in enumerate(itertools.product(*cuts))]


def _gather(bind: Bind, w: Perturbed, indices: jax.Array, **params: Any) -> Any:
    """One window stays perturbed: it may be a layer of a stack."""
    numbers, mode = params["dimension_numbers"], params["mode"]
    indexed = numbers.start_index_map
    # Past the ends there is a constant, so a factor that sees all of an index must give 0 there.
    whole = [f for f in w.factors if all(f.shape[1 + a] == w.shape[a] for a in indexed)]
    fills = mode == lax.GatherScatterMode.FILL_OR_DROP
    if numbers.operand_batching_dims or (fills and (not whole or w.gain is not None)):
        return None

    def looked_up(factor: jax.Array) -> jax.Array:
        own: dict[str, Any] = {"unique_indices": False, "fill_value": 0}
        own["slice_sizes"], at = sizes_for(factor[0], params["slice_sizes"]), indices
        if not any(factor is f for f in whole):
            own["mode"] = lax.GatherScatterMode.CLIP
            if all(factor.shape[1 + axis] == 1 for axis in indexed):
                at = indices[(slice(1),) * (indices.ndim - 1)]
        return jax.vmap(lambda f: bind(f, at, **own))(factor)

    found = w._replace(base=bind(w.base, indices), factors=tuple(map(looked_up, w.factors)))
    if math.prod(indices.shape[:-1]) == 1:
        return found, None
    return found.dense(), Use.of(w, indexed)


def _contracted(terms: Sequence[Term], out: Sequence[int], precision: Any) -> jax.Array:
    """An `einsum`, taken from left to right. Axes of length 1 broadcast, in the result too."""
    arrays, labels = zip(*terms, strict=True)
    return _einsum(arrays, tuple(map(tuple, labels)), tuple(out), precision)


# Layers of one shape share a trace.
@jax.jit(static_argnums=(1, 2, 3))
def _einsum(arrays: Sequence[jax.Array], axes: Any, out: Sequence[int], precision: Any) -> Any:
    dtype = jnp.float64 if any(a.dtype == jnp.float64 for a in arrays) else jnp.float32
    (total, labels), *rest = (
        (a.squeeze().astype(dtype), [n for n, size in zip(own, a.shape, strict=True) if size != 1])
        for a, own in zip(arrays, axes, strict=True)
    )
    for index, (array, own) in enumerate(rest):
        later = [*out, *(n for _, others in rest[index + 1 :] for n in others)]
        kept = [n for n in dict.fromkeys(later) if n in labels or n in own]
        total, labels = jnp.einsum(total, labels, array, own, kept, precision=precision), kept
    return lax.expand_dims(total, [axis for axis, n in enumerate(out) if n not in labels])


PRODUCTS: dict[str, Callable[..., Any]] = {
    "dot_general": _dot,
    "conv_general_dilated": _convolution,
    "gather": _gather,
}
