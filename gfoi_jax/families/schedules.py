"""Schedules for γ_n, which is both the search's variance and its step size."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import Node

Gamma: TypeAlias = ArrayLike | Callable[[jax.Array], ArrayLike]


class PowerSchedule(Node):
    """See `power_schedule`."""

    scale: ArrayLike
    beta: ArrayLike

    def __call__(self, count: ArrayLike) -> jax.Array:
        return jnp.power(1.0 + jnp.asarray(count), jnp.negative(self.beta)) * self.scale


def power_schedule(scale: ArrayLike, beta: ArrayLike) -> PowerSchedule:
    """The schedule γ_n = scale / (1 + n)^beta, for n = 0, 1, ...

    It is an optax schedule and a pytree: new numbers compile nothing, and `vmap` sweeps them.

    Args:
        scale: γ_0. For a Gaussian this is a variance, not a standard deviation.
        beta: The rate of decay. The paper's theorem needs 0 < beta < 1.

    Examples:
        >>> float(power_schedule(1.0, 0.5)(3))
        0.5
    """
    return PowerSchedule(
        checks.positive("gamma's scale", scale), checks.positive("beta", beta, or_zero=True)
    )


def check_gamma(gamma: Gamma, may_rest: bool = False) -> Gamma:
    """Check a number, or the first value of a schedule.

    If it `may_rest`, a schedule may give 0, and so may a JAX array, which is a schedule's value.
    """
    if isinstance(gamma, PowerSchedule):
        return gamma
    if callable(gamma):
        with jax.ensure_compile_time_eval():
            checks.positive("gamma(0)", gamma(jnp.zeros((), jnp.int32)), or_zero=may_rest)
        return gamma
    return checks.positive("gamma", gamma, or_zero=may_rest and isinstance(gamma, jax.Array))


def gamma_at(gamma: Gamma, count: jax.Array) -> jax.Array:
    """The value of a number or a schedule at step `count`."""
    # A schedule that ends at zero can round to just under it.
    value = jnp.asarray(jnp.maximum(gamma(count), 0) if callable(gamma) else gamma, float)
    if value.shape != ():
        raise ValueError(
            f"gamma has shape {value.shape}, but must be one number. To sweep it, use jax.vmap."
        )
    return value
