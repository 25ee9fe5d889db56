"""Cheap losses, on which a run's time is the library's own."""

import jax
import jax.numpy as jnp


def loss(x):
    return sum(jnp.sum(jnp.abs(leaf - 0.3)) for leaf in jax.tree.leaves(x))


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def rastrigin(x):
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x))
