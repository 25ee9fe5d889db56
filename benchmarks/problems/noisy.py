"""Noisy problems whose mean is known exactly: BBOB's and Moré and Wild's, with noise of our own."""

import dataclasses
import functools
from collections.abc import Callable

import cocoex
import numpy as np

from benchmarks.problems import bbob, more_wild

# The noise's standard deviation, as a share of the start's regret.
LEVELS = (1e-1, 1e-2, 1e-3, 1e-4)
KINDS = ("additive", "relative", "heavy-tailed", "skewed", "shots")
# COCO's rotations stop at d = 40. A larger problem is the sum of instances in blocks of this size.
BLOCK = 20


@dataclasses.dataclass(frozen=True)
class Problem:
    """`draw(x, rng)` has the expectation `mean(x)`, whose minimum is `least`. `width` is a good
    first standard deviation, for the peers."""

    mean: Callable
    draw: Callable
    least: float
    start: np.ndarray
    width: float
    bounds: tuple[float, float] | None = None

    def regret(self, x):
        """The share of the start's regret that is left at `x`."""
        return (self.mean(x) - self.least) / (self.mean(self.start) - self.least)


def with_noise(fun, least, start, width, kind, level):
    """`fun` is never negative. All kinds but "shots" keep it as the mean."""
    first = fun(start) - least
    deviation = level * first

    def chance(x):
        return 0.9 - 0.8 * first / (fun(x) - least + first)

    def draw(x, rng):
        if kind == "shots":
            shots = round(10 / level)
            return rng.binomial(shots, chance(x)) / shots
        value = fun(x)
        if kind == "relative":
            return (value + deviation) * (1 + 0.1 * rng.normal()) - deviation
        if kind == "heavy-tailed":
            return value + deviation * rng.standard_t(3) / np.sqrt(3)
        if kind == "skewed":
            # It is larger on one side, so the median has its minimum elsewhere.
            size = 1 + np.tanh(np.sum(x - start) / width / len(x) - 0.5) / 2
            return value + deviation * size * (rng.lognormal() - np.exp(0.5)) / 2.16
        return value + deviation * rng.normal()

    if kind == "shots":
        return Problem(chance, draw, 0.1, start, width)
    return Problem(fun, draw, least, start, width)


def of_bbob(function, size, kind, level, seed):
    """The gap to the optimum of one of BBOB's 24 functions, from a start in [−4, 4]^d."""
    count = 1 if size <= 2 * BLOCK else size // BLOCK
    blocks = [
        cocoex.BareProblem("bbob", function, size // count, 1 + seed + 20 * n) for n in range(count)
    ]
    least = sum(block.best_value() for block in blocks)

    def gap(x):
        # Some of COCO's functions overflow far out.
        parts = np.clip(x, -1e6, 1e6).reshape(count, -1)
        return sum(block(part) for block, part in zip(blocks, parts, strict=True)) - least

    start = np.random.default_rng([seed, size, function]).uniform(-4, 4, size)
    return with_noise(gap, 0.0, start, bbob.SIGMA, kind, level)


@functools.cache
def small_more_wild():
    return [problem for problem in more_wild.problems() if len(problem.start) <= 6]


def of_more_wild(index, kind, level):
    """The peers' width is half of a coordinate's typical distance to the nearest minimum."""
    problem = small_more_wild()[index]
    width = np.sqrt(np.mean((problem.polished(problem.start) - problem.start) ** 2)) / 2

    def value(x):
        return min(problem.value(x), 1e100)

    return with_noise(value, problem.least, problem.start, width, kind, level)
