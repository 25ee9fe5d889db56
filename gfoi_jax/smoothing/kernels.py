"""Kernels: families that stay where they are, and report l_γ and ∇l_γ there.

They work leaf by leaf, on a list. A candidate has, for each leaf, its value or its two factors.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.outliers import divide
from gfoi_jax.core.pytree import PyTree, static
from gfoi_jax.families.base import Family
from gfoi_jax.families.tilt import Tilt
from gfoi_jax.sampling import Points
from gfoi_jax.smoothing import rounding
from gfoi_jax.smoothing.groups import Groups
from gfoi_jax.smoothing.low_rank.products import outer_sum, squared_norms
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
    agreement: Any = None


class GaussianKernel(Family):
    """X = θ + √γ·Z, for which ∇l_γ = −Σ w_i Z_i / √γ.

    Z is standard normal. For a leaf with factors it is A·Bᵀ/√r, whose entries have the same means
    and covariances, and the formula holds as γ falls to 0.

    The sum g = Σ w_i Z_i has a term u_p for each mirrored pair. Let Q = Σ |u_p|², and C = |g|² − Q.
    Over all ways to halve the pairs, the halves' product averages C/4 and each half's square
    averages Q/2 + C/4. Their ratio, C/(2Q + C), is the *agreement*. It needs no second sum.

    Attributes:
        gamma: One variance, or a list or a vector with one for each leaf.
    """

    gamma: Any = 1.0
    noises: tuple[Noise, ...] = static(default=())
    groups: Groups = static(default=Groups(2))
    measures_agreement: bool = static(default=False)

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
        return self._variances(params).mean()

    def sample(self, params: Smoothed, gamma: jax.Array, points: Points) -> PyTree:
        (plain, factors), pieces = self._steps(params, points), self._plain(params)
        stds = jnp.sqrt(self._variances(params))
        # A narrow leaf is added later, since it needs its own rounding.
        centres = pieces.joined(
            jnp.zeros_like(leaf, stds.dtype) if rounding.is_narrow(leaf.dtype) else leaf
            for leaf in itertools.compress(params.mean, self._is_plain)
        )
        each = zip(centres, pieces.spread(stds[self._is_plain]), plain, strict=True)
        moved = iter(pieces.cut([centre[None] + std * block.normal for centre, std, block in each]))
        # A mirror must flip A alone: with B flipped too, it would be the same candidate.
        firsts = iter(self._factors.cut([block.normal for block in factors])[::2])
        seconds = iter(self._factors.cut([block.unmirrored for block in factors])[1::2])

        def perturbed(n: int, leaf: jax.Array, noise: Noise) -> PyTree:
            if noise.factors:
                return stds[n] * next(firsts), next(seconds) / math.sqrt(noise.factors[0][0])
            if rounding.is_narrow(leaf.dtype):
                return jax.vmap(_moved, (None, 0, None))(leaf, next(moved), stds[n])
            return next(moved).astype(leaf.dtype)

        return list(map(perturbed, itertools.count(), params.mean, self.noises))

    def weigh(self, params: Smoothed, tilt: Tilt) -> PyTree:
        """The weights w_i, and for the agreement each candidate's share of |u_p|²/|Z|²."""
        weights = self._weights(params, tilt)
        if not self.measures_agreement:
            return weights, None
        if not tilt.is_paired:
            return weights, weights**2
        return weights, jnp.repeat((weights[::2] - weights[1::2]) ** 2 / 2, 2)

    def statistics(self, params: Smoothed, points: Points, x: PyTree, weights: PyTree) -> PyTree:
        """Σ w_i Z_i, by blocks and then by leaves for those with factors. Last comes Q."""
        (plain, factors), (weights, shares) = self._steps(params, points), weights
        sums, products = [block.weighted_sum(weights) for block in plain], []
        pieces = self._factors.cut([block.base_normal for block in factors])
        pairs = list(zip(pieces[::2], pieces[1::2], strict=True))
        if factors:
            net = factors[0].unmirrored_weights(weights) / math.sqrt(pieces[0].shape[1])
            products = [outer_sum(net, *pair) for pair in pairs]
        if shares is None:
            return sums, products, None
        squares = [jax.vmap(jnp.sum)(block.base_normal**2) for block in plain]
        squares += [squared_norms(a, b) / a.shape[1] for a, b in pairs]
        return sums, products, jnp.sum(points.blocks[0].pooled(shares) * sum(squares))

    def project(self, params: Smoothed, gamma: jax.Array, statistics: Any, tilt: Tilt) -> Smoothed:
        blocks, products, own_squares = statistics
        pieces, variances = self._plain(params), self._variances(params)
        sums = [*blocks, *products]
        each = [*pieces.spread(variances[self._is_plain]), *variances[~self._is_plain]]
        scaled = [
            -jnp.where(own > 0, jax.lax.rsqrt(own), 0) * total
            for own, total in zip(each, sums, strict=True)
        ]
        plain, low_rank = iter(pieces.cut(scaled[: len(blocks)])), iter(scaled[len(blocks) :])
        grad = [
            next(low_rank if noise.factors else plain).astype(rounding.widened_dtype(leaf.dtype))
            for noise, leaf in zip(self.noises, params.mean, strict=True)
        ]
        squares = sum(jnp.sum(total**2) for total in sums)
        move = jnp.sqrt(sum(jnp.sum(own * total**2) for own, total in zip(each, sums, strict=True)))
        agreement = None
        if own_squares is not None:
            agreement = divide(squares - own_squares, squares + own_squares)
        return Smoothed(params.mean, self._value(tilt), grad, move, agreement)

    def distance(self, old: Smoothed, new: Smoothed) -> jax.Array:
        return new.move

    def _weights(self, params: Smoothed, tilt: Tilt) -> jax.Array:
        return self.groups.balanced(tilt.weigh(self.default_scaling).weights)

    def _value(self, tilt: Tilt) -> jax.Array:
        return tilt.smoothed_value(tilt.masses)

    def _variances(self, params: Smoothed) -> jax.Array:
        gamma = jnp.asarray(self.gamma, self.variates(params).dtype)
        return jnp.broadcast_to(gamma, len(self.noises))

    @property
    def _is_plain(self) -> np.ndarray:
        return np.array([not noise.factors for noise in self.noises])

    def _steps(self, params: Smoothed, points: Points) -> tuple[list[Points], list[Points]]:
        """The blocks of Z, and those of the factors. They are zero for the references."""
        count, blocks = len(self._plain(params).blocks), points.blocks
        if self.groups.num_references:
            is_perturbed = points.base_indices < self.groups.num_perturbed
            blocks = [_scaled(block, is_perturbed) for block in blocks]
        return blocks[:count], blocks[count:]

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

    def variate_blocks(self, params: Smoothed) -> tuple[Shape, ...]:
        return (*super().variate_blocks(params), (2,))

    def _weights(self, params: Smoothed, tilt: Tilt) -> jax.Array:
        weights, in_ball = super()._weights(params, tilt), self._in_ball(jnp.arange(tilt.size))
        size, level = float(self.variates(params).size - 2), jnp.mean(weights, where=in_ball)
        # If only points on the sphere have any weight, the ball's mean is taken to be theirs.
        level = jnp.where(level > 0, level, jnp.mean(weights))
        # E[u] = 0, so taking 1 off changes no expectation, and it removes most of the noise.
        ratios = jnp.where(level > 0, weights / jnp.where(level > 0, level, 1) - 1, 0)
        return jnp.where(in_ball, 0, ratios) * size / ((size + 2) * jnp.sum(~in_ball))

    def _value(self, tilt: Tilt) -> jax.Array:
        in_ball = self._in_ball(jnp.arange(tilt.size))
        return tilt.smoothed_value(in_ball / jnp.sum(in_ball))

    def _in_ball(self, indices: jax.Array) -> jax.Array:
        return indices >= 2 * ((self.groups.num_perturbed + 2) // 4)

    def _steps(self, params: Smoothed, points: Points) -> tuple[list[Points], list[Points]]:
        """The candidates' offsets over √γ, in place of the normal numbers."""
        *squares, extra = (jax.vmap(jnp.sum)(block.base_normal**2) for block in points.blocks)
        total = sum(squares) + jnp.where(self._in_ball(points.base_indices), extra, 0)
        scales = jnp.sqrt(float(self.variates(params).size) / jnp.maximum(total, 1e-30))
        return [_scaled(block, scales) for block in points.blocks[:-1]], []


def _scaled(block: Points, factors: jax.Array) -> Points:
    """With each stored row multiplied by its factor."""
    factors = factors.astype(block.base_normal.dtype)
    return block._replace(base_normal=jax.vmap(jnp.multiply)(block.base_normal, factors))


def _moved(leaf: jax.Array, offset: jax.Array, std: jax.Array) -> jax.Array:
    """`leaf + offset` in a narrow dtype, rounded at random where the offset would be lost."""
    wide = leaf.astype(offset.dtype)
    nearest = (wide + offset).astype(leaf.dtype)
    # From half a spacing up, rounding to the nearest changes the gradient by 1.4% at most.
    is_lost = 2 * std < float(jnp.finfo(leaf.dtype).eps) * jnp.abs(wide)
    salt = offset[(0,) * offset.ndim]
    return jnp.where(is_lost, rounding.at_random(wide + offset, leaf.dtype, salt), nearest)
