"""The proximal projection, which reverses the KL divergence.

For a Gaussian it is θ_{n+1} = argmin λ·E_θ[l(X)] + ‖θ − θ_n‖²/(2γ). Write θ = θ_n + √γ·δ. By
Stein's identity the gradient in δ is

    r(δ) = δ + λ·E[l(θ + √γ·Z)·Z],    Z ~ N(0, I),

which needs values of l alone. A step seeks the root of r by gradient descent with the step lengths
of Barzilai and Borwein (1988). Each iteration is one batch of the usual ask and tell. All batches
of a step use the same Z, so their differences show the curvature and not the noise.
"""

from typing import Any

import jax
import jax.numpy as jnp

from gfoi_jax.core.arrays import Array
from gfoi_jax.families.base import Family
from gfoi_jax.families.gaussian import Centre, Gaussian
from gfoi_jax.families.tilt import Scaling, Tilt
from gfoi_jax.space.bounds import Start

NUM_BATCHES = 10


class Iterate(Centre):
    """Where the solver stands: θ_n, δ, and the last iteration's change of δ, r and step length."""

    anchor: Array
    offset: jax.Array
    change: jax.Array
    residual: jax.Array
    length: jax.Array


class ProximalGaussian(Gaussian):
    """A Gaussian whose `project` takes one iteration of the solver."""

    @property
    def can_locate(self) -> bool:
        """All the batches of a step must have the same normal rows."""
        return False

    def init(self, start: Start) -> Iterate:
        params = super().init(start)
        zeros, one = jnp.zeros_like(params.centre), jnp.ones((), params.centre.dtype)
        return Iterate(params.centre, params.space, params.centre, zeros, zeros, zeros, one)

    def weigh(self, params: Centre, tilt: Tilt) -> jax.Array:
        return tilt.masses * tilt.deviations

    def project(self, params: Any, gamma: jax.Array, statistics: jax.Array, tilt: Tilt) -> Iterate:
        is_first = tilt.phase == 0
        anchor = jnp.where(is_first, params.centre, params.anchor)
        offset = jnp.where(is_first, 0, params.offset)
        residual = offset + statistics

        # The curvature of r is at most 1 + √2·λ·std(l), so about this length is always safe.
        safe = 1 / (1 + jnp.sqrt(jnp.sum(tilt.masses * tilt.deviations**2))).astype(offset.dtype)
        bend = residual - params.residual
        agreement, size = jnp.sum(params.change * bend), jnp.sum(bend**2)
        secant = jnp.clip(agreement / jnp.where(size > 0, size, 1), safe / 2, 1)
        length = jnp.where(is_first, safe, jnp.where(agreement > 0, secant, params.length))
        change = -length * residual
        centre = self.moved(params._replace(centre=anchor), gamma, offset + change)
        return Iterate(centre, params.space, anchor, offset + change, change, residual, length)

    def distance(self, old: Iterate, new: Iterate) -> jax.Array:
        return jnp.linalg.norm(new.centre - new.anchor)


def check(family: Family, scaling: Scaling | None) -> None:
    """Refuse what has no proximal form."""
    if type(family) is not Gaussian:
        raise ValueError(
            f"projection='proximal' needs family=gfoi.Gaussian(), not {type(family).__name__}: for "
            "other families the reversed KL divergence is no proximal penalty."
        )
    if scaling == "rank":
        raise ValueError(
            "projection='proximal' averages the values, so it takes no scaling='rank'."
        )


def of(family: Any) -> ProximalGaussian:
    """The proximal form of a Gaussian."""
    return ProximalGaussian(family.gamma)
