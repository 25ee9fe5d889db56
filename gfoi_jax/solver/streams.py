"""The streams of keys into which a call's key is split. They are part of a run's path."""

from typing import Any

import jax
import jax.numpy as jnp

# For the draws that value the answer of a noisy run. Each round then has two streams.
FINAL_DRAWS = 0
# For the one draw of the noise that all of a survey's probes share.
SURVEY = 2**31 - 1


def of_steps(round: int) -> int:
    return 2 * round + 1


def of_starts(round: int) -> int:
    return 2 * round + 2


def keys(key: jax.Array, stream: int, size: int) -> jax.Array:
    """`size` keys of one stream. Each is the same whatever the size."""
    indices = jnp.arange(size, dtype=jnp.uint32)
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, stream), indices)


def of_leg(key_data: Any, legs: Any) -> Any:
    """The data of the key that is `legs` further on. It is a sum, so that NumPy can make it too."""
    return key_data + legs.astype(key_data.dtype)[..., None]


def of_free_steps(count: Any) -> Any:
    """What is folded into a leg's key for the first free step before step `count`. Room for
    eight follows, and no real step's count gets this far."""
    return 2**30 + 8 * (count % 2**27)
