"""Whether a stage's fit shows the centre to be a minimum of the mean.

Two things must hold. No slope is left that stands out from its error. And the *remaining gain*,
which is what a step could still gain if the slopes were a standard error steeper and the curvatures
two errors flatter, is small: beside what the search has gained, or beside the noise. Along a
direction with no clear curvature, that step may go as far as the coordinates' extent. So a valley
whose floor has not been explored is no minimum, and nor is a loss that is nothing but noise.
"""

import math

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import Array, Flag, absolute, library, times
from gfoi_jax.phases.regression.region import Region
from gfoi_jax.phases.regression.stage import Stage
from gfoi_jax.phases.state import Scales
from gfoi_jax.phases.status import Status, first_case

# A mean is clearly above a number if it is so by this many standard errors.
CLEARLY = 3
# No slope is left if the slopes are at most this many times their errors, as a root mean square.
_LEVEL = 2
# The bias is an upper estimate, so those errors count only this share of it.
_BIAS_SHARE = 0.3
# The remaining gain is small if it is under one draw's noise and this share of the clear gain so
# far. It is also small at the second share of that gain, whatever the noise.
_OF_GAIN, _NEGLIGIBLE = 0.2, 1e-3
# At a clear minimum it is small at this share of one draw's noise, even if nothing was gained.
_OF_NOISE = 0.1
# A run with no budget ends once the remaining gain is this share of one draw's noise.
_ENOUGH = 0.01


def judged(stage: Stage, region: Region, scales: Scales, is_collapsed: Flag) -> tuple[Array, Array]:
    """The status that `NoiseState` describes, and whether the centre is precise enough to end on.

    `is_collapsed` says that the region has narrowed to the floats' precision.
    """
    xp, errors, curvatures = library(stage.step), stage.errors, stage.step.curvature.values
    error = xp.hypot(errors.noise, _BIAS_SHARE * errors.bias)
    remaining = _remaining_gain(stage, region, scales, error)
    noise = draw_noise(stage)
    gain = (
        scales.baseline.value - stage.surface.constant[0] - CLEARLY * scales.baseline.stderr(noise)
    )
    # The test is made at every stage, and so must be stricter than a single one would be.
    is_curved = curvatures.mean() > 2 * CLEARLY * errors.mean_curvature
    is_small = remaining < xp.clip(noise, _NEGLIGIBLE * gain, _OF_GAIN * gain)
    is_small |= is_curved & (remaining < _OF_NOISE * noise)
    # A start with no valid or feasible value makes any gain infinite, and so proves nothing.
    is_small &= is_curved | xp.isfinite(gain)
    # Where the noise cancels, the errors are rounding's, and a step this short is rounding too.
    rounding = max(1e-4, 4 * math.sqrt(jnp.finfo(error.dtype).eps))
    is_level = stage.slope <= _LEVEL * error * stage.coverage
    is_level |= (absolute(stage.step.move) < rounding).all()
    is_minimum = is_small & (is_level | is_collapsed)
    cases = [(is_minimum, Status.CONVERGED), (~is_curved & (gain <= 0), Status.FLAT)]
    return first_case(cases, Status.UNCONFIRMED), is_minimum & (remaining < _ENOUGH * noise)


def draw_noise(stage: Stage) -> Array:
    """The standard deviation of one draw at the centre."""
    return library(stage.step).hypot(stage.deviations.noise, stage.deviations.shared_offset)


def _remaining_gain(stage: Stage, region: Region, scales: Scales, error: Array) -> Array:
    xp, curvature = library(stage.step), stage.step.curvature
    shares = times(curvature.vectors, region.root) / region.spans(scales.extent(stage.centre))
    reaches = 1 / (xp.linalg.norm(shares, axis=1) if region.is_full else shares)
    slopes = absolute(stage.step.slopes) + error
    least = xp.maximum(curvature.values - 2 * stage.errors.curvature, 0)
    # On a parabola a step gains slope²/(2·curvature), and on a line at most slope·reach.
    gain = (slopes * xp.fmin(slopes / (2 * least), reaches)).sum()
    gain += (absolute(stage.step.multipliers[1:]) * stage.margins).sum()
    if region.params.space.layout.is_integer.any():
        gain += _gain_at_neighbours(stage, region, error)
    return gain


def _gain_at_neighbours(stage: Stage, region: Region, error: Array) -> Array:
    """What the integers' neighbours may gain, where the fit cannot tell them from the centre."""
    xp, layout, surface = library(stage.step), region.params.space.layout, stage.surface
    (places,), centre = np.nonzero(layout.is_integer), region.params.centre
    steps = (places[:, None] == np.arange(region.size)) * layout.granularity(centre)
    moves = region.whitened(region.inside(centre + xp.concatenate([steps, -steps])))
    rises = surface._replace(constant=0)(moves)[:, 0]
    errors = error * xp.linalg.norm(moves, axis=1)
    return xp.where(absolute(rises) < 2 * errors, errors, 0).sum()
