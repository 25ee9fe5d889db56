"""A Gaussian that learns its own width and shape: CMA-ES, as one more family on the same step.

With T(x) = (x, xxᵀ), weights from ranks and a damped projection, tilt-and-project is CMA-ES's
rank-μ update. The evolution paths, the negative weights, the control of the step size and the
learning rates come from Hansen's *The CMA Evolution Strategy: A Tutorial* (arXiv:1604.00772).
What differs: the points are mirrored Sobol points, whose smaller noise allows fewer of them and
faster learning, the mean has momentum, and the covariance is kept as a factor.

Every method takes its namespace from its inputs, so the same source steps in NumPy and in JAX.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.core.arrays import Array, absolute, clip, library, once
from gfoi_jax.core.matrices import along
from gfoi_jax.core.outliers import divide
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.core.reductions import together
from gfoi_jax.families.adapted import NEAR_ZERO, Adapted, first_share
from gfoi_jax.families.base import Width, inherits
from gfoi_jax.families.covariance import CovarianceUpdate, Diagonal, Factor, Full, RankMuSum
from gfoi_jax.families.gaussian import VectorFamily, inverts_its_sample, shortened
from gfoi_jax.families.limited import Limited
from gfoi_jax.families.rates import Rates
from gfoi_jax.families.tilt import Tilt
from gfoi_jax.sampling import Points
from gfoi_jax.space import prefix
from gfoi_jax.space.bounds import Start
from gfoi_jax.space.box import Space
from gfoi_jax.space.layout import Layout

# `"auto"` is full up to here. Learning a full matrix takes in the order of d² evaluations.
MAX_AUTO_FULL = 200
# A full factor of this size takes 1 GiB in float32, and a step holds a few.
MAX_FULL = 16_384
# The width of a box's folds, in standard deviations.
MARGIN = 0.2
# The share of a later round's first covariance that has the last round's shape.
_KEPT_SHAPE = 0.9
# In a cube, the most that a typical step's length may be, in edges.
_MAX_EDGES = 3.0


class Sums(NamedTuple):
    """Sums over the normal vectors z: Σ w·z, Σ z, Σ |z|², and what the factor learns from."""

    move: jax.Array
    total: jax.Array
    squares: jax.Array
    rank_mu_sum: RankMuSum


class AdaptiveGaussian(VectorFamily):
    """A Gaussian whose width and covariance adapt to the loss. It is the default of `minimize`.

    `x0` is the first mean. The updates are CMA-ES's, and the paper's theorem does not cover them.

    Args:
        sigma: The first standard deviation: a number, or a pytree prefix of `x0`. A third of the
            distance to the optimum is a good guess. Where it is None, `minimize` and `solve` find
            it from `x0` and the loss, and `Search` takes 1. With both bounds it is at most
            min(1/4, 1/√d) of the range, which `Search` then takes.
        covariance: `"full"` follows valleys in any direction, and takes d² time and memory.
            `"diagonal"` learns only a scale for each coordinate. `"limited"` adds eight
            directions to that. `"auto"` is full up to d = 200, and limited beyond.
    """

    sigma: PyTree = None
    covariance: str = "auto"

    default_scaling = "rank"
    adapts = True
    turns_points_apart = True

    def __post_init__(self) -> None:
        checks.one_of("covariance", self.covariance, ("auto", "full", "limited", "diagonal"))
        self._set(sigma=jax.tree.map(lambda leaf: checks.positive("sigma", leaf), self.sigma))

    @property
    def runs_on_numpy(self) -> bool:
        """A subclass's own methods may be written for JAX alone."""
        return inherits(type(self), AdaptiveGaussian)

    @property
    def can_locate(self) -> bool:
        return inverts_its_sample(self, AdaptiveGaussian)

    def init(self, start: Start) -> Adapted:
        xp, space = library(start, self.sigma), Space.of(start)
        given = self.given_stds(space.layout.plain)
        share = first_share(len(given))
        stds = xp.where(
            xp.isnan(given), space.scale(share), xp.minimum(given, share * space.ranges)
        )
        space = space.folded(margins=MARGIN * stds)
        centre = space.vector(start.x0)
        zeros, zero = xp.zeros_like(centre), xp.zeros((), centre.dtype)
        factor = self._factor_type(len(centre)).of(stds)
        return Adapted(centre, space, factor, stds, zeros, zeros, zero, xp.zeros((), np.int32))

    def given_stds(self, layout: Layout) -> Array:
        """`sigma` as a vector, with NaN where it says nothing."""
        return layout.ravel(prefix.broadcast("sigma", self.sigma, layout.like, math.nan))

    def default_num_samples(self, params: Adapted) -> int:
        return 2 * math.ceil(2.2 + 0.54 * math.log(params.centre.shape[-1]))

    def dispersion(self, params: Adapted, count: jax.Array) -> jax.Array:
        return (params.stds**2 / len(params.centre)).sum()

    def sample(self, params: Adapted, gamma: jax.Array, points: Points) -> PyTree:
        steps = points._replace(base_normal=params.factor.apply(points.base_normal))
        return params.space.point(steps.around(params.centre, 1.0))

    def locate(self, params: Adapted, gamma: jax.Array, x: PyTree) -> jax.Array | None:
        if not self.can_locate:
            return None
        return shortened(params.factor.solve(params.steps_to(x), params.units))

    def weigh(self, params: Adapted, tilt: Tilt) -> jax.Array:
        """Weights that sum to 1 for the better candidates, and negative ones for the worse."""

        def signed() -> jax.Array:
            xp = library(tilt.values)
            weights = tilt.unpaired(tilt.weigh(self.default_scaling).weights)
            if tilt.scaling in (None, "rank"):
                worse = xp.maximum(-tilt.utilities, 0)
                worse = divide(worse, along(jnp.add, worse, axis=0))
                weights = weights - self._rates(params, tilt).negative * worse
            return xp.where(tilt.is_informative, weights, 0).astype(params.centre.dtype)

        # `project` needs the weights too. Each part of a `Product` may have its own.
        name = type(self), type(params.factor), len(params.centre), params.centre.dtype
        return tilt.once(name, signed)

    def statistics(self, params: Adapted, points: Points, x: PyTree, weights: jax.Array) -> Sums:
        normal, size = points.base_normal, len(params.centre)
        xp = library(normal, weights)
        better, worse = xp.maximum(weights, 0), xp.minimum(weights, 0)
        squares = (normal**2).sum(axis=1)
        # A bad candidate pushes by its direction alone, or a long one could flip the factor.
        signed = points.pooled(better) + points.pooled(worse) * size / xp.maximum(squares, 1e-20)
        ones, move = xp.ones_like(weights), points.weighted_sum(better)
        if points.paired and points.size % 2 == 0:
            total, all_squares = xp.zeros_like(move), 2 * squares.sum()
        else:
            total, all_squares = points.weighted_sum(ones), (points.pooled(ones) * squares).sum()
        return Sums(move, total, all_squares, params.factor.rank_mu_sum(signed, normal))

    def project(self, params: Adapted, gamma: jax.Array, statistics: Sums, tilt: Tilt) -> Adapted:
        factor, rates, size = params.factor, self._rates(params, tilt), len(params.centre)
        weights, informed = self.weigh(params, tilt), tilt.is_informative
        xp, dtype, units = library(weights, params.centre), params.centre.dtype, params.units
        better = xp.maximum(weights, 0)
        offsets = xp.where(tilt.is_used, better - xp.ones((), better.dtype) / tilt.size, 0)
        total, squares, spread = together(sums=(weights, better**2, offsets**2))

        # A later round is careful: pairs that cancel on a sharp ridge must not narrow it. Once
        # they outnumber the dimensions, that care would only slow it down.
        is_later = self.default_num_samples(params) < tilt.size
        is_careful = is_later & (tilt.size <= 2 * size) & tilt.is_paired
        signal, noise = _standardised_move(better, spread, statistics, tilt, is_careful)
        step_rate, shape_rate = informed * rates.step_path, informed * rates.shape_path
        step_path = _extend(params.step_path, signal, step_rate)
        path_variance = 1 - (1 - step_rate) ** 2 * (1 - params.path_variance)
        length = (
            xp.sqrt((step_path**2).sum() / xp.maximum(path_variance, 1e-9)) / rates.normal_length
        )
        # While the step size is still catching up, long moves say nothing about the shape.
        is_settled = length <= 1.4 + 2 / (size + 1)
        shape_path = _extend(params.shape_path, is_settled * signal, shape_rate)

        # Uneven weights carry less than the rates assume, so they teach the covariance less.
        evenness = 1 / xp.maximum(1, rates.effective_size * squares)
        update = CovarianceUpdate(
            rank_mu_sum=statistics.rank_mu_sum,
            total=total,
            path=shape_path,
            path_variance=xp.where(is_settled, 1, (1 - shape_rate) ** 2),
            rank_mu=evenness * rates.rank_mu,
            rank_one=informed * rates.rank_one,
            axis_mu=evenness * rates.axis_mu,
            axis_one=informed * rates.axis_one,
        )
        learnt = factor.learnt(update)

        num_blind = xp.where(tilt.least < jnp.inf, 0, params.num_blind + 1)
        fall = xp.where(tilt.is_on_kink, rates.kink_fall, jnp.inf)
        growth = xp.where(
            informed,
            clip(rates.step_size * (length - 1), -fall, rates.max_growth),
            xp.where(num_blind > 0, _step_size_oscillation(num_blind), 0.2 + rates.step_size),
        )
        # In their units, the squares of the widths must fit in a float.
        limits = jnp.finfo(factor.array.dtype)
        least, most = 16 * math.sqrt(limits.tiny), math.sqrt(limits.max) / 128
        widths = xp.maximum(xp.sqrt(factor.variances(units)), least / 4)
        widest = along(jnp.maximum, widths, axis=0)
        stretch = clip(xp.exp(growth), least / widest, most / widest)
        # Any wider than its range, a coordinate would just be folded over and over. In many
        # dimensions the folds hide the slope well before that, and the search would be lost.
        share = min(1 / 2, _MAX_EDGES / math.sqrt(size))
        ceiling = xp.minimum(share * params.space.ranges, limits.max / 256)
        stretch = xp.minimum(stretch, ceiling / units / widths)
        learnt = learnt.stretched(once(stretch))
        if self.num_neighbours(params):
            stds, floors = params._replace(factor=learnt).stds, params.floors
            learnt = learnt.stretched(xp.where(stds < floors, divide(floors, stds), 1))
        move = statistics.move + informed * rates.momentum * noise * shape_path
        centre = clip(params.centre + factor.apply(move), -limits.max, limits.max)
        first_stds = params.first_stds * xp.where(informed & (widths > 2**20), 2, 1)
        return params._replace(
            centre=centre.astype(dtype),
            factor=learnt,
            first_stds=first_stds.astype(dtype),
            step_path=step_path.astype(dtype),
            shape_path=shape_path.astype(dtype),
            path_variance=path_variance.astype(dtype),
            num_blind=num_blind,
        )

    def relaunched(
        self, params: Adapted, last: Adapted, rng: np.random.Generator | None
    ) -> Adapted:
        centre = params.centre
        if rng is not None:
            normal: Any = rng.normal(size=len(centre)).astype(centre.dtype)
            centre = centre + params.factor.apply(normal)
        factor = last.factor.reset(params.first_stds, _KEPT_SHAPE)
        return params._replace(centre=centre, factor=factor)

    def width(self, params: Adapted) -> Width:
        stds, sizes, layout = once(params.stds), absolute(params.centre), params.space.layout
        finest = params.finest(sizes, sizes <= NEAR_ZERO * stds)
        finest = library(finest).maximum(finest, layout.granularity(params.centre))
        is_collapsed = (layout.is_integer | (stds <= finest)).all() & (not layout.is_integer.all())
        is_exploded = (stds > jnp.finfo(stds.dtype).max / 1024).any()
        return once(Width(is_collapsed=is_collapsed, is_exploded=is_exploded))

    def num_neighbours(self, params: Adapted) -> int:
        return int(params.space.layout.is_integer.sum())

    def stays(self, params: Adapted, x: PyTree) -> jax.Array:
        layout = params.space.layout
        is_same = layout.plain.ravel(x) == layout.plain.ravel(params.mean)
        return (is_same | ~layout.is_integer).all(axis=-1)

    def _rates(self, params: Adapted, tilt: Tilt) -> Rates:
        size = len(params.centre)
        is_full = isinstance(params.factor, Full)
        return tilt.at_size(lambda count: Rates.of(size, count, is_full), params.centre.dtype)

    def _factor_type(self, size: int) -> type[Factor]:
        if self.covariance == "full" and size > MAX_FULL:
            raise ValueError(
                f"covariance='full' at d={size:,} needs a matrix of {size**2:.1e} numbers, and the "
                f"limit is d={MAX_FULL:,}. Use covariance='limited'."
            )
        auto = Full if size <= MAX_AUTO_FULL else Limited
        return {"auto": auto, "full": Full, "limited": Limited, "diagonal": Diagonal}[
            self.covariance
        ]


def _standardised_move(
    weights: jax.Array, spread: jax.Array, sums: Sums, tilt: Tilt, in_pairs: bool | jax.Array
) -> tuple[jax.Array, ...]:
    """The weighted mean of z, shifted and scaled to mean 0 and variance 1 under random ranks.

    Step-size control reads any other variance as a signal. Mirrored and Sobol points are not
    independent, so this takes the variance over permutations of the weights, which suits all.
    If `in_pairs`, it takes only the swaps within mirrored pairs. Its root is returned too.
    `spread` is the sum of the weights' squared distances from their mean.
    """
    xp, count, size = library(weights), tilt.size, len(sums.move)
    scatter = (sums.squares - (sums.total**2).sum() / count) / ((count - 1) * size)
    variance = spread * scatter
    if in_pairs is not False:
        swaps = ((weights[::2] - weights[1::2]) ** 2).sum() * sums.squares / (count * size)
        variance = xp.where(in_pairs, swaps, variance)
    noise = xp.sqrt(xp.maximum(variance, 1e-12))
    return (sums.move - sums.total / count) / noise, noise


def _extend(path: Array, signal: Array, rate: Array) -> Array:
    """A running sum that stays N(0, I) while the signals are independent N(0, I)."""
    return (1 - rate) * path + library(rate).sqrt(rate * (2 - rate)) * signal


def _step_size_oscillation(num_blind: jax.Array) -> jax.Array:
    """The log of a factor that widens and narrows the search by turns, and ever more so.

    With no valid value in sight, the valid region may be far away, or tiny and at the mean.
    """
    xp = library(num_blind)
    turn = xp.maximum(num_blind - 3, 0) % 100
    return 0.2 * xp.where(turn % 2 == 1, turn, -turn)


def is_adaptive_gaussian(family: Any) -> bool:
    """Whether the family searches the reals as `AdaptiveGaussian` does. A subclass with a `sample`
    of its own may have a smaller domain, which probes along the axes would leave."""
    return isinstance(family, AdaptiveGaussian) and type(family).sample is AdaptiveGaussian.sample
