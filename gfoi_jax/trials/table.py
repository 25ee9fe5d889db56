"""`Table`: the newest points of a noisy objective, each with the mean of its draws.

The table has a fixed size, so that it can be traced. It can hold any number of draws all the same,
because a long run draws each point many times. It works in NumPy and in JAX.
"""

from typing import NamedTuple, Self

import numpy as np

from gfoi_jax.core.arrays import Array, dot, library


class Table(NamedTuple):
    """The newest points come first. Rows 2k and 2k + 1 are a pair.

    Attributes:
        points: A raveled point in each row.
        means: For each point, the mean of each output over its valid draws.
        scatters: The sum of the squared differences between those draws and their mean.
        counts: The number of those draws.
        failures: The number of its draws that were not valid.
    """

    points: Array
    means: Array
    scatters: Array
    counts: Array
    failures: Array

    @classmethod
    def empty(cls, capacity: int, point: Array, value: Array, num_outputs: int) -> Self:
        """Rows that hold `point`, and no draws. `value` gives the outputs' dtype."""
        xp = library(point, value)
        outputs, counts = (xp.zeros(s, value.dtype) for s in ((capacity, num_outputs), capacity))
        return cls(xp.tile(point, (capacity, 1)), outputs, outputs, counts, counts)

    def with_points(self, points: Array) -> "Table":
        """Put these points in front, with no draws yet, and drop as many of the oldest."""
        xp, size = library(self, points), len(points)
        heads = [points.astype(self.points.dtype), *(xp.zeros_like(a[:size]) for a in self[1:])]
        columns = zip(heads, self, strict=True)
        return Table(*(xp.concatenate([head, old[:-size]]) for head, old in columns))

    def with_draws(self, rows: Array, outputs: Array) -> "Table":
        """Add a row of `outputs` to each of these rows, by Welford's update. Row −1 drops it."""
        xp, dtype = library(self, rows, outputs), self.means.dtype
        is_valid, outputs = xp.isfinite(outputs).all(axis=1), outputs.astype(dtype)
        places = (np.arange(len(self.counts), dtype=np.int32)[:, None] == rows).astype(dtype)

        def gaps(means: Array) -> Array:
            return xp.where((is_valid & (rows >= 0))[:, None], outputs - means[rows], 0)

        counts = self.counts + dot(places, is_valid.astype(dtype))
        # A row's first draws are measured from one of themselves, since from 0 they would cancel.
        first = xp.where(is_valid[:, None], outputs, 0)[xp.argmax(places * is_valid, axis=1)]
        old = xp.where((self.counts == 0)[:, None], first, self.means)
        means = old + dot(places, gaps(old)) / xp.maximum(counts, 1)[:, None]
        # One huge draw must not spread to other rows, as inf times 0 would.
        squares = xp.nan_to_num(gaps(old) * gaps(means))
        failures = self.failures + dot(places, (~is_valid).astype(dtype))
        return Table(self.points, means, self.scatters + dot(places, squares), counts, failures)

    def pure_error(self) -> Array:
        """Each output's standard deviation at the pairs that hold one point twice, or NaN if there
        is none. Unlike a residual, it owes nothing to a model."""
        xp, (one, other) = library(self), (self.counts[::2], self.counts[1::2])
        is_twin = (self.points[::2] == self.points[1::2]).all(axis=1) & (one > 0) & (other > 0)
        gaps = (self.means[::2] - self.means[1::2]) * xp.sqrt(one * other / (one + other))[:, None]
        within = xp.sqrt(xp.maximum(self.scatters[::2] + self.scatters[1::2], 0))
        roots = xp.where(is_twin[:, None], xp.hypot(gaps, within), 0)
        unit = xp.where(roots.max(axis=0) > 0, roots.max(axis=0), 1)
        freedom = (is_twin * (one + other - 1)).sum()
        return unit * xp.sqrt(((roots / unit) ** 2).sum(axis=0) / freedom)
