"""Kernels: families that stay where they are, and report l_γ and ∇l_γ there.

They work leaf by leaf, on a list. A candidate has, for each leaf, its value or its two factors.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gfoi_jax.core.pytree import PyTree, static
from gfoi_jax.families.base import Family
from gfoi_jax.families.schedules import Gamma, check_gamma, gamma_at
from gfoi_jax.families.tilt import Tilt
from gfoi_jax.sampling import Points
from gfoi_jax.smoothing import rounding
from gfoi_jax.smoothing.low_rank.products import outer_sum
from gfoi_jax.smoothing.pieces import Pieces, Shape
from gfoi_jax.space.layout import Layout


class Noise(NamedTuple):
    """How to perturb a leaf.

    Attributes:
        factors: The shapes of A and B, or None for a normal number at each entry.
        is_on_mesh: Whether the leaf may be sharded.
    """

    factors: tuple[Shape, Shape] | None
    is_on_mesh: bool


class Smoothed(NamedTuple):
    """A centre and, after a step, the estimates at it. `move` is γ times the gradient's length."""

    mean: list[jax.Array]
    value: Any = None
    grad: Any = None
    move: Any = None


class GaussianKernel(Family):
    """X = θ + √γ·Z, for which ∇l_γ = −Σ w_i Z_i / √γ.

    Z is standard normal. For a leaf with factors it is A·Bᵀ/√r, whose entries have the same means
    and covariances, and the formula holds as γ falls to 0.
    """

    gamma: Gamma
    noises: tuple[Noise, ...] = static(default=())

    def __post_init__(self) -> None:
        self._set(gamma=check_gamma(self.gamma, may_rest=True))

    def init(self, start: list[jax.Array]) -> Smoothed:
        return Smoothed(start)

    def mode(self, params: Smoothed) -> PyTree:
        return ()

    def variates(self, params: Smoothed) -> jax.ShapeDtypeStruct:
        size = sum(map(math.prod, self.variate_blocks(params)))
        return jax.ShapeDtypeStruct((size,), Layout.of(params.mean).dtype)

    def variate_blocks(self, params: Smoothed) -> tuple[Shape, ...]:
        return self._plain(params).blocks + self._factors.blocks

    def dispersion(self, params: Smoothed, count: jax.Array) -> jax.Array:
        return gamma_at(self.gamma, count).astype(self.variates(params).dtype)

    def sample(self, params: Smoothed, gamma: jax.Array, points: Points) -> PyTree:
        (plain, factors), std = self._steps(params, points), jnp.sqrt(gamma)
        offsets = iter(self._plain(params).cut([block.around(0.0, std) for block in plain]))
        # A mirror must flip A alone: with B flipped too, it would be the same candidate.
        firsts, seconds = (
            iter(self._factors.cut(blocks)[which::2])
            for which, blocks in enumerate(
                ([b.around(0.0, std) for b in factors], [b.unmirrored for b in factors])
            )
        )
        return [
            (next(firsts), next(seconds) / math.sqrt(noise.factors[0][0]))
            if noise.factors
            else jax.vmap(_moved, (None, 0, None))(leaf, next(offsets), std)
            for leaf, noise in zip(params.mean, self.noises, strict=True)
        ]

    def statistics(self, params: Smoothed, points: Points, x: PyTree, weights: jax.Array) -> PyTree:
        """Σ w_i Z_i: by blocks, and then by leaves for those with factors."""
        plain, factors = self._steps(params, points)
        sums = [block.weighted_sum(weights) for block in plain]
        if not factors:
            return sums, []
        pieces = self._factors.cut([block.base_normal for block in factors])
        weights = factors[0].unmirrored_weights(weights) / math.sqrt(pieces[0].shape[1])
        return sums, [
            outer_sum(weights, *pair) for pair in zip(pieces[::2], pieces[1::2], strict=True)
        ]

    def project(self, params: Smoothed, gamma: jax.Array, statistics: Any, tilt: Tilt) -> Smoothed:
        factor = -jnp.where(gamma > 0, jax.lax.rsqrt(gamma), 0)
        length = jnp.sqrt(sum(jnp.sum(a * a) for a in jax.tree.leaves(statistics)))
        blocks, products = jax.tree.map(lambda a: a * factor, statistics)
        plain, low_rank = iter(self._plain(params).cut(blocks)), iter(products)
        grad = [
            next(low_rank if noise.factors else plain).astype(leaf.dtype)
            for leaf, noise in zip(params.mean, self.noises, strict=True)
        ]
        return Smoothed(params.mean, self._value(tilt), grad, jnp.sqrt(gamma) * length)

    def distance(self, old: Smoothed, new: Smoothed) -> jax.Array:
        return new.move

    def _value(self, tilt: Tilt) -> jax.Array:
        return tilt.smoothed_value(tilt.masses)

    def _steps(self, params: Smoothed, points: Points) -> tuple[list[Points], list[Points]]:
        """The blocks of Z, and those of the factors."""
        count = len(self._plain(params).blocks)
        return points.blocks[:count], points.blocks[count:]

    def _plain(self, params: Smoothed) -> Pieces:
        each = zip(params.mean, self.noises, strict=True)
        return Pieces.of((leaf.shape, own.is_on_mesh) for leaf, own in each if not own.factors)

    @property
    def _factors(self) -> Pieces:
        return Pieces.of((shape, False) for noise in self.noises for shape in noise.factors or ())


class UniformKernel(GaussianKernel):
    """X uniform on the ball of radius r = √((d + 2)·γ), which gives each coordinate variance γ.

    Moving the ball changes an integral over it at its surface alone, so

        ∇l_γ = −(d/r)·E[exp(−l(θ + r·u))·u] / E[exp(−l(X))],   u uniform on the unit sphere.

    The first half of the points lie on the sphere, and the rest in the ball. A point takes d + 2
    normal numbers: of a direction in that many dimensions, the first d coordinates are uniform on
    the ball.
    """

    num_samples: int = static(default=128)

    def variate_blocks(self, params: Smoothed) -> tuple[Shape, ...]:
        return (*super().variate_blocks(params), (2,))

    def weigh(self, params: Smoothed, tilt: Tilt) -> jax.Array:
        weights, in_ball = super().weigh(params, tilt), self._in_ball(jnp.arange(self.num_samples))
        size, level = float(self.variates(params).size - 2), jnp.mean(weights, where=in_ball)
        # If only points on the sphere have any weight, the ball's mean is taken to be theirs.
        level = jnp.where(level > 0, level, jnp.mean(weights))
        # E[u] = 0, so taking 1 off changes no expectation, and it removes most of the noise.
        ratios = jnp.where(level > 0, weights / jnp.where(level > 0, level, 1) - 1, 0)
        return jnp.where(in_ball, 0, ratios) * size / ((size + 2) * jnp.sum(~in_ball))

    def _value(self, tilt: Tilt) -> jax.Array:
        in_ball = self._in_ball(jnp.arange(self.num_samples))
        return tilt.smoothed_value(in_ball / jnp.sum(in_ball))

    def _in_ball(self, indices: jax.Array) -> jax.Array:
        return indices >= 2 * ((self.num_samples + 2) // 4)

    def _steps(self, params: Smoothed, points: Points) -> tuple[list[Points], list[Points]]:
        """The candidates' offsets over √γ, in place of the normal numbers."""
        *squares, extra = (jax.vmap(jnp.sum)(block.base_normal**2) for block in points.blocks)
        total = sum(squares) + jnp.where(self._in_ball(points.base_indices), extra, 0)
        scales = jnp.sqrt(float(self.variates(params).size) / jnp.maximum(total, 1e-30))
        return [
            block._replace(base_normal=jax.vmap(jnp.multiply)(block.base_normal, scales))
            for block in points.blocks[:-1]
        ], []


def _moved(leaf: jax.Array, offset: jax.Array, std: jax.Array) -> jax.Array:
    wide = leaf.astype(offset.dtype)
    nearest = (wide + offset).astype(leaf.dtype)
    if not rounding.is_narrow(leaf.dtype):
        return nearest
    # From half a spacing up, rounding to the nearest changes the gradient by 1.4% at most.
    is_lost = 2 * std < float(jnp.finfo(leaf.dtype).eps) * jnp.abs(wide)
    salt = offset[(0,) * offset.ndim]
    return jnp.where(is_lost, rounding.at_random(wide + offset, leaf.dtype, salt), nearest)
