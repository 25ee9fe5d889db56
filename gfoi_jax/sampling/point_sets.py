"""One step's N points, held as the little randomness that determines them.

Any rows can be made from it, again and again. That lets a step work through its candidates a few
at a time, without ever holding them all.
"""

import abc
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.pytree import Node, static
from gfoi_jax.sampling import sobol
from gfoi_jax.sampling.points import Points
from gfoi_jax.sampling.words import sign_bit, word_dtype


class PointSet(Node, abc.ABC):
    """`num_samples` points. If `antithetic`, each odd row mirrors the row before it."""

    seed: jax.Array
    num_samples: int = static()
    antithetic: bool = static()
    variates: jax.ShapeDtypeStruct = static()

    @classmethod
    def draw(
        cls, key: jax.Array, num_samples: int, antithetic: bool, variates: jax.ShapeDtypeStruct
    ) -> Self:
        """A fresh set, each of whose rows has the shape and dtype of `variates`."""
        return cls(cls._seed(key, variates), num_samples, antithetic, variates)

    def rows(self, start: int | jax.Array, size: int) -> Points:
        """`size` rows from `start`, which must be even if the set is mirrored and `size` > 1."""
        paired = self.antithetic and size > 1
        indices = start + np.arange(0, size, 2 if paired else 1, dtype=np.int32)
        return Points.from_words(self._words(indices), size, paired)

    @staticmethod
    def _seed(key: jax.Array, variates: jax.ShapeDtypeStruct) -> jax.Array:
        return key

    @abc.abstractmethod
    def _words(self, indices: np.ndarray | jax.Array) -> jax.Array:
        """The folded words of these rows."""


class MonteCarlo(PointSet):
    """Independent rows, or independent pairs."""

    def _words(self, indices: np.ndarray | jax.Array) -> jax.Array:
        def row(index: jax.Array) -> jax.Array:
            return _random_words(jax.random.fold_in(self.seed, index), self.variates)

        if not self.antithetic:
            return jax.vmap(row)(jnp.asarray(indices))
        words = jax.vmap(row)(jnp.asarray(indices // 2))
        return words ^ ((indices % 2).astype(words.dtype) * sign_bit(words.dtype))[:, None]


class Sobol(PointSet):
    """Sobol points under a random digital shift, which takes d random words and not N·d."""

    @staticmethod
    def _seed(key: jax.Array, variates: jax.ShapeDtypeStruct) -> jax.Array:
        return _random_words(key, variates)

    def _words(self, indices: np.ndarray | jax.Array) -> jax.Array:
        return sobol.rows(indices, self.seed, self.num_samples, self.antithetic)


def _random_words(key: jax.Array, variates: jax.ShapeDtypeStruct) -> jax.Array:
    return jax.random.bits(key, variates.shape, word_dtype(variates.dtype))


SAMPLERS: dict[str, type[PointSet]] = {"sobol": Sobol, "mc": MonteCarlo}
