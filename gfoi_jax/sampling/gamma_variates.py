"""Gamma numbers from a fixed count of normal and uniform ones (Marsaglia and Tsang, 2000).

`jax.random.gamma` loops until it accepts, one number at a time, which is slow on a CPU and cannot
take Sobol points. Here four proposals are made at once and the first accepted one is kept. Each is
accepted at least 95% of the time, so fewer than 6 draws in a million fall back on a rejected one.
"""

import jax
import jax.numpy as jnp

_NUM_PROPOSALS = 4
NUM_INPUTS = 2 * _NUM_PROPOSALS + 1


def draw(shape: jax.Array, normal: jax.Array, uniform: jax.Array) -> jax.Array:
    """Gamma(shape, 1) numbers. Both views of the inputs have `NUM_INPUTS` on their first axis."""
    # The method needs a shape of 1 or more. For less, Gamma(a) = Gamma(a + 1)·U^(1/a).
    is_small = shape < 1
    level = shape + is_small - 1 / 3
    z = normal[:_NUM_PROPOSALS]
    t = jnp.maximum(z * jax.lax.rsqrt(9 * level), 1e-6 - 1)
    # The usual test, expanded in t so that it keeps its digits when the shape is large.
    threshold = z**2 / 2 + level * (3 * (jnp.log1p(t) - t) - t**2 * (3 + t))
    accepted = jnp.log(uniform[_NUM_PROPOSALS:-1]) < threshold
    kept = t[-1]
    for index in reversed(range(_NUM_PROPOSALS - 1)):
        kept = jnp.where(accepted[index], t[index], kept)
    return level * (1 + kept) ** 3 * jnp.where(is_small, jnp.exp(jnp.log(uniform[-1]) / shape), 1)
