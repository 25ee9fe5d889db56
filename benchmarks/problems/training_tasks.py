"""Small networks to train on losses with no gradient. A batch is the key that draws it."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits


class Task(NamedTuple):
    """`guess` is a width and a learning rate to begin tuning from."""

    measure: str
    layers: tuple[int, ...]
    num_steps: int
    guess: tuple[float, float]
    loss: Callable[[Any, jax.Array], jax.Array]
    validate: Callable[[Any], jax.Array]
    test: Callable[[Any], jax.Array]


def new_network(key, layers):
    shapes = list(itertools.pairwise(layers))
    return [
        {"w": jax.random.normal(key, shape) / np.sqrt(shape[0]), "b": jnp.zeros(shape[1])}
        for key, shape in zip(jax.random.split(key, len(shapes)), shapes, strict=True)
    ]


def forward(network, x):
    for layer in network[:-1]:
        x = jnp.tanh(x @ layer["w"] + layer["b"])
    return x @ network[-1]["w"] + network[-1]["b"]


def digit_sets():
    """The images and labels to train on, to tune on, and to test on."""
    images, labels = load_digits(return_X_y=True)
    parts = np.split(np.random.default_rng(0).permutation(1_797), [1_197, 1_397])
    return [(jnp.asarray(images[rows] / 16), jnp.asarray(labels[rows])) for rows in parts]


def error_rate(logits, labels):
    return jnp.mean(logits.argmax(axis=-1) != labels)


def digits(hidden=(32,), rows=128, guess=(0.2, 0.04), score=error_rate) -> Task:
    """A classifier of scikit-learn's digits, trained on `score` over batches of `rows`."""
    (images, labels), validation, test = digit_sets()

    def loss(network, batch):
        drawn = jax.random.choice(batch, len(labels), (rows,))
        return score(forward(network, images[drawn]), labels[drawn])

    return Task(
        "test error",
        (64, *hidden, 10),
        500,
        guess,
        loss,
        lambda network: error_rate(forward(network, validation[0]), validation[1]),
        lambda network: error_rate(forward(network, test[0]), test[1]),
    )


def pendulum() -> Task:
    """A 3-16-1 policy for gymnax's Pendulum-v1, trained on its return over four episodes."""
    env, settings = gymnax.make("Pendulum-v1")

    def episode(network, key):
        def act(now, _):
            torque = settings.max_torque * jnp.tanh(forward(network, now[0]))
            observation, state, reward, *_ = env.step_env(key, now[1], torque, settings)
            return (observation, state), reward

        start = env.reset_env(key, settings)
        return jax.lax.scan(act, start, length=settings.max_steps_in_episode)[1].sum()

    def cost(network, batch, num_episodes=4):
        return -jax.vmap(episode, (None, 0))(network, jax.random.split(batch, num_episodes)).mean()

    return Task(
        "−return",
        (3, 16, 1),
        200,
        (0.2, 0.1),
        cost,
        lambda network: cost(network, jax.random.key(1_000), 128),
        lambda network: cost(network, jax.random.key(2_000), 128),
    )
