"""Read each coordinate's scale off a survey's probes, and choose the next step to try.

A coordinate's scale is the step at which the loss bends up by a telling amount, the *level*. All
axes share one level, so their scales make the loss about as steep along each. Steps are counted in
octaves from a prior, and values enter by their ratios alone, so no unit matters.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import library

# The level is this share of the best gain in sight: on a parabola, half the way to its minimum.
_SHARE = 1 / 4
# A change tells nothing unless it is this many times the noise.
_ABOVE_NOISE = 16
# A check widens until the loss changes by this many times its tolerance.
_ABOVE_TOLERANCE = 1_000
# An axis is settled by a probe within this many octaves of the level, or by two this near together.
_NEAR_LEVEL, _NEAR_STEP = 4, 2
# An axis that has shown nothing by this many octaves is left as it was.
_HORIZON = 84


class Probes(NamedTuple):
    """Shaped axes × passes: each pair's step, or NaN for none, and its two changes of the loss.

    They lie on both sides of the centre. Where a bound forbids that, `other` lies halfway to `one`.
    """

    octaves: Any
    one: Any
    other: Any


class Reach(NamedTuple):
    """Steps of each axis, in octaves: the least, the most on both sides, the most on one, and 1."""

    least: Any
    both_ways: Any
    most: Any
    unit: Any


class Ground(NamedTuple):
    """What is known of the centre.

    Attributes:
        size: The size of its value.
        extent: In octaves, the greater of each coordinate's size and its first scale.
        stride: The coordinates for which each axis speaks.
    """

    size: Any
    noise: Any
    is_check: Any
    is_zero: Any
    extent: Any
    stride: int


class Findings(NamedTuple):
    """What a survey has found so far.

    Attributes:
        octaves: Each axis's scale.
        tolerance: For a check, what the finest steps do to the value. Less is no gain.
        zeros_tolerance: The same for the coordinates at 0, which have no last digit.
        is_coarse: For a check, whether the floats are too coarse to place the minimum.
        is_kinked: For a check, whether the answer lies on a kink that follows no axis.
    """

    octaves: Any
    tolerance: Any
    zeros_tolerance: Any
    is_coarse: Any
    is_kinked: Any


class _Shapes(NamedTuple):
    """What each pair says of the loss: its `rise` beyond a straight line, that line's `slope`, the
    change on the `near` side, which is the lesser, and the `size` of the greater finite change."""

    is_used: Any
    rise: Any
    slope: Any
    near: Any
    size: Any

    @classmethod
    def of(cls, probes: Probes, reach: Reach) -> "_Shapes":
        xp, (octaves, one, other) = library(probes), probes
        is_two_sided = octaves <= reach.both_ways[..., None]
        is_valid = xp.isfinite(one) & xp.isfinite(other)
        bend = xp.where(is_two_sided, one / 2 + other / 2, 2 * one - 4 * other)
        slope = xp.where(is_two_sided, one / 2 - other / 2, 4 * other - one)
        near = xp.where(is_two_sided, xp.minimum(one, other), one)
        rise = xp.maximum(xp.where(is_valid, xp.abs(bend), 0), near)
        size = xp.maximum(_finite(xp.abs(one)), _finite(xp.abs(other)))
        return cls(~xp.isnan(octaves), rise, xp.where(is_valid, xp.abs(slope), 0), near, size)


def read(probes: Probes, reach: Reach, ground: Ground) -> tuple[Findings, Any]:
    """The findings, and the octave at which to probe each axis next, or NaN if it is settled."""
    xp, shapes, octaves = library(probes), _Shapes.of(probes, reach), probes.octaves
    eps = float(jnp.finfo(octaves.dtype).eps)
    noise = xp.maximum(ground.noise, 2 * eps * ground.size)[..., None, None]

    finest = xp.maximum(_finite(xp.abs(shapes.near[..., 0])) - ground.noise[..., None], 0)
    at_zeros, elsewhere = (
        ground.stride * xp.where(among, finest, 0).sum(axis=-1)
        for among in (ground.is_zero, ~ground.is_zero)
    )
    tolerance = xp.maximum(elsewhere + 2 * ground.noise, max(1e-13, 8 * eps) * ground.size)
    floor = xp.where(ground.is_check, _ABOVE_TOLERANCE * tolerance, _usual_rise(shapes, ground))
    gain = _finite(-xp.minimum(probes.one, probes.other)).max(axis=(-2, -1))
    level = xp.maximum(xp.maximum(_SHARE * gain, floor)[..., None, None], _ABOVE_NOISE * noise)

    # Past a peak's width, all steps change the loss alike. They are too wide whatever the level.
    widest = xp.where(shapes.is_used & xp.isfinite(shapes.near), octaves, -np.inf)
    far = _at(shapes.near, xp.argmax(widest, axis=-1))[..., None]
    is_far = (xp.abs(shapes.near - far) < xp.abs(far) / 20) & (xp.abs(far) > _ABOVE_NOISE * noise)
    is_far &= shapes.is_used & (xp.abs(far) > math.sqrt(eps) * ground.size[..., None, None])
    levels_off = xp.any(is_far & (octaves <= widest.max(-1, keepdims=True) - 3), -1, keepdims=True)
    level = xp.where(levels_off, xp.minimum(level, _SHARE * xp.abs(far)), level)

    # In octaves over the level, or over that of the gain which the pair's own parabola promises.
    own = xp.where(shapes.slope > 0, 2 * xp.log2(4 * shapes.rise / shapes.slope), np.inf)
    excess = xp.minimum(xp.log2(shapes.rise / level), own)
    excess = xp.where(shapes.rise > noise, xp.where(is_far & levels_off, np.inf, excess), -np.inf)
    found, following = _bracketed(octaves, excess, shapes, noise[..., 0], reach, ground)

    is_live = xp.any(shapes.size > noise, axis=-1)
    is_graded = xp.any((shapes.size > 0) & (shapes.size < level), axis=-1)
    is_blurred = xp.all(~is_live | (is_graded & (found > ground.extent + 1)), -1) & is_live.any(-1)
    is_skipped = (levels_off[..., 0] & ~ground.is_zero & (finest > xp.abs(far[..., 0]) / 16)).any(
        -1
    )
    is_kinked = _kinked(octaves, shapes, found, noise, reach).sum(axis=-1) > 1
    return Findings(found, tolerance, at_zeros, is_blurred | is_skipped, is_kinked), following


def _kinked(octaves: Any, shapes: _Shapes, found: Any, noise: Any, reach: Reach) -> Any:
    """For each axis, whether the loss rises more like |step| than like step², near its scale."""
    xp, rises = library(octaves), library(octaves).log2(shapes.rise)
    tells = (octaves <= reach.both_ways[..., None]) & (shapes.rise > 4 * noise) & (rises < np.inf)

    def nearest(among: Any, octave: Any) -> Any:
        return xp.argmin(xp.where(among, xp.abs(octaves - octave[..., None]), np.inf), axis=-1)

    one = nearest(tells, found)
    is_apart = tells & (xp.abs(octaves - _at(octaves, one)[..., None]) >= _NEAR_STEP)
    other = nearest(is_apart, found)
    power = (_at(rises, one) - _at(rises, other)) / (_at(octaves, one) - _at(octaves, other))
    return is_apart.any(axis=-1) & (xp.abs(power - 1) < 1 / 2)


def _usual_rise(shapes: _Shapes, ground: Ground) -> Any:
    """A start's least level, for when little is to be gained along the axes: the geometric mean of
    the rises at the priors, or less if that is much for a loss of this size."""
    xp, rises = library(shapes), _finite(shapes.rise[..., 0])
    top, count = rises.max(axis=-1), xp.maximum((rises > 0).sum(axis=-1), 1).astype(rises.dtype)
    logs = _finite(xp.log2(rises / top[..., None]))
    usual = top * xp.exp2(logs.sum(axis=-1) / count)
    return xp.where(ground.size > 0, xp.minimum(usual, _SHARE * ground.size), usual)


def _bracketed(
    octaves: Any, excess: Any, shapes: _Shapes, noise: Any, reach: Reach, ground: Ground
) -> tuple[Any, Any]:
    """Close in on the level, between the least step that is too wide and the one under it."""
    xp = library(octaves)
    wide = xp.where(shapes.is_used & (excess > 0), octaves, np.inf)
    high, above = wide.min(axis=-1), xp.argmin(wide, axis=-1)
    narrow = xp.where(octaves < high[..., None], octaves, -np.inf)
    low, below = narrow.max(axis=-1), xp.argmax(narrow, axis=-1)
    has_high, has_low = high < np.inf, low > -np.inf
    over = xp.where(has_high, _at(excess, above), np.inf)
    under = xp.where(has_low, _at(excess, below), -np.inf)
    # As on a parabola, from whichever end is nearer to the level.
    guess, miss = (
        xp.where(over < -under, high - over / 2, low - under / 2),
        xp.minimum(over, -under),
    )
    is_near, gap = miss <= _NEAR_LEVEL, high - low

    is_inside = (miss < np.inf) & (guess > low + gap / 16) & (guess < high - gap / 16)
    between = xp.where(is_inside, guess, low + gap / 2)
    wider = xp.minimum(xp.where(low < 0, 0, 4 * low + 4), xp.where(miss < np.inf, guess, np.inf))
    finer = xp.maximum(4 * xp.minimum(high, 0) - 4, xp.where(miss < np.inf, guess, -np.inf))
    following = xp.where(has_high, xp.where(has_low, between, finer), wider)

    size = _at(shapes.size, below)
    grows = size > 4 * xp.maximum(noise, xp.where(octaves < low[..., None], shapes.size, 0).max(-1))
    is_lost = ~has_high & ~grows & (low >= _HORIZON)
    # A start of 1e-300 may stand for 0.
    following = xp.where(is_lost, reach.unit, following)
    is_walled = has_high & has_low & (size <= noise) & (_at(shapes.near, above) == np.inf)
    is_settled = (
        is_near
        | (gap <= _NEAR_STEP)
        | (~has_high & (low >= reach.most))
        | (~has_low & (high <= reach.least))
        | (is_lost & (low >= reach.unit))
        | (is_walled & (low >= 0))
    )
    # One pair alone may lie out on a plateau, unless it has found a way down.
    is_alone = (
        (shapes.is_used.sum(axis=-1) == 1)
        & ~(shapes.near[..., 0] < 0)
        & ~ground.is_check[..., None]
    )
    following = xp.where(is_near & is_alone, -4, following)
    is_settled = (is_settled & ~(is_near & is_alone)) | ~shapes.is_used[..., 0]

    found = xp.where(has_high & has_low, xp.where(is_walled, xp.minimum(low, 0), between), 0)
    found = xp.where(~has_high & grows, low, found)
    found = xp.where(~has_low & ground.is_check[..., None], high, found)
    found = xp.where(is_near, xp.clip(guess, low, high), found)
    found = xp.where(shapes.is_used[..., 0], xp.clip(found, reach.least, reach.most), 0)
    return found, xp.where(is_settled, np.nan, xp.clip(following, reach.least, reach.most))


def _at(table: Any, columns: Any) -> Any:
    return library(table, columns).take_along_axis(table, columns[..., None], axis=-1)[..., 0]


def _finite(array: Any) -> Any:
    """With 0 for NaN and the infinities."""
    xp = library(array)
    return xp.where(xp.isfinite(array), array, 0)
