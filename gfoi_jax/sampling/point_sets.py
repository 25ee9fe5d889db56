"""One step's N points, held as the little randomness that determines them.

Any rows can be made from it, again and again. That lets a step work through its candidates a few
at a time, without ever holding them all. A set that is drawn with a NumPy key is NumPy's.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import consecutive, library
from gfoi_jax.core.pytree import Node, static
from gfoi_jax.sampling import keys, sobol
from gfoi_jax.sampling.padded_sizes import PaddedSizes
from gfoi_jax.sampling.points import Points
from gfoi_jax.sampling.window import Window, random_words
from gfoi_jax.sampling.words import sign_bit, word_dtype

# Among more columns than this, a few that are alike do no harm, and the sort would be slow.
_MAX_SHUFFLED = 1_024
# On a CPU, XLA compiles a small loop into one kernel, unless it holds a sort. So up to this many
# words are ranked by comparing all pairs.
_MAX_RANKED = 64
# In NumPy, the rows of a Sobol set with up to this many numbers are kept from step to step.
_MAX_KEPT = 2**14


class Request(NamedTuple):
    """What a search wants of its point set.

    Attributes:
        variates: The shape and dtype of a row.
        chosen: The user's number of rows, or None.
        default: The family's.
        antithetic: Whether each odd row should mirror the row before it.
        shuffled: Whether the columns should come in a fresh order at each step. With few points
            some of Sobol's columns are alike, which an adaptive covariance would learn.
        turned_apart: Whether even directions matter more than exactly normal rows.
        outcomes: Gives `Family.outcomes`.
        padded: If the number of rows is only a capacity, how many of them are in use.
        blocks: The shapes of the arrays that a row should come in, or None for one vector.
        window: If `variates` is one of those arrays, where it lies in the row.
    """

    variates: jax.ShapeDtypeStruct
    chosen: int | None
    default: int = 128
    antithetic: bool = True
    shuffled: bool = False
    turned_apart: bool = False
    outcomes: Callable[[], list[jax.Array | None]] = list
    padded: PaddedSizes | None = None
    blocks: tuple[tuple[int, ...], ...] | None = None
    window: Window | None = None


class PointSet(Node, abc.ABC):
    """`num_samples` points. If `antithetic`, each odd row mirrors the row before it."""

    seed: jax.Array
    num_samples: int = static()
    antithetic: bool = static()
    variates: jax.ShapeDtypeStruct = static()

    @classmethod
    def size(cls, request: Request) -> int:
        """The number of rows that `draw` gives."""
        return request.chosen or request.default

    @classmethod
    @abc.abstractmethod
    def draw(cls, key: jax.Array, request: Request) -> Self:
        """A fresh set."""

    @abc.abstractmethod
    def rows(self, start: int | jax.Array, size: int) -> Points:
        """`size` rows from `start`, which must be even if the set is mirrored and `size` > 1."""

    @property
    def masses(self) -> jax.Array | None:
        """Each row's share of the probability, or None if all have the same."""
        return None


class RandomSet(PointSet):
    """Rows that are each exactly N(0, I)."""

    def rows(self, start: int | jax.Array, size: int) -> Points:
        paired = self.antithetic and size > 1
        stride = 2 if paired else 1
        return Points.from_words(
            self._words(start, -(-size // stride), stride), start, size, paired
        )

    @abc.abstractmethod
    def _words(self, start: int | jax.Array, count: int, stride: int) -> jax.Array:
        """The folded words of `count` rows, `stride` apart."""


class MonteCarlo(RandomSet):
    """Independent rows, or independent pairs."""

    window: Window | None = static(default=None)

    @classmethod
    def draw(cls, key: jax.Array, request: Request) -> Self:
        if library(key) is jnp and jax.random.key_impl(key) != keys.THREEFRY:
            # Under `vmap`, what an `rbg` key gives for a row depends on the other rows.
            key = keys.to_jax(jax.random.bits(key, (2,), np.uint32))
        return cls(key, cls.size(request), request.antithetic, request.variates, request.window)

    def _words(self, start: int | jax.Array, count: int, stride: int) -> jax.Array:
        def row(index: Any) -> jax.Array:
            pair, side = divmod(index, 1 + self.antithetic)
            words = random_words(keys.fold_in(self.seed, pair), self.variates, self.window)
            return words ^ (side.astype(words.dtype) * sign_bit(words.dtype))

        if library(self.seed, start) is np:
            words: Any = np.array([row(index) for index in start + stride * np.arange(count)])
            return words
        return jax.vmap(row)(start + stride * jnp.arange(count, dtype=jnp.int32))


class Sobol(RandomSet):
    """Sobol points under a random digital shift, which takes d random words and not N·d."""

    order: jax.Array | None
    window: Window | None = static(default=None)

    @classmethod
    def draw(cls, key: jax.Array, request: Request) -> Self:
        variates, size, order = request.variates, request.variates.size, None
        if request.shuffled and size <= _MAX_SHUFFLED:
            words = keys.bits(key, (2 * size,), word_dtype(variates.dtype))
            shift, order = words[:size], _permutation(words[size:].astype(np.uint32))
        else:
            shift = random_words(key, variates, request.window)
        return cls(shift, cls.size(request), request.antithetic, variates, order, request.window)

    def _words(self, start: int | jax.Array, count: int, stride: int) -> jax.Array:
        column, total = self.window or (0, self.variates.size)
        xp, is_first = library(self.seed, start), isinstance(start, int) and start == 0
        is_whole = is_first and stride == 1 + self.antithetic and self.window is None
        if xp is np and is_whole and self.num_samples * total <= _MAX_KEPT:
            table = sobol.unshifted(total, self.seed.dtype, self.num_samples, self.antithetic)
            return self.seed ^ (table if self.order is None else table[:, self.order])[:count]
        directions = sobol.directions_for(
            total, self.seed.dtype, self.order, self.num_samples, self.antithetic
        )
        if is_first:
            return sobol.first_rows(count, stride, self.seed, directions, column)
        indices = start + stride * xp.arange(count, dtype=np.int32)
        return sobol.rows(indices, self.seed, directions, column)


class Stored(PointSet):
    """`seed` holds the normal rows themselves: all of them, or the first of each mirrored pair."""

    @classmethod
    def draw(cls, key: jax.Array, request: Request) -> Self:
        raise TypeError("A stored set is made from its rows.")

    def rows(self, start: int | jax.Array, size: int) -> Points:
        stride = 2 if self.antithetic else 1
        normal = consecutive(self.seed, start // stride, -(-size // stride))
        if not isinstance(start, int) or start % stride:
            normal = normal * library(normal, start).where(start % stride, -1, 1).astype(
                normal.dtype
            )
        return Points.from_normal(normal, start, size, self.antithetic and size > 1)


class Widened(PointSet):
    """The rows of the set in `seed`, as wider floats."""

    seed: PointSet  # type: ignore[assignment]

    @classmethod
    def draw(cls, key: jax.Array, request: Request) -> Self:
        raise TypeError("A widened set is made from another set.")

    def rows(self, start: int | jax.Array, size: int) -> Points:
        return self.seed.rows(start, size).columns(0, self.variates.size, self.variates.dtype)


def _permutation(words: jax.Array) -> jax.Array:
    """A random order, from a random word for each place."""
    # With the place's number in their low bits, no two words tie.
    low = np.uint32(_MAX_SHUFFLED - 1)
    tagged = (words & ~low) | np.arange(len(words), dtype=np.uint32)
    if len(words) <= _MAX_RANKED:
        return (tagged[:, None] < tagged).sum(axis=0, dtype=np.uint32)
    if library(tagged) is np:
        return np.sort(tagged) & low
    return jax.lax.sort(tagged, is_stable=False) & low
