"""The streams of keys into which a call's key is split. They are part of a run's path."""

import jax
import jax.numpy as jnp

# For the draws that value the answer of a noisy run. Each round then has two streams.
FINAL_DRAWS = 0


def of_steps(round: int) -> int:
    return 2 * round + 1


def of_starts(round: int) -> int:
    return 2 * round + 2


def keys(key: jax.Array, stream: int, size: int) -> jax.Array:
    """`size` keys of one stream. Each is the same whatever the size."""
    indices = jnp.arange(size, dtype=jnp.uint32)
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, stream), indices)
