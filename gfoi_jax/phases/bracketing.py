"""From pairs of probes along each axis, find the step at which the loss rises by a target change.

That step is the coordinate's scale. All axes share one target change, so in units of their scales
the loss is about equally steep along each. On each axis the search is a bracketing one: it widens
or narrows by large factors until the target lies between two steps, and then interpolates.

A *log step* is the log₂ of a step over the axis's prior step. Values enter only by their ratios,
so no unit matters. Tables have a row for each axis and a column for each pass of probes.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.arrays import Array, library

# The target is at least this share of the best gain seen. On a parabola, a step that bends the
# loss by a quarter of the gain goes half the way to the minimum.
_GAIN_SHARE = 1 / 4
# The target is at least this many times the noise, and at an answer this many times the tolerance.
_ABOVE_NOISE, ABOVE_TOLERANCE = 16, 1_000
# An axis is settled by a rise whose log₂ is this near to the target's, or a bracket this narrow.
_NEAR_TARGET, _NARROW_BRACKET = 4, 2
# An axis is flat up to a wall only if it is flat this near to it, as a log step. Any further off,
# a large constant in the loss can hide a slope, and the coordinate would never move.
_NEAR_WALL = 4
# A pair that gains nothing is a straight climb if its rise is within this factor of its slope.
_STRAIGHT = 1.1
# An axis that has shown no change at this log step keeps its prior.
_HORIZON = 84
# With random noise, the width of a bracket that will do, and the same horizon.
_NOISY_BRACKET, _NOISY_HORIZON = 4, 40
# A change is then clear at this many standard deviations, and past the first bracket at this many.
_CLEAR, _CLEAR_FAR = 5, 50
# The search's first draws should differ by about this many. With 2, the noisy benchmark is worse.
_JOINT_CHANGE = 6


class Pairs(NamedTuple):
    """Each pair's log step, or NaN where there was no pair, and its two changes of the loss.

    The two probes lie on opposite sides of the centre. Where a bound forbids that, `other` lies
    halfway to `one`.
    """

    log_steps: Array
    one: Array
    other: Array


class StepLimits(NamedTuple):
    """Landmarks on each axis, as log steps.

    Attributes:
        least: The least step that is worth taking.
        two_sided: The greatest step that fits within the bounds on both sides.
        most: The greatest step that fits on one side.
        unit: A step of 1 in the user's units.
        extent: The greater of the coordinate's size and its first scale.
    """

    least: Array
    two_sided: Array
    most: Array
    unit: Array
    extent: Array


class ProbeCentre(NamedTuple):
    """What is known of the point about which the probes lie.

    Attributes:
        magnitude: The absolute value of its loss.
        noise: The most by which the loss differs there for no reason.
        is_zero: For each axis, whether the coordinate is 0, and so has no last digit.
        stride: The number of coordinates that each probed axis stands for.
        is_answer: Whether it is an answer to be verified, as opposed to a start. The first pass
            at an answer takes the least steps, and the first pass at a start takes the priors.
        usual: None unless the objective is random, in which case `noise` is a standard deviation.
            It is then the log step that each axis would have if it were like the rest of its leaf.
    """

    magnitude: Array
    noise: Array
    is_zero: Array
    stride: int
    is_answer: Array
    usual: Array | None = None


class Findings(NamedTuple):
    """What the probes have shown so far. All fields but the first matter only at an answer.

    Attributes:
        log_steps: Each axis's scale.
        tolerance: What the least steps do to the value. A smaller gain is no real gain.
        zeros_tolerance: The same for the coordinates at 0, which `tolerance` leaves out.
        is_coarse: Whether the floats are too coarse to place the minimum.
        is_kinked: Whether several axes meet a ridge: the loss rises like |step| along them, or
            in float32 they lead into a wall of infeasible or invalid points.
        roughness: The size of any repeatable noise, as from a solver's tolerance, or else 0.
    """

    log_steps: Array
    tolerance: Array
    zeros_tolerance: Array
    is_coarse: Array
    is_kinked: Array
    roughness: Array


class _Shapes(NamedTuple):
    """What each pair says about the shape of the loss.

    Attributes:
        rise: The change beyond a straight line, or `lesser` if that is more.
        slope: The size of the straight line's change.
        lesser: The change on the better side.
        size: The size of the greater finite change.
    """

    is_used: Array
    rise: Array
    slope: Array
    lesser: Array
    size: Array

    @classmethod
    def of(cls, pairs: Pairs, limits: StepLimits) -> Self:
        xp, (log_steps, one, other) = library(pairs), pairs
        is_two_sided = log_steps <= limits.two_sided[:, None]
        is_valid = xp.isfinite(one) & xp.isfinite(other)
        bend = xp.where(is_two_sided, one / 2 + other / 2, 2 * one - 4 * other)
        slope = xp.where(is_two_sided, one / 2 - other / 2, 4 * other - one)
        lesser = xp.where(is_two_sided, xp.minimum(one, other), one)
        rise = xp.maximum(xp.where(is_valid, xp.abs(bend), 0), lesser)
        size = xp.maximum(_finite(xp.abs(one)), _finite(xp.abs(other)))
        return cls(~xp.isnan(log_steps), rise, xp.where(is_valid, xp.abs(slope), 0), lesser, size)


def read(pairs: Pairs, limits: StepLimits, centre: ProbeCentre) -> tuple[Findings, Array]:
    """The findings, and each axis's next log step, which is NaN if the axis is settled."""
    xp, shapes, log_steps = library(pairs), _Shapes.of(pairs, limits), pairs.log_steps
    eps = float(jnp.finfo(log_steps.dtype).eps)
    noise = xp.maximum(centre.noise, 2 * eps * centre.magnitude)

    finest = xp.maximum(_finite(xp.abs(shapes.lesser[:, 0])) - centre.noise, 0)
    at_zeros = centre.stride * xp.where(centre.is_zero, finest, 0).sum()
    elsewhere = centre.stride * xp.where(centre.is_zero, 0, finest).sum()
    tolerance = xp.maximum(elsewhere + 2 * centre.noise, max(1e-13, 8 * eps) * centre.magnitude)
    floor = xp.where(centre.is_answer, ABOVE_TOLERANCE * tolerance, _usual_rise(shapes, centre))
    gain = _finite(-xp.minimum(pairs.one, pairs.other)).max()
    target = xp.maximum(xp.maximum(_GAIN_SHARE * gain, floor), _ABOVE_NOISE * noise)

    # Beyond the width of a well, all steps change the loss alike. Such steps are too wide whatever
    # the target is, and the target must be less than the well's depth.
    widest = xp.where(shapes.is_used & xp.isfinite(shapes.lesser), log_steps, -np.inf)
    widest = widest.max(axis=1)
    depth = _at(shapes.lesser, log_steps, widest)[:, None]
    is_outside = shapes.is_used & (xp.abs(shapes.lesser - depth) < xp.abs(depth) / 20)
    rounding = xp.where(centre.is_answer, math.sqrt(eps) * centre.magnitude, 0)
    is_outside &= xp.abs(depth) > xp.maximum(_ABOVE_NOISE * noise, rounding)
    # A lucky answer amid repeatable noise looks like the bottom of a tiny well, and is not one.
    roughness = xp.where(centre.is_answer, _roughness(pairs, shapes, centre, eps), 0)
    is_outside &= roughness == 0
    narrower = widest[:, None] - xp.where(centre.is_answer, 3, 1 / 2)
    is_well = (is_outside & (log_steps <= narrower)).any(axis=1)[:, None]
    target = xp.where(is_well, xp.minimum(target, _GAIN_SHARE * xp.abs(depth)), target)

    # A rise is not too large while the pair's own parabola promises a gain of four times as much.
    # A straight climb promises nothing if its way down is level, or lies beyond a bound.
    is_climb = (shapes.lesser >= 0) & (shapes.rise < _STRAIGHT * shapes.slope)
    promise = 2 * xp.log2(4 * shapes.rise / shapes.slope)
    promise = xp.where((shapes.slope > 0) & ~is_climb, promise, np.inf)
    excess = xp.minimum(xp.log2(shapes.rise / target), promise)
    # One pair cannot show a well. If its two probes rise alike, a wider pair must follow.
    is_lone = ~shapes.is_used[:, 1:2] & ~centre.is_answer & (excess <= _NEAR_TARGET)
    is_lone &= xp.abs(pairs.one - pairs.other) < depth / 20
    excess = xp.where(is_outside & is_well, np.inf, excess)
    excess = xp.where((shapes.rise > noise) & ~is_lone, excess, -np.inf)
    found, following = _bracketed(log_steps, excess, shapes, noise, limits, centre.is_answer)
    if centre.usual is not None:
        faint = _amid_noise(log_steps, shapes.size, noise, limits, centre.usual)
        # Only the first pass decides which rule holds, since far out the noise may be much larger.
        first_gain = _finite(-xp.minimum(pairs.one, pairs.other))[:, 0].max()
        is_faint = xp.maximum(_GAIN_SHARE * first_gain, floor) < _ABOVE_NOISE * noise
        found, following = arrays.where(is_faint, faint, (found, following))

    # The floats are too coarse if every axis must go past its extent to show the target change,
    # or if the least step already climbs a good part of a well.
    matters = (shapes.size > noise).any(axis=1)
    is_gradual = ((shapes.size > 0) & (shapes.size < target)).any(axis=1)
    is_blurred = (~matters | (is_gradual & (found > limits.extent + 1))).all() & matters.any()
    is_blurred &= (roughness == 0) | (shapes.size.max() < _ABOVE_NOISE * roughness)
    is_skipped = (is_well[:, 0] & ~centre.is_zero & (finest > xp.abs(depth[:, 0]) / 16)).any()
    # Without the walls, 1 linear programme in 300 is a false success in float32, on an edge of its
    # polytope. A search in float64 has the digits to follow the edge, and is spared the cost.
    has_few_digits = pairs.one.dtype.itemsize < 8
    is_at_wall = has_few_digits & (xp.maximum(pairs.one, pairs.other) == np.inf).any(axis=1)
    is_kinked = (_has_kink(log_steps, shapes, found, noise, limits) | is_at_wall).sum() > 1
    is_coarse = is_blurred | is_skipped
    return Findings(found, tolerance, at_zeros, is_coarse, is_kinked, roughness), following


def _bracketed(
    log_steps: Array,
    excess: Array,
    shapes: _Shapes,
    noise: Array,
    limits: StepLimits,
    is_answer: Array,
) -> tuple[Array, Array]:
    """Each axis's estimate and its next log step. `excess` is log₂ of rise over target."""
    xp = library(log_steps)
    low, high = _ends(log_steps, excess > 0)
    has_high, has_low = high < np.inf, low > -np.inf
    over = xp.where(has_high, _at(excess, log_steps, high), np.inf)
    under = _at(excess, log_steps, low)
    # Extrapolate as on a parabola, from whichever end is nearer to the target.
    guess, miss = (
        xp.where(over < -under, high - over / 2, low - under / 2),
        xp.minimum(over, -under),
    )
    is_near, gap = miss <= _NEAR_TARGET, high - low

    is_inside = (miss < np.inf) & (guess > low + gap / 16) & (guess < high - gap / 16)
    between = xp.where(is_inside, guess, low + gap / 2)
    wider = xp.minimum(xp.where(low < 0, 0, 4 * low + 4), xp.where(miss < np.inf, guess, np.inf))
    finer = xp.maximum(4 * xp.minimum(high, 0) - 4, xp.where(miss < np.inf, guess, -np.inf))
    following = xp.where(has_high, xp.where(has_low, between, finer), wider)

    size = _at(shapes.size, log_steps, low)
    grows = size > 4 * xp.maximum(noise, xp.where(log_steps < low[:, None], shapes.size, 0).max(1))
    is_silent = ~has_high & ~grows & (low >= _HORIZON)
    # A start of 1e-300 may stand for 0, so a silent axis also tries a step of 1.
    following = xp.where(is_silent, limits.unit, following)
    # The loss is flat up to a wall, beyond which it has no valid value. Such an axis keeps its
    # prior, since a search as wide as the wall would draw nearly twice as many points beyond it.
    is_walled = has_low & (size <= noise) & (_at(shapes.lesser, log_steps, high) == np.inf)
    is_settled = (
        is_near
        | (gap <= _NARROW_BRACKET)
        | (~has_high & (low >= limits.most))
        | (~has_low & (high <= limits.least))
        | (is_silent & (low >= limits.unit))
        | (is_walled & (low >= 0) & (gap <= _NEAR_WALL))
    )
    is_probed = shapes.is_used[:, 0]

    found = xp.where(has_high & has_low, xp.where(is_walled, xp.minimum(low, 0), between), 0)
    found = xp.where(~has_high & grows, low, found)
    found = xp.where(~has_low & is_answer, high, found)
    found = xp.where(is_near, xp.clip(guess, low, high), found)
    found = xp.where(is_probed, xp.clip(found, limits.least, limits.most), 0)
    following = xp.clip(following, limits.least, limits.most)
    return found, xp.where(is_settled | ~is_probed, np.nan, following)


def _amid_noise(
    log_steps: Array, sizes: Array, noise: Array, limits: StepLimits, usual: Array
) -> tuple[Array, Array]:
    """As `_bracketed`, where random noise would hide the target change.

    Widening until the change stands out would throw the search out of a well. It need not, since
    the search moves along all axes at once, and averages over many points. So the probes only
    bracket the first clear change, to within a factor of 16. That fixes a scale roughly, and within
    that range the axes are kept as alike as they can be.
    """
    xp = library(log_steps)
    # Far out, a bounded loss differs from the centre too, and that says nothing of its scale.
    is_clear = sizes > noise * xp.where(log_steps > _NOISY_BRACKET, _CLEAR_FAR, _CLEAR)
    low, high = _ends(log_steps, is_clear)
    size = _at(sizes, log_steps, high)
    has_high, has_low = high < np.inf, low > -np.inf
    # On a parabola, this step changes the loss by `_JOINT_CHANGE` times the noise, over √d.
    guess = high - xp.log2(size / noise * math.sqrt(len(high)) / _JOINT_CHANGE) / 2

    wider = xp.where(
        low < _NOISY_HORIZON,
        xp.where(low < _NOISY_BRACKET, _NOISY_BRACKET, _NOISY_HORIZON),
        limits.unit,
    )
    # The next step goes where the parabola says, unless that is near an end of the bracket.
    is_inside = (guess + 2 > low + 2) & (guess + 2 < high - (high - low) / 4)
    following = xp.where(has_low & ~is_inside, (low + high) / 2, guess + 2)
    following = xp.where(has_high, following, wider)
    following = xp.clip(following, limits.least, limits.most)
    is_open = xp.where(has_low, high - low > _NOISY_BRACKET, high - following > _NOISY_BRACKET)
    is_open = xp.where(has_high, is_open, following > low) & ~xp.isnan(log_steps[:, 0])

    least = xp.where(has_high, guess - 1, 0)
    most = xp.where(has_high, xp.minimum(guess + 2, high), _NOISY_BRACKET)
    found = xp.clip(xp.clip(usual, least, most), limits.least, limits.most)
    return xp.where(xp.isnan(log_steps[:, 0]), 0, found), xp.where(is_open, following, np.nan)


def _has_kink(
    log_steps: Array, shapes: _Shapes, found: Array, noise: Array, limits: StepLimits
) -> Array:
    """For each axis, whether the loss near its scale rises more like |step| than like step²."""
    xp = library(log_steps)
    log_rises = xp.log2(shapes.rise)
    is_clear = (log_steps <= limits.two_sided[:, None]) & (shapes.rise > 4 * noise)
    is_clear &= log_rises < np.inf

    def nearest(among: Array) -> Array:
        distances = xp.where(among, xp.abs(log_steps - found[:, None]), np.nan)
        return _at(log_steps, distances, xp.where(among, distances, np.inf).min(axis=1))

    one = nearest(is_clear)
    other = nearest(is_clear & (xp.abs(log_steps - one[:, None]) >= _NARROW_BRACKET))
    rise = _at(log_rises, log_steps, one) - _at(log_rises, log_steps, other)
    return xp.abs(rise / (one - other) - 1) < 1 / 2


def _roughness(pairs: Pairs, shapes: _Shapes, centre: ProbeCentre, eps: float) -> Array:
    """The typical change at an answer's finest steps if that is repeatable noise, and otherwise 0.

    Noise changes the value on both sides, by unequal amounts, as no jump or plateau does. And the
    change grows more slowly than the root of the step, as none on a slope or a kink does.
    """
    xp, (log_steps, one, other), first = library(pairs), pairs, shapes.size[:, :1]
    both = xp.minimum(xp.abs(one), xp.abs(other))[:, 0] > max(1e-13, 8 * eps) * centre.magnitude
    is_erratic = both & (shapes.slope[:, 0] > first[:, 0] / 1_000)
    gaps = log_steps - log_steps[:, :1]
    is_erratic &= ((gaps >= 3) & (xp.log2(shapes.size / first) < gaps / 2) & (shapes.size > 0)).any(
        axis=1
    )
    count = is_erratic.sum().astype(first.dtype)
    is_rough = 2 * count > (shapes.is_used[:, 0] & ~centre.is_zero).sum()
    return xp.where(is_rough, xp.where(is_erratic, first[:, 0], 0).sum() / count, 0)


def _usual_rise(shapes: _Shapes, centre: ProbeCentre) -> Array:
    """The least target at a start, for when little can be gained along the axes.

    It is the geometric mean of the rises at the prior steps, but no more than a share of the loss.
    """
    xp, rises = library(shapes), _finite(shapes.rise[:, 0])
    top, count = rises.max(), xp.maximum((rises > 0).sum(), 1).astype(rises.dtype)
    usual = top * xp.exp2(_finite(xp.log2(rises / top)).sum() / count)
    return xp.where(centre.magnitude > 0, xp.minimum(usual, _GAIN_SHARE * centre.magnitude), usual)


def _ends(log_steps: Array, is_too_wide: Array) -> tuple[Array, Array]:
    """The bracket's high end is the least step that is too wide, and its low end is the greatest
    step under that one. An end that is missing is infinite."""
    xp = library(log_steps)
    high = xp.where(is_too_wide & ~xp.isnan(log_steps), log_steps, np.inf).min(axis=1)
    return xp.where(log_steps < high[:, None], log_steps, -np.inf).max(axis=1), high


def _at(table: Array, keys: Array, wanted: Array) -> Array:
    """From each row, the entry whose key is the wanted one, or −inf if there is none.

    It compiles to less than `argmin` and an index would.
    """
    return library(table, keys).where(keys == wanted[:, None], table, -np.inf).max(axis=1)


def _finite(array: Array) -> Array:
    """The array with 0 in place of NaN and the infinities."""
    xp = library(array)
    return xp.where(xp.isfinite(array), array, 0)
