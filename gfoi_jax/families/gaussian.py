"""The paper's family: N(θ, γ·I), with γ on a schedule.

Moving θ to the weighted mean of the candidates is a step of gradient descent, of size γ, on the
smoothed loss l_γ(θ) = −log E[exp(−l(X))].
"""

import functools
import math
from typing import Any

import jax

from gfoi_jax.core.arrays import Array, clip, library
from gfoi_jax.core.outliers import divide
from gfoi_jax.core.pytree import Node, PyTree
from gfoi_jax.families.base import Family, inherits
from gfoi_jax.families.schedules import Gamma, check_gamma, gamma_at, power_schedule
from gfoi_jax.families.tilt import Tilt
from gfoi_jax.sampling import Points
from gfoi_jax.space.bounds import Limits, Start, bounded_start
from gfoi_jax.space.box import Space
from gfoi_jax.space.kinds import VariableTypes, with_kinds
from gfoi_jax.space.start import as_start

PAPER_SCHEDULE = power_schedule(0.2, 0.5)
# A located row's entries are cut to this first, so that their squares fit in float32.
_MAX_ENTRY = 1e15


class Centre(Node):
    """A Gaussian's mean, kept as one vector."""

    centre: Array
    space: Space

    @property
    def mean(self) -> PyTree:
        return self.space.point(self.centre)

    def steps_to(self, x: PyTree) -> jax.Array:
        """The moves of the centre that lead to a stack of points, and cross no fold.

        Where a point agrees with the mean, as a whole cell of an integer does, the move is 0.
        Any other integer stands for the middle of its cell.
        """
        space, layout = self.space, self.space.layout
        vectors = space.lifted(space.unfolded().lowered(layout.ravel(x)))
        centre, signs = space.upright(self.centre)
        agrees = layout.plain.ravel(x) == layout.plain.ravel(self.mean)
        return library(vectors, centre).where(agrees, 0, signs * (vectors - centre))


class VectorFamily(Family):
    """A family on the reals that sees the whole pytree as one vector."""

    def prepare(self, x0: PyTree) -> Start:
        return Start(as_start(x0))

    def prepare_within(self, x0: PyTree, bounds: tuple[Limits, ...]) -> Start:
        return bounded_start(x0, bounds)

    def with_kinds(self, start: Start, types: VariableTypes) -> Start:
        return with_kinds(start, types)

    def variates(self, params: Any) -> jax.ShapeDtypeStruct:
        return _vector_like(params.centre.shape[-1], params.centre.dtype)

    def distance(self, old: Any, new: Any) -> jax.Array:
        move = new.centre - old.centre
        return library(move).linalg.norm(move)


class Gaussian(VectorFamily):
    """A round Gaussian whose variance follows a schedule: the paper's algorithm.

    `x0` is the first mean. A coordinate with both bounds is measured in halves of its range.

    Args:
        gamma: The variance of each coordinate, which is also the step size. A number,
            a `power_schedule` or any optax schedule. The default is the paper's, 0.2/√(1 + n).
    """

    gamma: Gamma = PAPER_SCHEDULE

    def __post_init__(self) -> None:
        self._set(gamma=check_gamma(self.gamma))

    @property
    def can_locate(self) -> bool:
        return inverts_its_sample(self, Gaussian)

    def init(self, start: Start) -> Centre:
        space = Space.of(start)
        return Centre(space.vector(start.x0), space)

    def dispersion(self, params: Centre, count: jax.Array) -> jax.Array:
        return gamma_at(self.gamma, count).astype(params.centre.dtype)

    def sample(self, params: Centre, gamma: jax.Array, points: Points) -> PyTree:
        return params.space.point(points.around(params.centre, _stds(params, gamma)))

    def locate(self, params: Centre, gamma: jax.Array, x: PyTree) -> jax.Array | None:
        if not self.can_locate:
            return None
        return shortened(divide(params.steps_to(x), _stds(params, gamma)))

    def statistics(
        self, params: Centre, points: Points, x: PyTree, weights: jax.Array
    ) -> jax.Array:
        return points.weighted_sum(weights)

    def project(
        self, params: Centre, gamma: jax.Array, statistics: jax.Array, tilt: Tilt
    ) -> Centre:
        return params._replace(centre=self.moved(params, gamma, statistics))

    def moved(self, params: Centre, gamma: jax.Array, move: jax.Array) -> Array:
        """The centre after a move, which is in standard deviations."""
        stds = _stds(params, gamma)
        # Past a bound, the centre puts most candidates exactly on it, but some must fall inside.
        return params.space.tether(params.centre + stds * move, slack=1.5 * stds)


def inverts_its_sample(family: Family, base: type) -> bool:
    """The `locate` of `base` is wrong for a subclass that has changed `sample` alone."""
    return inherits(type(family), base, "sample") or not inherits(type(family), base, "locate")


def shortened(normal: Array) -> jax.Array:
    """Rows that are no longer than √d + 2d/(d + 2), so that a far point cannot derail a step.

    The limit is from Hansen's *Injecting External Solutions Into CMA-ES* (2011).
    """
    xp, size = library(normal), normal.shape[1]
    normal = clip(xp.nan_to_num(normal), -_MAX_ENTRY, _MAX_ENTRY)
    most = math.sqrt(size) + 2 * size / (size + 2)
    return normal * (most / xp.maximum(xp.linalg.norm(normal, axis=1, keepdims=True), most))


@functools.lru_cache(maxsize=256)
def _vector_like(size: int, dtype: Any) -> jax.ShapeDtypeStruct:
    """A step in NumPy would notice the time that it takes to make one."""
    return jax.ShapeDtypeStruct((size,), dtype)


def _stds(params: Centre, gamma: jax.Array) -> jax.Array:
    return library(gamma).sqrt(gamma) * params.space.scale(0.5)
