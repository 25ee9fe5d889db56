"""Small networks to train on losses with no gradient: the `Task`, and the supervised ones."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits, make_friedman1


class Batch(NamedTuple):
    """The key that draws the rows or episodes, and the sum of all earlier steps' `aux`."""

    key: jax.Array
    totals: Any


class Task(NamedTuple):
    """A network to train. Lower is better in all three of its functions.

    Attributes:
        guess: A width and a learning rate to begin tuning from.
        loss: `loss(network, batch)`. If there is an `aux_like`, it returns `(value, aux)`.
        validate: `validate(network, totals)`, on which settings are tuned.
        test: The same on other data, which is reported.
    """

    measure: str
    layers: tuple[int, ...]
    num_steps: int
    guess: tuple[float, float]
    loss: Callable[[Any, Batch], Any]
    validate: Callable[[Any, Any], jax.Array]
    test: Callable[[Any, Any], jax.Array]
    aux_like: Any = None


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


def _supervised(sets, rows, score, test_score):
    """The loss on `rows` random rows of the first set, and the scores on the other two."""
    (inputs, targets), *others = sets

    def loss(network, batch):
        drawn = jax.random.choice(batch.key, len(targets), (rows,))
        return score(forward(network, inputs[drawn]), targets[drawn])

    def on(data):
        return lambda network, _: test_score(forward(network, data[0]), data[1])

    return loss, *map(on, others)


def digit_sets():
    """The images and labels to train on, to tune on, and to test on."""
    images, labels = load_digits(return_X_y=True)
    parts = np.split(np.random.default_rng(0).permutation(1_797), [1_197, 1_397])
    return [(jnp.asarray(images[rows] / 16), jnp.asarray(labels[rows])) for rows in parts]


def error_rate(logits, labels):
    return jnp.mean(logits.argmax(axis=-1) != labels)


def digits(hidden=(32,), rows=128, guess=(0.4, 0.04), score=error_rate) -> Task:
    """A classifier of scikit-learn's digits, trained on `score` over batches of `rows`."""
    functions = _supervised(digit_sets(), rows, score, error_rate)
    return Task("test error", (64, *hidden, 10), 500, guess, *functions)


def regression() -> Task:
    """Friedman's first function, in its own units, fitted by the mean absolute error."""

    def error(outputs, targets):
        return jnp.mean(jnp.abs(outputs[:, 0] - targets))

    drawn = (make_friedman1(2_000, random_state=seed) for seed in range(3))
    sets = [(jnp.asarray(x - 0.5), jnp.asarray(y)) for x, y in drawn]
    return Task("test error", (10, 32, 1), 500, (0.05, 0.04), *_supervised(sets, 64, error, error))
