"""Classifiers of the digits with a hard step in the middle, and differentiable layers after it.

A network is a dict, whose `"before"` the step hides from the gradient. `step` is the hard function,
or its straight-through form, which has the same values and a made-up derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from benchmarks.problems.training_tasks import forward, new_network

NUM_EXPERTS = 4


class Network(NamedTuple):
    init: Callable
    logits: Callable
    hard: Callable
    soft: Callable

    def straight_through(self, x):
        return self.hard(x) + self.soft(x) - jax.lax.stop_gradient(self.soft(x))


def _signs_init(key):
    before, after = new_network(key, (64, 32, 10))
    return {"before": [before], "after": [after]}


def _signs(network, x, step):
    return forward(network["after"], step(forward(network["before"], x)))


def _router_init(key):
    router, experts = jax.random.split(key)
    each = jax.vmap(lambda key: new_network(key, (64, 16, 10)))
    return {
        "before": new_network(router, (64, NUM_EXPERTS)),
        "after": each(jax.random.split(experts, NUM_EXPERTS)),
    }


def _routed(network, x, step):
    outputs = jax.vmap(forward, (0, None))(network["after"], x)
    return jnp.einsum("ne,enc->nc", step(forward(network["before"], x)), outputs)


def _first(scores):
    return jax.nn.one_hot(scores.argmax(axis=-1), NUM_EXPERTS)


NETWORKS = {
    "sign activations": Network(_signs_init, _signs, jnp.sign, jax.nn.hard_tanh),
    "argmax router": Network(_router_init, _routed, _first, jax.nn.softmax),
}
