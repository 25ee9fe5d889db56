"""The points from which a fit's slopes come.

A *pass* evaluates a centre, one step from it along each axis, and a probe very near it. That gives
one-sided slopes. A *mirror* pass then takes each step the other way, which makes them central.
It works in NumPy and in JAX.
"""

from typing import NamedTuple

import numpy as np

from gfoi_jax.core.arrays import Array, absolute, library

# The probe lies at this share of the steps, where a bend can no longer be taken for noise.
PROBE = 2.0**-10


class Coordinates(NamedTuple):
    """What the search knows of the coordinates. Each field is a vector of `Axes`.

    Attributes:
        lower: With `upper`, the bounds.
        first: The first scales. A coordinate whose first scale is 0 cannot move.
        reach: A step is at most this many times the coordinate's extent.
        resolution: The relative gap between a coordinate's floats.
        granularity: The least step on a log scale, or 0.
    """

    lower: Array
    upper: Array
    first: Array
    reach: Array
    resolution: Array
    granularity: Array

    @property
    def is_free(self) -> Array:
        return self.first > 0

    def extent(self, x: Array) -> Array:
        return library(x, self.first).maximum(absolute(x), self.first)

    def spacing(self, x: Array) -> Array:
        return self.resolution * absolute(x) + self.granularity

    def holds(self, x: Array) -> Array:
        return (x >= self.lower) & (x <= self.upper)

    def clipped(self, x: Array) -> Array:
        xp = library(x, self.lower)
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def allowed(self, x: Array, steps: Array) -> Array:
        """The nearest steps that the floats resolve, and of which two fit within the bounds."""
        xp = library(x, steps, self.first)
        longest = xp.minimum(self.reach * self.extent(x), (self.upper - self.lower) / 4)
        return xp.minimum(xp.maximum(steps, 4 * self.spacing(x)), longest) * self.is_free


class Pass(NamedTuple):
    """Row 0 is the centre. Each next row adds one of the `offsets`, and the last is the probe."""

    centre: Array
    offsets: Array
    is_mirror: Array

    def vectors(self, rows: Array) -> Array:
        """Any rows past the probe lie between it and the centre."""
        xp, size = library(self, rows), len(self.centre)
        rows = rows[:, None]
        shares = PROBE * (size + 1) / xp.maximum(rows, 1).astype(self.centre.dtype)
        is_stepped = rows == np.arange(1, size + 1, dtype=np.int32)
        return self.centre + xp.where(rows > size, shares, is_stepped) * self.offsets
