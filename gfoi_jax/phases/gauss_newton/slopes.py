"""Differences of a fit's residuals about a centre, with steps that choose themselves.

No one step suits all units, so the passes also show how good their own steps were. A mirror pass
shows how much the residuals bend. What the slopes fail to predict at the probe is noise, such as
that of an adaptive solver. The next steps balance the error from the bend against the error from
noise and rounding. A *size* is the length of a vector of residuals. It works in NumPy and in JAX.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import Array, Flag, absolute, library
from gfoi_jax.core.matrices import along
from gfoi_jax.phases.gauss_newton.passes import PROBE, Coordinates, Pass

# A step grows until the blur of its slope is under this power of the floats' precision.
_CLEAR = 0.45
# A step is good if its error is within this factor of that, or its length of the best one's.
_NEAR_BEST = 2.5
# From one pass to the next, a step changes by at most this factor.
_MAX_CHANGE = 2.0**12
# After a call has failed, the step shrinks by this factor.
_RETREAT = 1 / 8
# A one-sided slope may be off by this many times its expected bend, up to this share of itself.
_BEND_MARGIN, _MAX_BEND = 32, 1 / 4
# An adaptive solver's noise varies a hundredfold from probe to probe. So its measure changes by at
# most these factors, and is dropped only after this many probes in a row have shown none. With
# two, one fit of an ODE in a thousand narrows its steps into the noise and cannot be confirmed.
_MAX_FALL, _MAX_RISE, _MAX_QUIET = 0.85, 1.5, 5
# Up to this share of the residuals it may rise at once. A solver's rare larger slips are outliers.
_SLIGHT = 1 / 16
# A probe that shows less than this share of the measure does not bear it out. Otherwise an early
# bend could pass for noise all the way to a minimum at infinity.
_FAINT = 1 / 32


class Quality(NamedTuple):
    """What a pass has shown, besides the slopes.

    Attributes:
        rows: The changes of the weighted residuals, and in the last row those residuals.
        sizes: The size of each coordinate's change.
        squares: The sum of the squares of the weighted residuals.
        blur: The size of their rounding and noise.
        rises: After a mirror pass, by how much the value's curvature raises it over each step.
        steps: The lengths of the steps for the next pass.
        is_good: For each coordinate, whether another step would do no better.
    """

    rows: Array
    sizes: Array
    squares: Array
    blur: Array
    rises: Array
    steps: Array
    is_good: Array


class Slopes(NamedTuple):
    """What is known about a centre. Its outputs are the value, the residuals and the equalities.

    Attributes:
        centre: A vector of `Axes`, with its `outputs`.
        steps: For each coordinate, the step over which the slopes make its row of `changes`.
        errors: The relative errors of central slopes at these steps. A failed call leaves NaN.
        curvatures: By how much each coordinate's slopes bend over a unit step, relative to them.
        walls: The sign of each coordinate's last step whose call failed, or 0.
        noise: The size of the residuals' noise, which the last `num_quiet` probes have not shown.
    """

    centre: Array
    outputs: Array
    steps: Array
    changes: Array
    errors: Array
    curvatures: Array
    walls: Array
    noise: Array
    num_quiet: Array

    @classmethod
    def unknown(cls, centre: Array, outputs: Array) -> Self:
        xp, dtype = library(centre, outputs), outputs.dtype
        changes = xp.zeros((len(centre), len(outputs)), dtype)
        zeros, zero = xp.zeros_like(centre), xp.zeros((), dtype)
        return cls(centre, outputs, zeros, changes, zeros + np.inf, zeros, zeros, zero, zero)

    @property
    def is_noise_fresh(self) -> Array:
        """Whether the last two passes, which are the two sides of central slopes, bear it out."""
        return (self.noise == 0) | (self.num_quiet < 2)

    def planned(
        self, centre: Array, steps: Array, is_mirror: Array, coordinates: Coordinates
    ) -> Pass:
        """The next pass. A step that would cross a bound or a wall goes the other way."""
        xp = library(centre, steps, is_mirror)
        wanted = xp.where(is_mirror, -self.steps, steps)
        other = xp.where(is_mirror, 2 * self.steps, -steps)
        is_walled = (wanted * self.walls > 0) & coordinates.holds(centre + other)
        offsets = xp.where(is_walled | ~coordinates.holds(centre + wanted), other, wanted)
        return Pass(centre, coordinates.clipped(centre + offsets) - centre, is_mirror)

    def including(
        self,
        taken: Pass,
        table: Array,
        is_new: Array,
        weights: Array,
        may_move: Array,
        coordinates: Coordinates,
    ) -> tuple["Slopes", Quality]:
        """Take in the outputs of a pass about this centre, for the coordinates that are `is_new`.

        `weights` multiply the residuals. A row of NaN in the `table` is a failed call.
        """
        xp, size, end = library(table, self), len(self.centre), 1 + len(weights)
        new, bends = self._with_differences(taken, table, is_new, end)
        lengths = absolute(new.steps)
        shift = taken.centre + PROBE * taken.offsets - taken.centre
        shares = xp.where(coordinates.is_free, shift / new.steps, 0)
        seen = table[-1] - self.outputs
        unforeseen = seen - along(jnp.add, shares[:, None] * new.changes, 0)
        # One reduction gives every size, which compiles and runs faster than one for each.
        rows = xp.vstack([new.changes, self.outputs, bends, seen, unforeseen])[:, 1:end] * weights
        norms = xp.sqrt((rows * rows).sum(axis=1))
        sizes, misfit = norms[:size], norms[size]
        has_bend = is_new & taken.is_mirror
        bend_sizes = xp.where(has_bend, norms[size + 1 : -2], np.nan)

        # The residuals are rounded like the terms that make them up.
        terms = xp.fmax(sizes * coordinates.spacing(self.centre) / lengths, 0)
        rounding = float(jnp.finfo(table.dtype).eps) * misfit + terms.sum()
        # A slope is taken to bend over its coordinate's extent, unless a mirror pass shows more.
        least_bend = xp.fmin(lengths / coordinates.extent(self.centre), sizes / misfit)
        doubts = _BEND_MARGIN * xp.maximum(least_bend, self.curvatures * lengths)
        explained = (absolute(shares) * sizes * xp.minimum(doubts, _MAX_BEND)).sum()
        is_noise = norms[-1] > 2 * rounding + explained
        # Outputs that are rounded do not change at all so near. Their bends are then noise.
        # A plateau looks the same, so that is good for error bars, but cannot confirm a minimum.
        stair = xp.where(bend_sizes < misfit, bend_sizes, 0).max()
        surprise = xp.maximum(norms[-1], xp.where((norms[-2] == 0) & ~may_move, 2 * stair, 0))
        # Noise is a part of the residuals, so anything much larger comes from too long a step.
        is_noise &= surprise <= 2 * misfit
        new = new._with_noise(surprise, is_noise, misfit, is_new.any())

        # A pair may meet a few times the noise that the probe has, and that is no curvature.
        curvatures = xp.fmax((bend_sizes - rounding - 4 * new.noise) / sizes / lengths, 0)
        curvatures = xp.where(xp.isnan(bend_sizes), self.curvatures, curvatures)
        from_bend = xp.maximum(least_bend, curvatures * lengths) ** 2
        from_blur = xp.where(sizes == 0, np.inf, (rounding + new.noise / 2) / sizes)
        # Noise that a coordinate's own pair has not shown is no part of its error.
        errors = from_bend + (rounding + xp.fmin(new.noise, bend_sizes) / 2) / sizes
        errors = xp.where(is_new, xp.where(sizes == 0, np.inf, errors), self.errors)
        new = new._replace(errors=errors, curvatures=curvatures)
        steps, is_good = new._better_steps(from_bend, from_blur, coordinates)
        blur = rounding + new.noise
        return new, Quality(rows[: size + 1], sizes, misfit**2, blur, bends[:, 0], steps, is_good)

    def _with_differences(
        self, taken: Pass, table: Array, is_new: Array, end: int
    ) -> tuple["Slopes", Array]:
        """Also the bends: what the parabola through a mirrored pair adds to its slopes' changes."""
        xp = library(table, self)
        found = table[1:-1] - self.outputs
        ratios = (taken.offsets / self.steps)[:, None]
        bends = (found - ratios * self.changes) * (1 / (ratios * (ratios - 1)))
        central = self.changes - bends
        if len(self.outputs) > end:  # The equalities at the centre are not known.
            secants = (self.changes - found) / (1 - ratios)
            central = xp.where(np.arange(len(self.outputs)) >= end, secants, central)
        changes = xp.where(taken.is_mirror, central, found)
        has_failed = is_new & xp.isnan(table[1:-1, 0])
        new = self._replace(
            steps=xp.where(is_new & ~taken.is_mirror, taken.offsets, self.steps),
            changes=xp.where(is_new[:, None], changes, self.changes),
            walls=xp.where(has_failed, xp.sign(taken.offsets), self.walls),
        )
        return new, bends

    def _with_noise(
        self, surprise: Array, is_noise: Array, misfit: Array, counts: Flag
    ) -> "Slopes":
        """`surprise` is the size of what the probe has shown, if its pass `counts`."""
        xp = library(self, surprise)
        is_noise &= surprise >= _FAINT * self.noise
        num_quiet = xp.where(is_noise, 0, self.num_quiet + 1)
        least = _MAX_FALL * self.noise * (num_quiet < _MAX_QUIET)
        most = xp.maximum(_MAX_RISE * self.noise, _SLIGHT * misfit)
        noise = xp.where(is_noise, xp.minimum(xp.maximum(surprise, least), most), least)
        return self._replace(
            noise=xp.where(counts, noise, self.noise),
            num_quiet=xp.where(counts, num_quiet, self.num_quiet),
        )

    def _better_steps(
        self, from_bend: Array, from_blur: Array, coordinates: Coordinates
    ) -> tuple[Array, Array]:
        """The steps that balance these two errors, and whether the present ones are as good."""
        xp, lengths = library(self, from_blur), absolute(self.steps)
        clear = float(jnp.finfo(lengths.dtype).eps) ** _CLEAR
        balancing = xp.exp(xp.log(from_blur / from_bend / 4) / 3)
        factors = xp.minimum(balancing, xp.maximum(4 * from_blur / clear, 1))
        factors = xp.minimum(xp.maximum(factors, 1 / _MAX_CHANGE), _MAX_CHANGE)
        steps = coordinates.allowed(
            self.centre, xp.where(xp.isnan(factors), _RETREAT, factors) * lengths
        )
        is_near = (steps <= _NEAR_BEST * lengths) & (lengths <= _NEAR_BEST * steps)
        is_good = (self.errors <= _NEAR_BEST * clear) | (is_near & ~xp.isnan(self.errors))
        return steps, is_good
