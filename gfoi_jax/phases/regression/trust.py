"""How far the model is trusted: the ratio test of its last step, and the region's next width.

In a region of width w, the noise in the fitted minimum's place falls like 1/w, and the bias from
the terms that a quadratic misses grows like w². The best width balances the two. Both are estimated
at every stage, so the region stays wide on a quadratic, and narrows on other losses as the draws
add up. It works in NumPy and in JAX.
"""

from typing import NamedTuple

import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import Array, dot, library
from gfoi_jax.models import ratio_test
from gfoi_jax.phases.regression.evidence import CLEARLY, draw_noise
from gfoi_jax.phases.regression.region import Region
from gfoi_jax.phases.regression.stage import Stage
from gfoi_jax.trials.table import Table

# The most that a stage narrows and widens the region, and widens one that shows nothing but noise.
NARROWING, _WIDENING, _FAINT_WIDENING = 0.6, 1.5, 3.0
# The gradient's bias may be this many times its noise. The bias is overestimated while it is too
# small to see. At 9 the noisy benchmark's longer runs lose a third of a digit.
_BIAS_TO_NOISE = 3.5
# It may also be this share of the slope.
_BIAS_TO_SLOPE = 0.5
# The loss should change across the region by at least this many times the noise of a draw.
_LEAST_CHANGE = 2
# The log of an axis's length moves by this share of the log of its curvature, up to a limit. A
# share of 1/2 would go all the way to the inverse Hessian.
_SHAPE_RATE, _MAX_STRETCH = 0.4, 0.5
# The region is too wide if this share of its calls fail, beyond those that fail at random.
_WALLED = 0.2


class Promise(NamedTuple):
    """The last stage's step, which this stage's draws at the centre put to the test.

    Attributes:
        origin: The raveled point from which the step went.
        outputs: The means of the `count` draws there. With no draws there is no test.
        gain: The fall that the model promised for the outputs' sum, weighted by `multipliers`.
    """

    origin: Array
    outputs: Array
    count: Array  # type: ignore[assignment]
    multipliers: Array
    gain: Array

    def tested(
        self, stage: Stage, table: Table, region: Region, size: int
    ) -> tuple["Promise", Array, Array]:
        """The ratio test of a trust region, with an allowance for noise.

        It gives the next promise, whether the last step has made things worse and must be taken
        back, and whether the region is too wide. The table's first `size` rows are this stage's.
        """
        xp, counts = library(table), stage.design.counts
        is_new, is_central = np.arange(len(counts)) < size, Region.is_central(len(counts), size)
        at_centre = counts * (is_new & is_central)
        count, means = at_centre.sum(), xp.where(at_centre[:, None] > 0, table.means, 0)
        outputs = dot(at_centre / xp.maximum(count, 1), means)
        # If either centre has no draws, this is infinite or NaN, and the step passes both tests.
        luck = CLEARLY * draw_noise(stage) * xp.sqrt(2 / count + 2 / self.count)
        most_gained = dot(self.outputs - outputs, self.multipliers) + luck

        def asked(rows: Array) -> Array:
            return ((table.counts + table.failures) * rows).sum()

        def failing(rows: Array) -> Array:
            return (asked(rows) - (counts * rows).sum()) / xp.maximum(asked(rows), 1)

        # Calls may also fail at random, as often as they did at the earlier centres that are valid.
        is_earlier = is_central & ~is_new & xp.repeat(counts[::2] + counts[1::2] > 0, 2)
        by_chance, rate = failing(is_earlier), failing(is_new)
        # The centre is not valid if all its calls failed, and chance does not explain that.
        is_invalid = (count == 0) & (by_chance ** asked(is_new & is_central) < 0.01)
        scatter = xp.sqrt(rate * (1 - rate) * (1 / asked(is_earlier) + 1 / asked(is_new)))
        is_walled = rate - by_chance > xp.maximum(_WALLED, 2 * scatter)
        is_worse = is_invalid | (most_gained < 0) | ~xp.isfinite(stage.centre).all()
        is_poor = is_walled | (most_gained < ratio_test.POOR * self.gain)

        multipliers = stage.step.multipliers
        gain = -dot(multipliers, dot(stage.surface.gradient, stage.step.move)) / 2
        new = Promise(region.params.centre, outputs, count, multipliers, gain)
        kept = control.choose(is_worse | (count == 0), self._replace(count=0 * count), new)
        return kept, is_worse, is_poor


def growth(stage: Stage) -> Array:
    """The factor that brings the region's width to where its bias balances its noise."""
    xp, errors, s = library(stage.step), stage.errors, stage.deviations
    tolerated = xp.hypot(_BIAS_TO_NOISE * errors.noise, _BIAS_TO_SLOPE * stage.slope)
    # In whitened coordinates a cubic grows like the cube of the width.
    factor = xp.clip(xp.cbrt(tolerated / errors.bias), NARROWING, _WIDENING)
    # A region in which all changes are under the noise must widen, whatever the bias seems to be.
    sizes = stage.step.curvature.values.mean() / 2, stage.slope, s.cubic, s.quartic, s.rough
    wanted = xp.sqrt(_LEAST_CHANGE / xp.linalg.norm(xp.stack(sizes) / s.noise))
    factor = xp.where(wanted > 1, xp.clip(wanted, factor, _FAINT_WIDENING), factor)
    return xp.where(xp.isnan(factor), _WIDENING, factor)


def reshaping(stage: Stage) -> Array:
    """The stretch along each eigenvector that takes the region's shape towards the inverse Hessian,
    and keeps its volume."""
    xp = library(stage.step)
    logs = xp.log(xp.hypot(stage.step.curvature.values, stage.errors.curvature))
    change = xp.clip(_SHAPE_RATE * (logs.mean() - logs), -_MAX_STRETCH, _MAX_STRETCH)
    return xp.exp(xp.nan_to_num(change))
