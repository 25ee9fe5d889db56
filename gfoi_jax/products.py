"""Matrix products for the step: in full precision, and fast when they are tiny."""

import jax
import jax.numpy as jnp

# On a CPU, XLA calls a library for a product of two matrices. Up to this many multiplications, the
# call costs more than doing them, and it keeps a small loop from being compiled into one kernel.
_MAX_INLINE = 2_048


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b`, where `b` is a matrix or a stack of them.

    Accelerators round float32 products by default, which would feed errors into the state.
    """
    if a.ndim > 1 and a.shape[-2] * a.shape[-1] * b.shape[-1] <= _MAX_INLINE:
        return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)
    return jnp.matmul(a, b, precision="highest")
