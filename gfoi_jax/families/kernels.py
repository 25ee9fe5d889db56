"""Kernels: families that stay where they are, and report l_γ and ∇l_γ there."""

from typing import Any

import jax
import jax.numpy as jnp

from gfoi_jax.families.gaussian import Centre, Gaussian
from gfoi_jax.pytree import PyTree
from gfoi_jax.tilt import Tilt


class Smoothed(Centre):
    """A centre, and the estimates at it."""

    value: jax.Array
    slope: jax.Array
    gamma: jax.Array

    @property
    def grad(self) -> PyTree:
        return self.space.unravel(self.slope)


class GaussianKernel(Gaussian):
    """X ~ N(θ, γ·I), for which ∇l_γ = −Σ w_i Z_i / √γ, where X_i = θ + √γ·Z_i."""

    def project(
        self, params: Centre, gamma: jax.Array, statistics: jax.Array, tilt: Tilt
    ) -> Centre:
        slope = -statistics * jnp.where(gamma > 0, jax.lax.rsqrt(gamma), 0)
        return Smoothed(params.centre, params.space, tilt.smoothed_value(), slope, gamma)

    def distance(self, old: Centre, new: Any) -> jax.Array:
        return new.gamma * jnp.linalg.norm(new.slope)


KERNELS: dict[str, type[Gaussian]] = {"gaussian": GaussianKernel}
