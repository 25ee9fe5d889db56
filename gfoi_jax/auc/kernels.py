"""Count the misordered pairs in one vector of scores, exactly.

Each kernel returns 2·#{positive < negative} + #{positive = negative}, as a float. None takes memory
quadratic in the scores. A NaN score makes the count NaN.
"""

import jax
import jax.numpy as jnp
from jax import lax

# From this version, XLA's CPU back end does stable sorts of 1,024 or more integers by radix.
_HAS_RADIX_SORT = jax.__version_info__ >= (0, 12)
_MIN_RADIX_SIZE = 1024
# Sorting one key on a CPU costs about as much as comparing this many pairs.
_PAIRS_PER_KEY = 100 if _HAS_RADIX_SORT else 700
# Scores of the smaller class that one pass compares. More would not fit in vector registers.
_BLOCK = 25
# `by_one_sort` counts tied pairs that lie fewer than this many places apart.
_MAX_TIE = 4


def prefers_pairs(num_positive: int, num_negative: int) -> bool:
    """Whether `by_pairs` is faster than `by_one_sort` on a CPU."""
    size = max(num_positive + num_negative, _MIN_RADIX_SIZE)
    return num_positive * num_negative <= _PAIRS_PER_KEY * size


def by_pairs(positive: jax.Array, negative: jax.Array) -> jax.Array:
    """Compare every pair, in blocks. The scores must be floats."""
    limit = 2 * len(positive) * len(negative)
    infinity = _ordered_keys(jnp.array(jnp.inf, positive.dtype))
    positive, negative = _ordered_keys(positive), _ordered_keys(negative)
    if len(positive) > len(negative):
        positive, negative = -negative, -positive
    num_blocks = -(-len(positive) // _BLOCK)
    block = -(-len(positive) // num_blocks)
    # Pad with keys that are in no misordered pair: the negatives to whole vectors.
    top = jnp.iinfo(positive.dtype).max - 1
    pivots = jnp.pad(positive, (0, num_blocks * block - len(positive)), constant_values=top)
    others = jnp.pad(negative, (0, -len(negative) % 8), constant_values=-top)

    def add_block(counts: jax.Array, pivots: jax.Array) -> tuple[jax.Array, None]:
        # clamp(p − 1, q, p + 1) − (p − 1) is 0, 1 or 2 as q is under, at or over p. The sums wrap
        # around, and come right when all the p − 1 are taken off at the end.
        for pivot in pivots:
            counts += lax.clamp(pivot - 1, others, pivot + 1)
        return counts, None

    counts, _ = lax.scan(add_block, jnp.zeros_like(others), pivots.reshape(num_blocks, block))
    terms = counts - jnp.sum(pivots - 1, dtype=counts.dtype)
    count = _unwrap(jnp.sum(terms.astype(jnp.uint32), dtype=jnp.uint32), terms, limit)
    largest = jnp.maximum(jnp.max(jnp.abs(positive)), jnp.max(jnp.abs(negative)))
    return jnp.where(largest > infinity, jnp.nan, count)


def by_one_sort(scores: jax.Array, is_positive: jax.Array) -> jax.Array:
    """Sort once, with the class in the lowest bit of the key, and read off the ranks.

    The bit is freed by keeping only the middle half of the keys' range: in float32, sizes from
    1e-19 to 1e19, and zero. Other scores, and long ties across the classes, go to `by_search`.
    """
    keys = _ordered_keys(scores)
    size, limits = len(keys), jnp.iinfo(keys.dtype)
    floor = limits.max // 4 if jnp.issubdtype(scores.dtype, jnp.floating) else 0
    narrow = jnp.abs(keys) - floor
    fits = (keys == 0) | ((narrow > 0) & (narrow < limits.max // 2))
    packed = jnp.where(fits, 2 * jnp.sign(keys) * narrow + is_positive, limits.max)
    padding = max(_MIN_RADIX_SIZE - size if _HAS_RADIX_SORT else 0, _MAX_TIE)
    unsigned = (packed ^ limits.min).astype(f"u{keys.dtype.itemsize}")
    padded = lax.sort(jnp.pad(unsigned, (padding, 0)), is_stable=_HAS_RADIX_SORT)
    packed = padded[padding:]

    # Sorting puts a negative before a positive that ties with it: they differ in the last bit.
    *ties, too_long = ((packed ^ padded[padding - k : -k]) == 1 for k in range(1, _MAX_TIE + 1))
    # Negatives' places, less 0 + 1 + ... for the negatives before them, count the positives before.
    places = jnp.arange(size, dtype=jnp.int32)
    num_negative = size - jnp.sum(is_positive, dtype=jnp.int32)
    before = jnp.where(packed & 1, 0, places) - jnp.where(places < num_negative, places, 0)
    terms = 2 * before + sum(tie.astype(jnp.int32) for tie in ties)
    # One reduction of two operands, because XLA fuses that kind with the work that feeds it.
    wrapped, num_long = lax.reduce(
        (terms.astype(jnp.uint32), too_long.astype(jnp.uint32)),
        (jnp.uint32(0), jnp.uint32(0)),
        lambda a, b: (a[0] + b[0], a[1] + b[1]),
        (0,),
    )
    count = _unwrap(wrapped, terms, size**2 // 2)

    # Under vmap `lax.cond` runs both branches, whereas a loop runs only if some row needs it.
    count, _ = lax.while_loop(
        lambda loop: loop[1],
        lambda loop: (by_search(jnp.where(loop[1], scores, 0), is_positive), jnp.array(False)),
        (count, (~packed[-1] == 0) | (num_long > 0)),
    )
    return count


def by_search(scores: jax.Array, is_positive: jax.Array) -> jax.Array:
    """Sort the positives, and look each negative up among them. It takes any scores."""
    keys = _ordered_keys(scores)
    positive = lax.sort(jnp.where(is_positive, keys, jnp.iinfo(keys.dtype).max))
    under = jnp.searchsorted(positive, keys, side="left")
    up_to = jnp.minimum(jnp.searchsorted(positive, keys, side="right"), jnp.sum(is_positive))
    terms = jnp.where(is_positive, 0, under + up_to).astype(jnp.uint32)
    count = _unwrap(jnp.sum(terms, dtype=jnp.uint32), terms, len(keys) ** 2 // 2)
    return jnp.where(jnp.isnan(scores).any(), jnp.nan, count)


def _ordered_keys(scores: jax.Array) -> jax.Array:
    """Signed integers in the order of the scores, with −0 equal to 0."""
    dtype = jnp.dtype(f"int{8 * max(4, scores.dtype.itemsize)}")
    if not jnp.issubdtype(scores.dtype, jnp.floating):
        wraps = scores.dtype.kind == "u" and scores.dtype.itemsize == dtype.itemsize
        return scores.astype(dtype) ^ (jnp.iinfo(dtype).min if wraps else 0)
    bits = lax.bitcast_convert_type(scores.astype(f"f{dtype.itemsize}"), dtype)
    return jnp.where(bits < 0, -(bits & jnp.iinfo(dtype).max), bits)


def _unwrap(wrapped: jax.Array, terms: jax.Array, limit: int) -> jax.Array:
    """The sum of `terms`, which lies in [0, limit], as a float, from its value modulo 2^32."""
    total, wrap = wrapped.astype(float), 2.0**32
    if limit < wrap:
        return total
    # A rough sum in floats tells how often the exact one wrapped.
    return total + wrap * jnp.round((jnp.sum(terms.astype(float)) - total) / wrap)
