"""One step's N points, held as the little randomness that determines them.

Any rows can be made from it, again and again. That lets a step work through its candidates a few
at a time, without ever holding them all.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.pytree import Node, static
from gfoi_jax.sampling import sobol
from gfoi_jax.sampling.padded_sizes import PaddedSizes
from gfoi_jax.sampling.points import Points
from gfoi_jax.sampling.window import THREEFRY, Window, random_words
from gfoi_jax.sampling.words import sign_bit

# Among more columns than this, a few that are alike do no harm, and the sort would be slow.
_MAX_SHUFFLED = 1_024
# On a CPU, XLA compiles a small loop into one kernel, unless it holds a sort. So up to this many
# words are ranked by comparing all pairs.
_MAX_RANKED = 64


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
        if jax.random.key_impl(key) != THREEFRY:
            # Under `vmap`, what an `rbg` key gives for a row depends on the other rows.
            key = jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32), impl=THREEFRY)
        return cls(key, cls.size(request), request.antithetic, request.variates, request.window)

    def _words(self, start: int | jax.Array, count: int, stride: int) -> jax.Array:
        def row(index: jax.Array) -> jax.Array:
            pair, side = jnp.divmod(index, 1 + self.antithetic)
            words = random_words(jax.random.fold_in(self.seed, pair), self.variates, self.window)
            return words ^ (side.astype(words.dtype) * sign_bit(words.dtype))

        return jax.vmap(row)(start + stride * jnp.arange(count, dtype=jnp.int32))


class Sobol(RandomSet):
    """Sobol points under a random digital shift, which takes d random words and not N·d."""

    order: jax.Array | None
    window: Window | None = static(default=None)

    @classmethod
    def draw(cls, key: jax.Array, request: Request) -> Self:
        variates, size, order = request.variates, request.variates.size, None
        if request.shuffled and size <= _MAX_SHUFFLED:
            words = random_words(key, variates.update(shape=(2 * size,)), None)
            shift, order = words[:size], _permutation(words[size:].astype(jnp.uint32))
        else:
            shift = random_words(key, variates, request.window)
        return cls(shift, cls.size(request), request.antithetic, variates, order, request.window)

    def _words(self, start: int | jax.Array, count: int, stride: int) -> jax.Array:
        column, total = self.window or (0, self.variates.size)
        directions = sobol.directions_for(
            total, self.seed.dtype, self.order, self.num_samples, self.antithetic
        )
        if isinstance(start, int) and start == 0:
            return sobol.first_rows(count, stride, self.seed, directions, column)
        indices = start + stride * jnp.arange(count, dtype=jnp.int32)
        return sobol.rows(indices, self.seed, directions, column)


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
        return jnp.sum(tagged[:, None] < tagged, axis=0, dtype=jnp.uint32)
    return jax.lax.sort(tagged, is_stable=False) & low
