"""Several reductions over a step's values, in one pass.

On a CPU, XLA makes up to three kernels of each `jnp.sum`, and one of a reduction with several
operands. A step has many short reductions, so their kernels set its cost and its compile time.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gfoi_jax.core.arrays import library

# A CPU's one pass adds in order. Beyond this length, a tree of sums is faster and more exact.
_MAX_ONE_PASS = 512


def together(
    sums: Sequence[jax.Array] = (),
    minima: Sequence[jax.Array] = (),
    maxima: Sequence[jax.Array] = (),
) -> Sequence[jax.Array]:
    """The sums, minima and maxima of float vectors of one length, in that order.

    NumPy's arrays may have more axes, and are reduced along the first.
    """
    if library(*sums, *minima, *maxima) is np:
        return [
            *map(np.add.reduce, sums),
            *map(np.minimum.reduce, minima),
            *map(np.maximum.reduce, maxima),
        ]
    kinds: list[Any] = [(lax.add, 0.0, jnp.sum)] * len(sums)
    kinds += [(lax.min, jnp.inf, jnp.min)] * len(minima)
    kinds += [(lax.max, -jnp.inf, jnp.max)] * len(maxima)
    vectors = (*sums, *minima, *maxima)
    operations, identities, alone = zip(*kinds, strict=True)

    def one_by_one(*vectors: jax.Array) -> tuple[jax.Array, ...]:
        return tuple(reduce(vector) for reduce, vector in zip(alone, vectors, strict=True))

    @jax.custom_jvp
    def in_one_pass(*vectors: jax.Array) -> tuple[jax.Array, ...]:
        return lax.reduce(
            vectors,
            tuple(v.dtype.type(identity) for v, identity in zip(vectors, identities, strict=True)),
            lambda a, b: tuple(f(x, y) for f, x, y in zip(operations, a, b, strict=True)),
            (0,),
        )

    # JAX cannot differentiate a reduction of several operands if any of them is a constant.
    in_one_pass.defjvp(lambda primals, tangents: jax.jvp(one_by_one, primals, tangents))

    if len(vectors[0]) <= _MAX_ONE_PASS:
        return in_one_pass(*vectors)
    return lax.platform_dependent(*vectors, cpu=one_by_one, default=in_one_pass)
