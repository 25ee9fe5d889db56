"""Losses and shorthands that many tests share."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

KEY = jax.random.key(0)


def flax_nnx():
    """`flax.nnx`, or the test is skipped. It reads JAX's internals, so a new JAX can break it."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def sphere(x):
    return sum(jnp.sum((leaf.astype(float) - 0.3) ** 2) for leaf in jax.tree.leaves(x))


def run(search, x0, num_steps, key=KEY):
    return search.run(search.init(x0), key, num_steps)


def next_means(search, x0, num_keys):
    """The mean after one step, for each of many keys."""
    state = search.init(x0)
    keys = jax.random.split(KEY, num_keys)
    return np.asarray(jax.lax.map(lambda key: search.step(state, key)[0].mean, keys))


def assert_mean_is(draws, expected, bias=0.0):
    """The mean over the first axis is within 4.5 standard errors of `expected`."""
    draws = np.asarray(draws, float)
    error = draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - expected), 4.5 * error + bias + 1e-12)


def is_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


class Counted:
    """Wraps a function and counts its calls, which under `jit` are traces."""

    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, *args):
        self.calls += 1
        return self.function(*args)


@contextlib.contextmanager
def compilations():
    """Gives a list, which gains the name of each program that XLA compiles."""
    names = []

    def listen(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_same(first, second):
    """Two `Result`s are equal, bit for bit."""
    chex.assert_trees_all_equal(*({**vars(result), "message": None} for result in (first, second)))
    assert first.message == second.message
    np.testing.assert_array_equal(first.restarts.status, second.restarts.status)


def in_order(minimizer, fun, count=10**6):
    """Tell each trial before the next is asked for, at most `count` times, and give the result."""
    for _ in range(count):
        if (trial := minimizer.ask()) is None:
            break
        minimizer.tell(trial, fun(trial.x))
    return minimizer.result()


def out_of_order(minimizer, fun, num_pending, failing=0.0):
    """Keep this many trials out, tell them in random order, and fail a share of them."""
    rng, out = np.random.default_rng(0), []
    while True:
        while len(out) < num_pending and (trial := minimizer.ask()) is not None:
            out.append(trial)
        if not out:
            return minimizer.result()
        trial = out.pop(rng.integers(len(out)))
        minimizer.fail(trial) if rng.random() < failing else minimizer.tell(trial, fun(trial.x))
