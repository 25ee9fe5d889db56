"""Merge what the candidates return besides their loss, one chunk at a time.

Floats are averaged over the valid candidates. Other leaves, such as counters and keys, come from
the first valid one. If none is valid, everything comes from the first candidate.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.outliers import divide
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.smoothing import rounding


class Average(NamedTuple):
    """The merged `aux` of some consecutive candidates.

    Attributes:
        aux: Its floats have at least 32 bits.
        num_valid: How many of the candidates were valid, or −1 if there were no candidates.
    """

    aux: PyTree
    num_valid: jax.Array

    @classmethod
    def empty(cls, like: PyTree) -> Self:
        return cls(
            jax.tree.map(lambda a: rounding.widened(jnp.zeros(a.shape, a.dtype)), like),
            jnp.int32(-1),
        )

    @classmethod
    def of(cls, stacked: PyTree, is_valid: jax.Array) -> Self:
        """From a chunk, whose leaves have a row for each candidate."""
        count = is_valid.sum(dtype=np.int32)

        def merged(rows: jax.Array) -> jax.Array:
            rows = rounding.widened(rows)
            first = rows[jnp.argmax(is_valid)]
            if not _is_float(rows):
                return first
            is_counted = is_valid.reshape(-1, *(1,) * first.ndim)
            return _weighted_mean(
                first, rows, divide(is_counted.astype(float), count.astype(float))
            )

        return cls(jax.tree.map(merged, stacked), count)

    def followed_by(self, later: "Average") -> "Average":
        own, others = jnp.maximum(self.num_valid, 0), jnp.maximum(later.num_valid, 0)
        is_replaced = (own == 0) & (later.num_valid > self.num_valid)

        def merged(a: jax.Array, b: jax.Array) -> jax.Array:
            share = divide(others.astype(float), (own + others).astype(float))
            return jnp.where(
                is_replaced, b, _weighted_mean(a, b[None], share) if _is_float(a) else a
            )

        count = jnp.where(is_replaced, later.num_valid, self.num_valid + others)
        return Average(jax.tree.map(merged, self.aux, later.aux), count)

    def result(self, like: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: a.astype(b.dtype) if _is_float(a) else a, self.aux, like)


def _weighted_mean(origin: jax.Array, rows: jax.Array, shares: jax.Array) -> jax.Array:
    """A weighted mean, in which `origin` has the weight that the rows leave.

    It is summed about `origin`, so a leaf that is the same for all candidates comes back exactly.
    """
    centre = jnp.where(jnp.isfinite(origin), origin, 0)
    terms = jnp.where(shares > 0, (rows - centre) * shares.astype(origin.dtype), 0)
    return origin + terms.sum(axis=0)


def _is_float(leaf: jax.Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)
