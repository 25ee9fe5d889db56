"""Kernels: families that stay where they are, and report l_γ and ∇l_γ there."""

from typing import Any

import jax
import jax.numpy as jnp

from gfoi_jax.core.pytree import PyTree, static
from gfoi_jax.families.gaussian import Centre, Gaussian
from gfoi_jax.families.tilt import Tilt
from gfoi_jax.sampling import Points


class Smoothed(Centre):
    """A centre, and the estimates at it."""

    value: jax.Array
    slope: jax.Array
    gamma: jax.Array

    @property
    def grad(self) -> PyTree:
        return self.space.point(self.slope)


class GaussianKernel(Gaussian):
    """X ~ N(θ, γ·I), for which ∇l_γ = −Σ w_i Z_i / √γ, where X_i = θ + √γ·Z_i."""

    def project(self, params: Centre, gamma: jax.Array, statistics: Any, tilt: Tilt) -> Smoothed:
        slope = -statistics * jnp.where(gamma > 0, jax.lax.rsqrt(gamma), 0)
        return Smoothed(params.centre, params.space, self._value(tilt), slope, gamma)

    def distance(self, old: Centre, new: Any) -> jax.Array:
        return new.gamma * jnp.linalg.norm(new.slope)

    def _value(self, tilt: Tilt) -> jax.Array:
        return tilt.smoothed_value(tilt.masses)


class UniformKernel(GaussianKernel):
    """X uniform on the ball of radius r = √((d + 2)·γ), which gives each coordinate variance γ.

    Moving the ball changes an integral over it at its surface alone, so

        ∇l_γ = −(d/r)·E[exp(−l(θ + r·u))·u] / E[exp(−l(X))],   u uniform on the unit sphere.

    The first half of the points lie on the sphere, and the rest in the ball. A point takes d + 2
    normal numbers: of a direction in that many dimensions, the first d coordinates are uniform on
    the ball.
    """

    num_samples: int = static(default=128)

    def variates(self, params: Centre) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((len(params.centre) + 2,), params.centre.dtype)

    def sample(self, params: Centre, gamma: jax.Array, points: Points) -> PyTree:
        steps = self._steps(points)
        return params.space.point(steps.around(params.centre, jnp.sqrt(gamma)))

    def weigh(self, params: Centre, tilt: Tilt) -> jax.Array:
        weights, in_ball = super().weigh(params, tilt), self._in_ball(jnp.arange(self.num_samples))
        size, level = len(params.centre), jnp.mean(weights, where=in_ball)
        # If only points on the sphere have any weight, the ball's mean is taken to be theirs.
        level = jnp.where(level > 0, level, jnp.mean(weights))
        # E[u] = 0, so taking 1 off changes no expectation, and it removes most of the noise.
        ratios = jnp.where(level > 0, weights / jnp.where(level > 0, level, 1) - 1, 0)
        return jnp.where(in_ball, 0, ratios) * size / ((size + 2) * jnp.sum(~in_ball))

    def statistics(
        self, params: Centre, points: Points, x: PyTree, weights: jax.Array
    ) -> jax.Array:
        return self._steps(points).weighted_sum(weights)

    def _value(self, tilt: Tilt) -> jax.Array:
        in_ball = self._in_ball(jnp.arange(self.num_samples))
        return tilt.smoothed_value(in_ball / jnp.sum(in_ball))

    def _in_ball(self, indices: jax.Array) -> jax.Array:
        return indices >= 2 * ((self.num_samples + 2) // 4)

    def _steps(self, points: Points) -> Points:
        """The candidates' offsets over √γ, in place of the normal numbers."""
        normal, size = points.base_normal, points.base_normal.shape[1] - 2
        extra = jnp.where(
            self._in_ball(points.base_indices), jnp.sum(normal[:, size:] ** 2, axis=1), 0
        )
        squares = jnp.maximum(jnp.sum(normal[:, :size] ** 2, axis=1) + extra, 1e-30)
        return points._replace(
            base_normal=normal[:, :size] * jnp.sqrt((size + 2) / squares)[:, None]
        )
