"""Does the smoothed gradient train as well as evosax's Open_ES and PGPE, and sooner?

Every method feeds Adam, evaluates 128 candidates a step on the same batches, and is tuned over the
same grid of widths and learning rates, on seeds that are not reported.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from evosax.algorithms import PGPE, Open_ES
from sklearn.datasets import load_digits
from tqdm.auto import tqdm

import gfoi_jax as gfoi
from benchmarks import harness

NUM_SAMPLES = 128
NUM_CHECKS = 20
TUNING_SEEDS = (100, 101, 102)


class Task(NamedTuple):
    name: str
    measure: str
    layers: tuple[int, ...]
    num_steps: int
    sigmas: tuple[float, ...]
    rates: tuple[float, ...]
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


def digits() -> Task:
    """A 64-32-10 network, trained on its 0-1 loss over batches of 128."""
    images, labels = map(jnp.asarray, load_digits(return_X_y=True))
    train, validation, test = np.split(np.random.default_rng(0).permutation(1_797), [1_197, 1_397])

    def error(network, rows):
        return jnp.mean(forward(network, images[rows] / 16).argmax(axis=-1) != labels[rows])

    return Task(
        "digits",
        "test error",
        (64, 32, 10),
        500,
        (0.1, 0.2, 0.4, 0.8),
        (0.02, 0.04, 0.08, 0.16),
        lambda network, key: error(network, jax.random.choice(key, train, (128,))),
        lambda network: error(network, validation),
        lambda network: error(network, test),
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

    def cost(network, key, num_episodes=4):
        return -jax.vmap(episode, (None, 0))(network, jax.random.split(key, num_episodes)).mean()

    return Task(
        "pendulum",
        "−return",
        (3, 16, 1),
        200,
        (0.1, 0.2, 0.4, 0.8),
        (0.05, 0.1, 0.2, 0.4),
        cost,
        lambda network: cost(network, jax.random.key(1_000), 128),
        lambda network: cost(network, jax.random.key(2_000), 128),
    )


def smoothed(task, network, sigma, rate, key):
    """A method is its first state, its step, and the way to read the network from a state."""
    gradient = gfoi.smoothed_gradient(task.loss, gamma=sigma**2, key=key, scaling="always")
    opt = optax.chain(gradient, optax.adam(rate))

    def step(state, batch_key):
        updates, opt_state = opt.update(None, state[1], state[0], key=batch_key)
        return optax.apply_updates(state[0], updates), opt_state

    return (network, opt.init(network)), step, lambda state: state[0]


def evosax(strategy, params, task, network, key):
    def step(state, batch_key):
        ask_key, tell_key = jax.random.split(jax.random.fold_in(key, state.generation_counter))
        population, state = strategy.ask(ask_key, state, params)
        values = jax.vmap(task.loss, (0, None))(population, batch_key)
        return strategy.tell(tell_key, population, values, state, params)[0]

    return strategy.init(key, network, params), step, strategy.get_mean


def open_es(task, network, sigma, rate, key):
    strategy = Open_ES(
        NUM_SAMPLES, network, optimizer=optax.adam(rate), std_schedule=lambda _: sigma
    )
    return evosax(strategy, strategy.default_params, task, network, key)


def pgpe(task, network, sigma, rate, key):
    strategy = PGPE(NUM_SAMPLES, network, optimizer=optax.adam(rate))
    return evosax(strategy, strategy.default_params.replace(std_init=sigma), task, network, key)


METHODS = {"gfoi-jax": smoothed, "Open_ES": open_es, "PGPE": pgpe}


def trainer(method, task):
    """`(seed, sigma, rate) ↦` the network at evenly spaced steps."""

    @jax.jit
    def train(seed, sigma, rate):
        network_key, method_key, batch_key = jax.random.split(jax.random.key(seed), 3)
        network = new_network(network_key, task.layers)
        state, step, read = method(task, network, sigma, rate, method_key)

        def stretch(state, keys):
            state, _ = jax.lax.scan(lambda state, key: (step(state, key), None), state, keys)
            return state, read(state)

        keys = jax.random.split(batch_key, (NUM_CHECKS, task.num_steps // NUM_CHECKS))
        return jax.lax.scan(stretch, state, keys)[1]

    return train


def tune(train, task, seeds):
    """The grid's setting with the least mean validation score at the end."""
    score = jax.jit(lambda networks: task.validate(jax.tree.map(lambda a: a[-1], networks)))
    grid = list(itertools.product(task.sigmas, task.rates))
    scores = [np.mean([score(train(s, *at)) for s in seeds]) for at in tqdm(grid, disable=None)]
    return grid[np.nanargmin(scores)]


def compare(task, seeds, tuning_seeds, axes):
    trainers = {name: trainer(method, task) for name, method in METHODS.items()}
    best = {name: tune(train, task, tuning_seeds) for name, train in trainers.items()}
    test = jax.jit(jax.vmap(task.test))
    curves = {
        name: np.array([test(train(seed, *best[name])) for seed in seeds])
        for name, train in trainers.items()
    }
    calls = {name: lambda name=name: trainers[name](0, *best[name]) for name in trainers}
    times = {name: time.run for name, time in harness.race(calls, len(tuning_seeds)).items()}

    share, rows = np.arange(1, NUM_CHECKS + 1) / NUM_CHECKS, []
    for name, curve in curves.items():
        low, median, high = np.quantile(curve, [0.25, 0.5, 0.75], axis=0)
        for ax, end in zip(axes, (NUM_SAMPLES * task.num_steps, times[name]), strict=True):
            ax.plot(share * end, median, label=name)
            ax.fill_between(share * end, low, high, alpha=0.2)
        in_time = [np.interp(min(times.values()), share * times[name], run) for run in curve]
        scores = (harness.spread(values, ".3g") for values in (curve[:, -1], in_time))
        rows.append(
            [task.name, name, "{:g}, {:g}".format(*best[name]), *scores, f"{times[name]:.2f}"]
        )
    for ax, label in zip(axes, ("evaluations", "seconds"), strict=True):
        ax.set(title=task.name, xlabel=label, ylabel=task.measure, yscale="log")
        ax.legend()
    return rows


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    harness.print_setup("evosax", "gymnax")
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    rows = []
    for task, pair in zip((digits(), pendulum()), axes, strict=True):
        if options.quick:
            task = task._replace(num_steps=NUM_CHECKS, sigmas=task.sigmas[:1], rates=task.rates[:1])
        seeds = (range(1), TUNING_SEEDS[:1]) if options.quick else (range(10), TUNING_SEEDS)
        rows += compare(task, *seeds, pair)
    print("Test error, or −return: least / median / greatest over the seeds.")
    header = ["task", "method", "σ, rate", "at equal evaluations", "at equal time", "seconds a run"]
    harness.print_table(header, rows)
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "training.png", dpi=90)


if __name__ == "__main__":
    main()
