"""A tensor grid with masses, in place of a random sample: the paper's ideal algorithm.

A continuous variate gets evenly spaced normal nodes. That rule converges exponentially fast on
smooth losses, and on jumps it does far better than Gauss-Hermite, whose nodes are sparse in the
middle. A discrete variate gets one node for each outcome, so its sums are exact.
"""

import math
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from gfoi_jax.core.pytree import static
from gfoi_jax.sampling.point_sets import PointSet, Request
from gfoi_jax.sampling.points import Points

MAX_NODES = 2**20
# The default nodes along each continuous variate, by their number, which goes no higher.
_NODES_PER_AXIS = (1, 4_096, 256, 64, 32)
_REACH = 8.0


class Quadrature(PointSet):
    """`seed` holds the normal nodes and the masses along each variate."""

    seed: tuple[tuple[jax.Array, jax.Array], ...]  # type: ignore[assignment]
    shape: tuple[int, ...] = static()

    @classmethod
    def size(cls, request: Request) -> int:
        return math.prod(_shape(request))

    @classmethod
    def draw(cls, key: jax.Array, request: Request) -> Self:
        shape, dtype = _shape(request), request.variates.dtype
        axes = tuple(
            _normal_axis(size, dtype) if masses is None else _discrete_axis(masses.astype(dtype))
            for size, masses in zip(shape, request.outcomes(), strict=True)
        )
        return cls(axes, math.prod(shape), False, request.variates, shape)

    def rows(self, start: int | jax.Array, size: int) -> Points:
        indices = start + jnp.arange(size, dtype=jnp.int32)
        normal = jnp.stack(self._look_up([nodes for nodes, _ in self.seed], indices), axis=1)
        limits = jnp.finfo(normal.dtype)
        return Points(
            normal, jnp.clip(ndtr(normal), limits.tiny, 1 - limits.epsneg), start, size, False
        )

    @property
    def masses(self) -> jax.Array:
        indices = jnp.arange(self.num_samples, dtype=jnp.int32)
        return math.prod(
            self._look_up([masses for _, masses in self.seed], indices), start=jnp.ones(())
        )

    def _look_up(self, tables: Sequence[jax.Array], indices: jax.Array) -> list[jax.Array]:
        digits = jnp.unravel_index(indices, self.shape)
        return [table[digit] for table, digit in zip(tables, digits, strict=True)]


def _shape(request: Request) -> tuple[int, ...]:
    """The nodes along each variate."""
    size, most = request.variates.size, len(_NODES_PER_AXIS) - 1
    refusal = ValueError(
        f"sampler='quadrature' cannot integrate over {size:,} random numbers a candidate. Its "
        f"limits are {most} continuous ones and {MAX_NODES:,} nodes in all, with 2 or more along "
        "each. Use sampler='sobol' with a large num_samples."
    )
    if size > math.log2(MAX_NODES):
        raise refusal
    sizes = [None if masses is None else masses.shape[-1] for masses in request.outcomes()]
    num_continuous, num_outcomes = sizes.count(None), math.prod(filter(None, sizes))
    if num_continuous > most or num_outcomes > MAX_NODES:
        raise refusal
    nodes = min(
        request.chosen or _NODES_PER_AXIS[num_continuous] ** num_continuous * num_outcomes,
        MAX_NODES,
    )
    per_axis = int((nodes / num_outcomes) ** (1 / max(num_continuous, 1)) + 1e-9)
    if num_continuous and per_axis < 2:
        raise refusal
    return tuple(size or per_axis for size in sizes)


def _normal_axis(size: int, dtype: np.dtype) -> tuple[jax.Array, jax.Array]:
    # With few nodes, this reach balances the errors of spacing them out and of cutting the tails.
    reach = min(_REACH, math.sqrt(math.pi * size))
    nodes = (np.arange(size) + 0.5 - size / 2) * (2 * reach / size)
    masses = np.exp(-(nodes**2) / 2)
    return jnp.asarray(nodes, dtype), jnp.asarray(masses / masses.sum(), dtype)


def _discrete_axis(masses: jax.Array) -> tuple[jax.Array, jax.Array]:
    return ndtri(jnp.cumsum(masses) - masses / 2), masses
