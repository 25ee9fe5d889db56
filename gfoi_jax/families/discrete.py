"""Families on bits and on choices, whose mean is a table of probabilities.

They have no dispersion to shrink. Instead the projection is damped, and no probability may come too
near 0, or that outcome would never be drawn again.
"""

import abc
import copy
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from gfoi_jax.core import checks
from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.base import Family, Mean, inherits
from gfoi_jax.families.tilt import Scaling, Tilt
from gfoi_jax.sampling import Points
from gfoi_jax.space.layout import Layout
from gfoi_jax.space.start import as_start, refuse_entries

# Beside reals, this share of the candidates keeps every likeliest outcome (Hamano et al., CatCMA).
_KEPT = 0.73


class Discrete(Family):
    """Independent variables, each of which takes one uniform number."""

    rate: ArrayLike = 0.5
    # Set by `beside_reals`.
    _margin = None  # type: float | None

    def __post_init__(self) -> None:
        self._set(rate=checks.positive("rate", self.rate, most=1.0))

    @property
    def default_scaling(self) -> Scaling:
        return "always" if self._margin is None else "rank"

    @property
    def can_locate(self) -> bool:
        return inherits(type(self), Discrete, "statistics") or super().can_locate

    def beside_reals(self, num_variables: int) -> Self:
        """The family as it steps in a `Product` that adapts, and has this many discrete variables.

        The reals converge only if most candidates keep all the likeliest outcomes. And the values
        then span many orders of magnitude, in which only ranks can tell the small changes.
        """
        margin = min(self._margin or 1 / 4, 1 - _KEPT ** (1 / max(num_variables, 1)))
        vars(family := copy.copy(self)).update(_margin=margin)
        return family

    def about(self, params: Mean, x: PyTree, doubt: Any) -> Mean:
        """Params that draw `x`, but for a share that is spread evenly. It works in NumPy too."""

        def blended(p: Any, x: Any) -> Any:
            share = doubt.reshape(doubt.shape + (1,) * (p.ndim - doubt.ndim))
            return ((1 - share) * self._encode(p, x) + share / self._num_outcomes(p)).astype(
                p.dtype
            )

        return Mean(jax.tree.map(blended, params.mean, x))

    def num_neighbours(self, params: Mean) -> int:
        leaves = jax.tree.leaves(params.mean)
        return sum(self._variables(p).size * (self._num_outcomes(p) - 1) for p in leaves)

    def num_choices(self, params: Mean) -> np.ndarray:
        """For each variable, the number of its outcomes."""
        leaves = jax.tree.leaves(params.mean)
        sizes = [self._variables(p).size for p in leaves]
        return np.repeat([self._num_outcomes(p) for p in leaves], sizes)

    def stays(self, params: Mean, x: PyTree) -> jax.Array:
        layout = self._layout(params.mean)
        return (layout.ravel(x) == layout.ravel(self.mode(params))).all(axis=-1)

    def prepare(self, x0: PyTree) -> PyTree:
        start = as_start(x0)
        refuse_entries(start, lambda p: (p < 0) | (p > 1), "a probability must lie in [0, 1]")
        return start

    def init(self, start: PyTree) -> Mean:
        return self._kept_open(
            jax.tree.map(lambda p: p.astype(jnp.promote_types(p.dtype, "f4")), start)
        )

    def variates(self, params: Mean) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            (sum(self._layout(params.mean).sizes),), Layout.of(params.mean).dtype
        )

    def dispersion(self, params: Mean, count: jax.Array) -> jax.Array:
        probabilities = Layout.of(params.mean).ravel(params.mean)
        return jnp.mean(probabilities * (1 - probabilities))

    def sample(self, params: Mean, gamma: jax.Array, points: Points) -> PyTree:
        uniform = self._layout(params.mean).unravel(points.uniform)
        return jax.tree.map(self._draw, params.mean, uniform)

    def weigh(self, params: Mean, tilt: Tilt) -> jax.Array:
        return tilt.unpaired(super().weigh(params, tilt))

    def statistics(self, params: Mean, points: Points, x: PyTree, weights: jax.Array) -> PyTree:
        return super().statistics(
            params, points, jax.tree.map(self._encode, params.mean, x), weights
        )

    def project(self, params: Mean, gamma: jax.Array, statistics: PyTree, tilt: Tilt) -> Mean:
        damped = jax.tree.map(lambda move: self.rate * move, statistics)
        return self._kept_open(super().project(params, gamma, damped, tilt).mean)

    def _kept_open(self, probabilities: PyTree) -> Mean:
        size = sum(self._layout(probabilities).sizes)
        # Each variable leaves its likeliest outcome once in d draws, so about one a candidate does.
        margin = self._margin or (1 / size if size > 2 else 1 / 4)
        return Mean(jax.tree.map(lambda p: self._floored(p, margin), probabilities))

    def _layout(self, probabilities: PyTree) -> Layout:
        """The layout of the variables."""
        return Layout.of(jax.tree.map(self._variables, probabilities))

    @abc.abstractmethod
    def _variables(self, p: Any) -> Any:
        """Something with the shape of a leaf's variables, and its dtype."""

    @abc.abstractmethod
    def _num_outcomes(self, p: Any) -> int:
        """Of each of a leaf's variables."""

    @abc.abstractmethod
    def _draw(self, p: jax.Array, uniform: jax.Array) -> jax.Array:
        """The outcomes, by the inverse CDF."""

    @abc.abstractmethod
    def _encode(self, p: jax.Array, x: jax.Array) -> jax.Array:
        """T(x), whose mean is `p`."""

    @abc.abstractmethod
    def _floored(self, p: jax.Array, margin: float) -> jax.Array:
        """Probabilities that leave `margin` in all to the outcomes but the likeliest."""


class Bernoulli(Discrete):
    """Independent bits. `fun` gets arrays of integers, 0 or 1.

    `x0` holds each bit's probability of being 1: use 0.5 where you know nothing. Bits themselves
    start the search near them. For d bits, probabilities stay within [1/d, 1 − 1/d], or within
    [1/4, 3/4] for d ≤ 2.

    Args:
        rate: The share of the way to the weighted mean that a step goes, up to 1.
    """

    def mode(self, params: Mean) -> PyTree:
        return jax.tree.map(lambda p: (p > 0.5).astype(jnp.int32), params.mean)

    def outcomes(self, params: Mean) -> list[jax.Array | None]:
        each = Layout.of(params.mean).ravel(params.mean)
        return [library(p).stack([p, 1 - p]) for p in each]

    def _variables(self, p: Any) -> Any:
        return p

    def _num_outcomes(self, p: Any) -> int:
        return 2

    def _draw(self, p: jax.Array, uniform: jax.Array) -> jax.Array:
        return (uniform < p).astype(jnp.int32)

    def _encode(self, p: jax.Array, x: jax.Array) -> jax.Array:
        return x

    def _floored(self, p: jax.Array, margin: float) -> jax.Array:
        return jnp.clip(p, margin, 1 - margin)


class Categorical(Discrete):
    """Independent choices. `fun` gets arrays of integer indices.

    `x0` holds probabilities, with the choices on the last axis: shape `(d, k)` is d variables with
    k choices each. Leaves of a pytree may differ in k. No probability falls under 1/(d·(k − 1)), or
    under 1/(4·(k − 1)) for d ≤ 2.

    Args:
        rate: The share of the way to the weighted mean that a step goes, up to 1.
    """

    def prepare(self, x0: PyTree) -> PyTree:
        start = super().prepare(x0)
        if any(leaf.ndim == 0 for leaf in jax.tree.leaves(start)):
            raise ValueError("x0 has a scalar leaf, but needs the choices on a last axis.")
        sums = jax.tree.map(lambda p: p.astype(np.float32).sum(axis=-1), start)
        refuse_entries(
            sums, lambda total: abs(total - 1) > 0.02, "the sum of its probabilities must be 1"
        )
        return start

    def mode(self, params: Mean) -> PyTree:
        return jax.tree.map(lambda p: p.argmax(axis=-1).astype(jnp.int32), params.mean)

    def outcomes(self, params: Mean) -> list[jax.Array | None]:
        return [row for p in jax.tree.leaves(params.mean) for row in p.reshape(-1, p.shape[-1])]

    def _variables(self, p: Any) -> Any:
        return jax.ShapeDtypeStruct(p.shape[:-1], p.dtype)

    def _num_outcomes(self, p: Any) -> int:
        return p.shape[-1]

    def _draw(self, p: jax.Array, uniform: jax.Array) -> jax.Array:
        return jnp.sum(
            jnp.cumsum(p, axis=-1)[..., :-1] <= uniform[..., None], axis=-1, dtype=jnp.int32
        )

    def _encode(self, p: jax.Array, x: jax.Array) -> jax.Array:
        return (x[..., None] == library(x).arange(p.shape[-1], dtype=x.dtype)).astype(p.dtype)

    def _floored(self, p: jax.Array, margin: float) -> jax.Array:
        num_choices = p.shape[-1]
        floor = margin / max(num_choices - 1, 1)
        excess = jnp.maximum(p - floor, 0)
        return floor + (1 - num_choices * floor) * excess / excess.sum(axis=-1, keepdims=True)
