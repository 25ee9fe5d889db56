"""What does an update of a network cost, beside its forward passes and evosax's Open_ES?

Each has N = 128 and feeds Adam. The loss is the error rate. The forward pass is one of the plain
network over 128 times the rows. `smoothed_adam` runs at rank 1, with 16 groups and an `aux`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import linen

from benchmarks import harness
from benchmarks.training import trainers

SIGMA, RATE, NUM_GROUPS = 0.01, 0.001, 16
PARTS = ["updates", "compiling"]
# Each method's heading.
METHODS = {
    "forward": "Forward",
    "rank 1": "Rank 1",
    "everything": "`smoothed_adam`",
    "full rank": "Full rank",
    "Open_ES": "evosax Open_ES",
}


class Perceptron(linen.Module):
    width: int = 768
    depth: int = 3

    @linen.compact
    def __call__(self, x):
        for _ in range(self.depth):
            x = linen.relu(linen.Dense(self.width)(x))
        return linen.Dense(10)(x)


class Transformer(linen.Module):
    @linen.compact
    def __call__(self, tokens):
        embed = linen.Embed(512, 192)
        x = embed(tokens) + linen.Embed(16, 192)(jnp.arange(16))
        for _ in range(2):
            x += linen.MultiHeadDotProductAttention(4)(linen.LayerNorm()(x))
            x += linen.Dense(192)(linen.gelu(linen.Dense(768)(linen.LayerNorm()(x))))
        return embed.attend(linen.LayerNorm()(x))


class Convolutional(linen.Module):
    @linen.compact
    def __call__(self, x):
        for channels, stride in ((32, 1), (64, 2), (64, 1), (128, 2)):
            x = linen.relu(linen.Conv(channels, (3, 3), stride)(x))
        return linen.Dense(10)(x.mean(axis=(1, 2)))


class Case(NamedTuple):
    model: linen.Module
    inputs: Callable[[jax.Array, int], jax.Array]
    rows: int


def floats(*shape):
    return lambda key, rows: jax.random.normal(key, (rows, *shape))


def tokens(key, rows):
    return jax.random.randint(key, (rows, 16), 0, 512)


CASES = {
    "MLP, 1 row": Case(Perceptron(), floats(64), 1),
    "MLP, 16 rows": Case(Perceptron(), floats(64), 16),
    "Transformer, 2 rows of 16 tokens": Case(Transformer(), tokens, 2),
    "Convolutional, 4 images": Case(Convolutional(), floats(16, 16, 3), 4),
    "MLP in 100 leaves, 16 rows": Case(Perceptron(32, 49), floats(64), 16),
}


def error_rate(model, params, batch):
    return jnp.mean(model.apply(params, batch).argmax(axis=-1) != 0)


def measure(case, methods, repeats):
    key = jax.random.key(0)
    params = jax.jit(case.model.init)(key, case.inputs(key, 1))
    loss = functools.partial(error_rate, case.model)

    def with_aux(params, batch):
        return (loss(params, batch),) * 2

    calls = {}
    for name, method in methods.items():
        batch = case.inputs(key, case.rows)
        if name == "forward":
            state, step, batch = params, loss, case.inputs(key, case.rows * trainers.NUM_SAMPLES)
        elif name == "everything":
            options = {"rank": 1, "group_over": "batch", "aux_like": 0.0}
            state, step, _ = trainers.untuned(with_aux, params, None, None, key, **options)
            batch = case.inputs(key, NUM_GROUPS * case.rows).reshape(NUM_GROUPS, *batch.shape)
        else:
            state, step, _ = method(loss, params, SIGMA, RATE, key)
        calls[name] = functools.partial(jax.jit(step), state, batch)
    times = harness.race(calls, repeats, lead=1)
    cells = {name: f"{1e3 * t.run:,.1f} ({t.compile:.1f})" for name, t in times.items()}
    return [f"{optax.tree.size(params):,}", *map(cells.get, METHODS)]


def compile_times(num_leaves, repeats):
    """`smoothed_adam` at full rank and Open_ES, on a perceptron with so many leaves."""
    key, model = jax.random.key(0), Perceptron(32, num_leaves // 2 - 1)
    batch = floats(64)(key, 16)
    params = jax.jit(model.init)(key, batch)
    loss = functools.partial(error_rate, model)

    calls = {}
    for name in ("smoothed_adam", "Open_ES"):
        state, step, _ = trainers.METHODS[name](loss, params, SIGMA, RATE, key)
        calls[name] = functools.partial(jax.jit(step), state, batch)
    ours, theirs = harness.compile_seconds(calls, repeats).values()
    return [str(num_leaves), f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}"]


def main() -> None:
    parser = harness.parser(__doc__, METHODS)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--repeats", type=int, default=7)
    ours = ["forward", "rank 1", "everything", "full rank"]
    report = harness.Report("networks", parser, "evosax", "flax", ours=ours)
    options = report.options
    methods = {name: trainers.METHODS.get(name) for name in options.methods}
    cases = {name: CASES[name] for name in options.cases}
    if options.quick:
        cases, options.repeats = {"tiny": Case(Perceptron(8, 1), floats(4), 2)}, 1
    if "updates" in options.parts:
        rows = ([name, *measure(case, methods, options.repeats)] for name, case in cases.items())
        print("An update in ms, and in brackets the seconds to compile it.")
        report.table("updates", ["Network", "Parameters", *METHODS.values()], rows)
    if "compiling" in options.parts:
        sizes, repeats = ([2], 1) if options.quick else ([6, 24, 100], 3)
        header = ["Leaves", "`smoothed_adam`, s", "Open_ES with Adam, s", "Ratio"]
        report.table("compiling", header, (compile_times(size, repeats) for size in sizes))


if __name__ == "__main__":
    main()
