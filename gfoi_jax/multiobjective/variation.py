"""Make new points from the guides, as a genetic algorithm does from its population.

An operator takes the guides, the numbers of some of them as parents, and a generator. It gives a
vector for each parent. None has a setting to adapt, since the portfolio favours those that gain.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gfoi_jax.multiobjective.guides import Guides

Operator: TypeAlias = Callable[[Guides, np.ndarray, np.random.Generator], np.ndarray]

# A mutation's length lies between these powers of ten, in units of the coordinate's scale. The
# longest reaches from one bound to the other.
_LOG_LENGTHS = (-1.3, 0.7)
# This many of the best mutations are remembered, and their gains fade by this factor in each turn.
_NUM_REMEMBERED, _FADING = 8, 0.9


def interpolate(guides: Guides, parents: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Fill the gap between a parent and its mate. Where there is none, extend the front."""
    mates = guides.mates(parents, rng)
    is_end, shares = mates == parents, rng.uniform(0.3, 0.7, len(parents))
    if is_end.any():
        mates[is_end] = guides.near(parents[is_end], 4 * 64 ** rng.random(is_end.sum()), rng)
        shares[is_end] = rng.uniform(-2, 0, is_end.sum())
    x = guides.vectors[parents]
    return x + shares[:, None] * (guides.vectors[mates] - x)


def add_difference(guides: Guides, parents: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Move by a part of the difference of two guides nearby, as differential evolution does."""
    reach = 3 * 20 ** rng.random(len(parents))
    one, other = (guides.vectors[guides.near(parents, reach, rng)] for _ in range(2))
    return guides.vectors[parents] + rng.uniform(0.2, 1, (len(parents), 1)) * (one - other)


def cross(guides: Guides, parents: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Take some coordinates from any other guide, which spreads a good value along the front."""
    x = guides.vectors[parents]
    count, size = x.shape
    is_taken = rng.random(x.shape, np.float32) < 0.7 * size ** -rng.random((count, 1))
    is_taken[np.arange(count), rng.integers(size, size=count)] = True
    return np.where(is_taken, guides.vectors[rng.integers(guides.size, size=count)], x)


class Mutation:
    """Move one coordinate. It can jump to a better basin, or from one bound to the other.

    A mutation that `repeats` takes the length of a recent one that gained much. The basins of a
    rugged function are often evenly spaced, and it would take long to hit on that length again.
    """

    def __init__(self, stds: np.ndarray, is_integer: np.ndarray) -> None:
        self._stds, self._least = stds, 1.0 * is_integer
        self._axes = np.flatnonzero((stds > 0) | (not stds.any()))
        self._lengths, self._gains = np.empty(0), np.empty(0)

    def explore(self, guides: Guides, parents: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._moved(
            guides.vectors[parents], 10 ** rng.uniform(*_LOG_LENGTHS, len(parents)), rng
        )

    def repeat(self, guides: Guides, parents: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if not len(self._lengths):
            return self.explore(guides, parents, rng)
        jitter = np.exp(0.03 * rng.normal(size=len(parents)) * rng.random(len(parents)))
        lengths = rng.choice(self._lengths, len(parents)) * jitter
        return self._moved(guides.vectors[parents], lengths, rng)

    def learn(self, moves: np.ndarray, gains: np.ndarray) -> None:
        """Remember the lengths of the best moves along one axis, whichever operator made them."""
        moves, gains = abs(moves[gains > 0]), gains[gains > 0]
        is_along_axis = np.count_nonzero(moves, axis=1) == 1
        lengths = np.nansum(moves[is_along_axis] / self._stds, axis=1)
        gains = np.concatenate([_FADING * self._gains, gains[is_along_axis]])
        best = np.argsort(-gains, stable=True)[:_NUM_REMEMBERED]
        self._lengths, self._gains = np.concatenate([self._lengths, lengths])[best], gains[best]

    def _moved(self, x: np.ndarray, lengths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        axes, signs = rng.choice(self._axes, len(x)), 2 * rng.integers(2, size=len(x)) - 1
        x[np.arange(len(x)), axes] += signs * np.maximum(
            lengths * self._stds[axes], self._least[axes]
        )
        return x
