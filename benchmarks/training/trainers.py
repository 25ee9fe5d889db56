"""The methods that train a network, in one form. Each feeds Adam from 128 candidates a step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax
from evosax.algorithms import PGPE, Open_ES

import gfoi_jax as gfoi

NUM_SAMPLES = 128


class Trainer(NamedTuple):
    """The first state, `step(state, batch)`, and the way to read the network from a state."""

    state: Any
    step: Callable[[Any, Any], Any]
    read: Callable[[Any], Any]


def smoothed(loss, network, sigma, rate, key, package=gfoi, **options):
    """The second argument of `loss` must be named `batch`."""
    gradient = package.smoothed_gradient(loss, gamma=sigma**2, key=key, scaling="always", **options)
    opt = optax.chain(gradient, optax.adam(rate))

    def step(state, batch):
        updates, opt_state = opt.update(None, state[1], state[0], batch=batch)
        return optax.apply_updates(state[0], updates), opt_state

    return Trainer((network, opt.init(network)), step, lambda state: state[0])


def _evosax(strategy, settings, loss, network, key):
    def step(state, batch):
        ask_key, tell_key = jax.random.split(jax.random.fold_in(key, state.generation_counter))
        population, state = strategy.ask(ask_key, state, settings)
        values = jax.vmap(loss, (0, None))(population, batch)
        return strategy.tell(tell_key, population, values, state, settings)[0]

    return Trainer(strategy.init(key, network, settings), step, strategy.get_mean)


def open_es(loss, network, sigma, rate, key):
    strategy = Open_ES(
        NUM_SAMPLES, network, optimizer=optax.adam(rate), std_schedule=lambda _: sigma
    )
    return _evosax(strategy, strategy.default_params, loss, network, key)


def pgpe(loss, network, sigma, rate, key):
    strategy = PGPE(NUM_SAMPLES, network, optimizer=optax.adam(rate))
    return _evosax(strategy, strategy.default_params.replace(std_init=sigma), loss, network, key)


METHODS = {
    "rank 1": functools.partial(smoothed, rank=1),
    "full rank": smoothed,
    "Open_ES": open_es,
    "PGPE": pgpe,
}
