"""Small deterministic losses for training, whose least value is 0.

Each maker takes a seed and gives the loss of a vector, and that vector's size. The constants of
`smoothed_adam` were chosen on `TUNING` alone.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np


def _absolute(errors):
    return jnp.mean(abs(errors))


def _squared(errors):
    return jnp.mean(errors**2)


def regression(link, penalty, size, seed, mixing=0.0):
    """Noiseless targets. With `mixing`, the inputs share one factor, and so are correlated."""
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(96, size)) + mixing * rng.normal(size=(96, 1))
    inputs, weights = jnp.asarray(inputs), 2 * rng.normal(size=size) / size**0.5
    return lambda w: penalty(link(inputs @ w) - link(inputs @ weights)), size


def bowl(penalty, condition, size, seed, is_rotated=True):
    """`condition` is the ratio of the greatest curvature to the least, if `penalty` squares."""
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0] if is_rotated else np.eye(size)
    matrix = jnp.asarray(turn * condition ** np.linspace(0, 0.5, size))
    centre = 2 * rng.normal(size=size)
    return lambda w: penalty((w - centre) @ matrix), size


def staircase(penalty, grain, size, seed):
    goal = np.round(3 * np.random.default_rng(seed).normal(size=size) / grain)
    return lambda w: penalty(jnp.round(w / grain) - goal), size


def quantised(grain, size, seed):
    """A linear model whose weights are rounded."""
    rng = np.random.default_rng(seed)
    inputs, goal = jnp.asarray(rng.normal(size=(96, size))), np.round(rng.normal(size=size) / grain)
    return lambda w: _absolute(inputs @ (jnp.round(w / grain) - goal)), size


def _identity(x):
    return x


def _huber(errors):
    return jnp.mean(jnp.hypot(errors, 0.1) - 0.1)


def _greatest(errors):
    return abs(errors).max()


_of = functools.partial
TUNING = {
    "tanh, L1, 4": _of(regression, jnp.tanh, _absolute, 4),
    "tanh, squares, 16": _of(regression, jnp.tanh, _squared, 16),
    "logistic, L1, 8": _of(regression, jax.nn.sigmoid, _absolute, 8),
    "clipped, squares, 3": _of(regression, jax.nn.hard_tanh, _squared, 3),
    "linear, L1, 10, correlated": _of(regression, _identity, _absolute, 10, mixing=3),
    "softplus, L1, 24": _of(regression, jax.nn.softplus, _absolute, 24),
    "bowl, 1e4, 8": _of(bowl, _squared, 1e4, 8),
    "bowl along the axes, 1e6, 12": _of(bowl, _squared, 1e6, 12, is_rotated=False),
    "L1 bowl, 1e2, 6": _of(bowl, _absolute, 1e2, 6),
    "staircase, L1, 6": _of(staircase, _absolute, 1.0, 6),
    "fine staircase, squares, 12": _of(staircase, _squared, 0.05, 12),
    "rounded weights, 5": _of(quantised, 0.25, 5),
}
HELD_OUT = {
    "tanh, squares, 2": _of(regression, jnp.tanh, _squared, 2),
    "tanh, L1, 20": _of(regression, jnp.tanh, _absolute, 20),
    "arctan, Huber, 6, correlated": _of(regression, jnp.arctan, _huber, 6, mixing=1),
    "softsign, L1, 12": _of(regression, jax.nn.soft_sign, _absolute, 12),
    "logistic, squares, 32": _of(regression, jax.nn.sigmoid, _squared, 32),
    "linear, greatest error, 5": _of(regression, _identity, _greatest, 5),
    "bowl, 1e6, 4": _of(bowl, _squared, 1e6, 4),
    "bowl, 1e3, 30": _of(bowl, _squared, 1e3, 30),
    "L1 bowl along the axes, 1e4, 10": _of(bowl, _absolute, 1e4, 10, is_rotated=False),
    "coarse staircase, squares, 3": _of(staircase, _squared, 2.0, 3),
    "staircase, L1, 20": _of(staircase, _absolute, 0.3, 20),
    "rounded weights, 12": _of(quantised, 0.5, 12),
}
