"""The training tasks, a compiled run of a method on one, and the tuning of its width and rate."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

from benchmarks.problems import control, training_tasks
from benchmarks.training import trainers

NUM_CHECKS = 10
TUNING_SEEDS = (100, 101, 102)
TASKS = {
    "digits": training_tasks.digits,
    "larger": functools.partial(training_tasks.digits, (256, 256), 32, (0.1, 0.01)),
    "regression": training_tasks.regression,
    "pendulum": control.pendulum,
    "acrobot": control.acrobot,
    "cartpole": control.cart_pole,
    "mountaincar": control.mountain_car,
    "hopper": control.hopper,
}


def compiled(method, task, start=training_tasks.new_network):
    """`(seed, (sigma, rate), ends) ↦` the network and its totals after each number of steps."""
    options = {} if task.aux_like is None else {"aux_like": task.aux_like}

    @jax.jit
    def train(seed, setting, ends):
        network_key, method_key, batch_key = jax.random.split(jax.random.key(seed), 3)
        network = start(network_key, task.layers)
        trainer = trainers.METHODS[method](task.loss, network, *setting, method_key, **options)

        def one(count, now):
            batch = training_tasks.Batch(jax.random.fold_in(batch_key, count), now[1])
            state, aux = trainer.step(now[0], batch)
            return state, jax.tree.map(jnp.add, batch.totals, aux)

        def stretch(old, end):
            state, totals = jax.lax.fori_loop(old[0], end, one, old[1])
            return (end, (state, totals)), (trainer.read(state), totals)

        return jax.lax.scan(stretch, (0, (trainer.state, task.aux_like)), ends)[1]

    return train


def checks(num_steps):
    return np.linspace(0, num_steps, NUM_CHECKS + 1)[1:].round().astype(np.int32)


def tuned(score, guess):
    """The best setting of a grid with factors of 2, which grows until that setting is inside it."""
    spans = [[-1, 1], [-1, 1]]

    def setting(powers):
        return tuple(middle * 2.0**power for middle, power in zip(guess, powers, strict=True))

    while True:
        grid = itertools.product(*(range(low, high + 1) for low, high in spans))
        best = min(grid, key=lambda powers: (score(setting(powers)), np.abs(powers).sum()))
        wider = [[min(a, p - 1), max(b, p + 1)] for (a, b), p in zip(spans, best, strict=True)]
        if wider == spans:
            return setting(best)
        spans = wider


def summary(values):
    """The median, and a bootstrap's 90% interval for it."""
    low, high = scipy.stats.bootstrap(
        (values,), np.median, confidence_level=0.9, method="percentile", rng=0
    ).confidence_interval
    return f"{shown(np.median(values))} ({shown(low)} to {shown(high)})"


def shown(value):
    return format(value, ".3f" if abs(value) < 10 else ".1f" if abs(value) < 100 else ".0f")
