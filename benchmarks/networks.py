"""What does an update of a network cost, beside its forward passes and evosax's Open_ES?

Each has N = 128 and feeds Adam. The loss is the error rate. The forward pass is one of the plain
network over 128 times the rows.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import linen

from benchmarks import harness, trainers

SIGMA, RATE = 0.01, 0.001
METHODS = ["forward", "rank 1", "rank 4", "full rank", "Open_ES"]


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
    "transformer": Case(Transformer(), tokens, 2),
    "convolutional": Case(Convolutional(), floats(16, 16, 3), 4),
    "100 leaves": Case(Perceptron(32, 49), floats(64), 16),
}


def measure(case, methods, repeats):
    key = jax.random.key(0)
    params = jax.jit(case.model.init)(key, case.inputs(key, 1))

    def loss(params, batch):
        return jnp.mean(case.model.apply(params, batch).argmax(axis=-1) != 0)

    calls = {}
    for name in methods:
        if name == "forward":
            state, step, rows = params, loss, case.rows * trainers.NUM_SAMPLES
        else:
            (state, step, _), rows = (
                trainers.METHODS[name](loss, params, SIGMA, RATE, key),
                case.rows,
            )
        calls[name] = functools.partial(jax.jit(step), state, case.inputs(key, rows))
    times = harness.race(calls, repeats, lead=2).values()
    size = optax.tree.size(params)
    return [f"{size:,}", *(f"{1e3 * t.run:,.1f} ({t.compile:.1f})" for t in times)]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    harness.print_setup("evosax", "flax")
    cases = {name: CASES[name] for name in options.cases}
    if options.quick:
        cases, options.repeats = {"tiny": Case(Perceptron(8, 1), floats(4), 2)}, 1
    rows = [
        [name, *measure(case, options.methods, options.repeats)] for name, case in cases.items()
    ]
    print("An update in ms, and in brackets the seconds to compile it.")
    harness.print_table(["network", "parameters", *options.methods], rows)


if __name__ == "__main__":
    main()
