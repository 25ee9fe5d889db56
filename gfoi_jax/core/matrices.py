"""Matrix products for the step: in full precision, and fast when they are tiny.

`matmul` and `along` work in NumPy too.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# XLA calls a library for a product of two matrices. Up to this many multiplications, the call costs
# more than doing them, and it keeps the product from being fused with its neighbours.
_MAX_INLINE = 2_048
MAX_UNROLLED = 8


def matmul(a: Any, b: Any) -> Any:
    """`a @ b`, where `b` is a matrix or a stack of them.

    Accelerators round float32 products by default, which would feed errors into the state.
    """
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    if a.ndim == 1 and len(a) <= MAX_UNROLLED and b.size <= _MAX_INLINE:
        return _inline(a[None], b)[..., 0, :]
    if a.ndim > 1 and a.shape[-2] * a.shape[-1] * b.shape[-1] <= _MAX_INLINE:
        return _inline(a, b)
    return _by_library(a, b)


def along(operation: Any, x: Any, axis: int) -> jax.Array:
    """Reduce along an axis, by `jnp.add` or `jnp.maximum`.

    Under `vmap`, XLA hands a reduction to a library that is slow along a short axis, and with it
    the arithmetic around it. So a short one is written out.
    """
    if isinstance(x, np.ndarray):
        return (np.add if operation is jnp.add else np.maximum).reduce(x, axis)
    if x.shape[axis] <= MAX_UNROLLED:
        return functools.reduce(operation, jnp.unstack(x, axis=axis))
    return jnp.sum(x, axis) if operation is jnp.add else jnp.max(x, axis)


def picked(table: Any, index: Any) -> Any:
    """`table[index]`, in NumPy too. Among a few rows it selects, which unlike a gather fuses."""
    if isinstance(table, np.ndarray) and not isinstance(index, jax.Array):
        return table[index]
    if len(table) > MAX_UNROLLED:
        return jnp.take(table, index, axis=0, mode="clip")
    return jax.lax.select_n(index, *jnp.unstack(jnp.asarray(table)))


def triangular_factor(rows: Any) -> Any:
    """The R of a QR decomposition, with no negative diagonal entry, in NumPy or in JAX.

    A GPU would run a library's routine for one matrix of a batch at a time. So JAX takes the
    modified Gram-Schmidt process, whose R is as accurate (Björck and Paige, 1992).
    """
    if isinstance(rows, np.ndarray):
        factor: Any = np.linalg.qr(rows, mode="r")
        return np.where(factor.diagonal(0, -2, -1)[..., None] < 0, -factor, factor)

    def one_row(rest: jax.Array, index: Any) -> tuple[jax.Array, jax.Array]:
        column = jax.lax.dynamic_index_in_dim(rest, index, 1, allow_negative_indices=False)
        products = (column * rest).sum(axis=0)
        square = jax.lax.dynamic_index_in_dim(products, index, allow_negative_indices=False)
        shares = products / jnp.where(square > 0, square, 1)
        return rest - column * shares, shares * jnp.sqrt(square)

    return jax.lax.scan(one_row, rows, np.arange(rows.shape[1], dtype=np.int32))[1]


def grams(factors: jax.Array) -> jax.Array:
    """FᵀF for each F in a stack."""

    def by_library(factors: jax.Array) -> jax.Array:
        return _by_library(factors.mT, factors)

    def unrolled(factors: jax.Array) -> jax.Array:
        """On a CPU, XLA's batched product spends microseconds on every small matrix."""
        return _added([row[:, :, None] * row[:, None, :] for row in jnp.unstack(factors, axis=1)])

    if factors.shape[-1] > MAX_UNROLLED:
        return by_library(factors)
    return jax.lax.platform_dependent(factors, cpu=unrolled, default=by_library)


def eigenvectors(matrix: jax.Array) -> jax.Array:
    """Those of a small symmetric matrix, from its lower triangle, in NumPy or in JAX."""
    if isinstance(matrix, np.ndarray):
        return np.linalg.eigh(matrix).eigenvectors

    def alone(matrix: jax.Array) -> jax.Array:
        return jnp.linalg.eigh(matrix, symmetrize_input=False).eigenvectors

    def as_a_batch(matrix: jax.Array) -> jax.Array:
        """cuSOLVER does a batch in one kernel, but for one matrix it waits for the host after each
        sweep. On an H100 that took 200 µs, and a batch of two took 24."""
        return alone(jax.lax.optimization_barrier(jnp.stack([matrix, matrix])))[0]

    return jax.lax.platform_dependent(matrix, cuda=as_a_batch, default=alone)


def _inline(a: jax.Array, b: jax.Array) -> jax.Array:
    if a.shape[-1] > MAX_UNROLLED:
        return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)
    return _added([a[..., k, None] * b[..., None, k, :] for k in range(a.shape[-1])])


def _added(terms: Sequence[jax.Array]) -> jax.Array:
    return sum(terms[1:], start=terms[0])


def _by_library(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.matmul(a, b, precision="highest")
