"""The methods that train a network, in one form. Each feeds Adam from 128 candidates a step.

The second argument of a loss must be named `batch`. With an `aux_like` it returns `(value, aux)`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax
from evosax.algorithms import ARS, PGPE, Open_ES

import gfoi_jax as gfoi

NUM_SAMPLES = 128


class Trainer(NamedTuple):
    """The first state, `step(state, batch)`, and the way to read the network from a state.

    A step gives the next state, and the candidates' mean `aux` or None.
    """

    state: Any
    step: Callable[[Any, Any], Any]
    read: Callable[[Any], Any]


def _optax(opt, network):
    def step(state, batch):
        updates, opt_state = opt.update(None, state[1], state[0], batch=batch)
        aux = getattr(opt_state[0], "aux", None)
        return (optax.apply_updates(state[0], updates), opt_state), aux

    return Trainer((network, opt.init(network)), step, lambda state: state[0])


def smoothed(loss, network, sigma, rate, key, **options):
    gradient = gfoi.smoothed_gradient(loss, gamma=sigma**2, key=key, scaling="always", **options)
    return _optax(optax.chain(gradient, optax.adam(rate)), network)


def untuned(loss, network, sigma, rate, key, **options):
    """It ignores `sigma` and `rate`."""
    return _optax(optax.chain(gfoi.smoothed_adam(loss, key=key, **options)), network)


def _evosax(strategy, settings, loss, network, key, aux_like):
    def step(state, batch):
        ask_key, tell_key = jax.random.split(jax.random.fold_in(key, state.generation_counter))
        population, state = strategy.ask(ask_key, state, settings)
        returned = jax.vmap(loss, (0, None))(population, batch)
        values, aux = (returned, None) if aux_like is None else returned
        state, _ = strategy.tell(tell_key, population, values, state, settings)
        return state, jax.tree.map(lambda a: a.mean(axis=0), aux)

    return Trainer(strategy.init(key, network, settings), step, strategy.get_mean)


def _of_fixed_width(kind, loss, network, sigma, rate, key, aux_like=None, num_samples=NUM_SAMPLES):
    strategy = kind(num_samples, network, optimizer=optax.adam(rate), std_schedule=lambda _: sigma)
    return _evosax(strategy, strategy.default_params, loss, network, key, aux_like)


def pgpe(loss, network, sigma, rate, key, aux_like=None):
    strategy = PGPE(NUM_SAMPLES, network, optimizer=optax.adam(rate))
    settings = strategy.default_params.replace(std_init=sigma)
    return _evosax(strategy, settings, loss, network, key, aux_like)


METHODS = {
    "smoothed_adam": untuned,
    "smoothed_adam, rank 1": functools.partial(untuned, rank=1),
    "rank 1": functools.partial(smoothed, rank=1),
    "full rank": smoothed,
    "Open_ES": functools.partial(_of_fixed_width, Open_ES),
    "PGPE": pgpe,
    "ARS": functools.partial(_of_fixed_width, ARS),
}
