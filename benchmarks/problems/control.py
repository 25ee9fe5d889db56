"""Policies to train on their return, in environments of gymnax and brax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnax
import jax
import jax.numpy as jnp

from benchmarks.problems.training_tasks import Task, forward

HIDDEN, NUM_TEST_EPISODES = 16, 128


class Environment(NamedTuple):
    """`reset(key)` gives an observation and a state. `step(key, state, outputs)` takes a policy's
    outputs, and also gives the reward and whether the episode has ended."""

    reset: Callable[..., Any]
    step: Callable[..., Any]
    num_inputs: int
    num_outputs: int


def from_gymnax(name):
    env, settings = gymnax.make(name)
    space = env.action_space(settings)
    is_discrete = hasattr(space, "n")

    def step(key, state, outputs):
        action = outputs.argmax() if is_discrete else space.high * jnp.tanh(outputs)
        return env.step_env(key, state, action, settings)[:4]

    (num_inputs,) = env.observation_space(settings).shape
    num_outputs = space.n if is_discrete else 1
    return Environment(lambda key: env.reset_env(key, settings), step, num_inputs, num_outputs)


def from_brax(name):
    from brax import envs

    env = envs.get_environment(name, backend="spring")

    def reset(key):
        state = env.reset(key)
        return state.obs, state

    def step(key, state, outputs):
        state = env.step(state, jnp.tanh(outputs))
        return state.obs, state, state.reward, state.done > 0

    return Environment(reset, step, env.observation_size, env.action_size)


def normalised(observation, totals):
    """`totals` has the sums of the powers 0, 1 and 2 of the observations so far."""
    if totals is None:
        return observation
    count = jnp.maximum(totals[0], 1)
    mean = totals[1] / count
    variance = jnp.where(totals[0] > 0, totals[2] / count - mean**2, 1)
    return (observation - mean) * jax.lax.rsqrt(jnp.maximum(variance, 1e-8))


def policy_task(env, length, num_episodes, num_steps, guess, normalises=True) -> Task:
    """The loss is minus the mean return of `num_episodes`, each of at most `length` steps."""
    no_sums = jnp.zeros((3, env.num_inputs))

    def episode(network, totals, key):
        def act(now, _):
            observation, state, is_over, total, sums = now
            powers = jnp.stack([jnp.ones_like(observation), observation, observation**2])
            outputs = forward(network, normalised(observation, totals))
            observation, state, reward, ends = env.step(key, state, outputs)
            total, sums = (
                total + jnp.where(is_over, 0, reward),
                sums + jnp.where(is_over, 0, powers),
            )
            return (observation, state, is_over | ends, total, sums), None

        return jax.lax.scan(act, (*env.reset(key), False, 0.0, no_sums), length=length)[0][3:]

    def cost(network, totals, key, count):
        keys = jax.random.split(key, count)
        returns, sums = jax.vmap(episode, (None, None, 0))(network, totals, keys)
        return -returns.mean(), sums.sum(axis=0)

    def loss(network, batch):
        value, sums = cost(network, batch.totals, batch.key, num_episodes)
        return (value, sums) if normalises else value

    def score(seed):
        return lambda *model: cost(*model, jax.random.key(seed), NUM_TEST_EPISODES)[0]

    layers, aux_like = (env.num_inputs, HIDDEN, env.num_outputs), no_sums if normalises else None
    return Task("−return", layers, num_steps, guess, loss, score(1_000), score(2_000), aux_like)


def pendulum() -> Task:
    return policy_task(from_gymnax("Pendulum-v1"), 200, 4, 200, (0.2, 0.1), normalises=False)


def cart_pole() -> Task:
    return policy_task(from_gymnax("CartPole-v1"), 500, 1, 30, (0.2, 0.1))


def acrobot() -> Task:
    return policy_task(from_gymnax("Acrobot-v1"), 200, 2, 100, (0.2, 0.1))


def mountain_car() -> Task:
    return policy_task(from_gymnax("MountainCarContinuous-v0"), 300, 2, 100, (0.2, 0.1))


def hopper() -> Task:
    return policy_task(from_brax("hopper"), 250, 1, 60, (0.1, 0.05))
