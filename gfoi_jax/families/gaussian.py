"""The paper's family: N(θ, γ·I), with γ on a schedule.

Moving θ to the weighted mean of the candidates is a step of gradient descent, of size γ, on the
smoothed loss l_γ(θ) = −log E[exp(−l(X))].
"""

from typing import Any

import jax
import jax.numpy as jnp

from gfoi_jax.families.base import Family
from gfoi_jax.pytree import Node, PyTree
from gfoi_jax.sampling import Points
from gfoi_jax.schedules import Gamma, check_gamma, gamma_at, power_schedule
from gfoi_jax.space.layout import Layout
from gfoi_jax.tilt import Tilt

PAPER_SCHEDULE = power_schedule(0.2, 0.5)


class Centre(Node):
    """A Gaussian's mean, kept as one vector."""

    centre: jax.Array
    space: Layout

    @property
    def mean(self) -> PyTree:
        return self.space.unravel(self.centre)


class VectorFamily(Family):
    """A family on the reals that sees the whole pytree as one vector."""

    def variates(self, params: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(params.centre.shape[-1:], params.centre.dtype)

    def distance(self, old: Any, new: Any) -> jax.Array:
        return jnp.linalg.norm(new.centre - old.centre)


class Gaussian(VectorFamily):
    """A round Gaussian whose variance follows a schedule: the paper's algorithm.

    `x0` is the first mean.

    Args:
        gamma: The variance of each coordinate, which is also the step size. A number,
            a `power_schedule` or any optax schedule. The default is the paper's, 0.2/√(1 + n).
    """

    gamma: Gamma = PAPER_SCHEDULE

    def __post_init__(self) -> None:
        self._set(gamma=check_gamma(self.gamma))

    def init(self, start: PyTree) -> Centre:
        space = Layout.of(start)
        return Centre(space.ravel(start), space)

    def dispersion(self, params: Centre, count: jax.Array) -> jax.Array:
        return gamma_at(self.gamma, count).astype(params.centre.dtype)

    def sample(self, params: Centre, gamma: jax.Array, points: Points) -> PyTree:
        return params.space.unravel(points.around(params.centre, jnp.sqrt(gamma)))

    def statistics(
        self, params: Centre, points: Points, x: PyTree, weights: jax.Array
    ) -> jax.Array:
        return points.weighted_sum(weights)

    def project(
        self, params: Centre, gamma: jax.Array, statistics: jax.Array, tilt: Tilt
    ) -> Centre:
        return params._replace(centre=params.centre + jnp.sqrt(gamma) * statistics)
