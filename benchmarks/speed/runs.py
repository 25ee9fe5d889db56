"""Whole runs of `Search`, as calls that can be timed."""

import functools

import jax


def search_run(search, x0, num_steps):
    return lambda key: search.run(search.init(x0), key, num_steps)


def timed_call(run, num_restarts):
    key = jax.random.key(0)
    if num_restarts == 1:
        return functools.partial(jax.jit(run), key)
    return functools.partial(jax.jit(jax.vmap(run)), jax.random.split(key, num_restarts))
