"""Search each axis from end to end, if the loss is a sum of functions of one coordinate each.

One batch tests that. If it holds, d searches along a line find the global minimum, however many
local ones there are. Each follows Baudiš and Pošík's Brent-STEP (2015): the vertex of a parabola
where one promises a gain, and otherwise the middle of the gap that could most easily hide one.

Only `minimize` has rounds to do this between, so it is in NumPy alone.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from gfoi_jax.core.hashing import scatter
from gfoi_jax.space.layout import Layout
from gfoi_jax.space.variable_transform import VariableTransform

# A scan ends when each axis has had the first number of points, or the second with no gain on any.
_MAX_POINTS, _PATIENCE = 160, 64
# Moving two sets of coordinates must change the loss by the sum of their changes, to this share.
_TOLERANCE = 1e-3
# A gain is worth looking for if it is this share of an axis's median rise.
_GAIN = 1e-2


class Scan(NamedTuple):
    """One search's scan, between two batches.

    Attributes:
        centre: The raveled point through which the axes go, with its `value`.
        places: For each axis, the coordinates that have been tried, or NaN.
        rises: The changes of the loss there.
        cursor: The rows along the axes so far, or −1 before the test.
        ending: The status with which the search had ended.
    """

    centre: np.ndarray
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    places: np.ndarray
    rises: np.ndarray
    cursor: np.ndarray
    ending: np.ndarray
    is_done: np.ndarray

    @classmethod
    def begin(
        cls, centre: np.ndarray, value: np.ndarray, ends: tuple[np.ndarray, ...], ending: np.ndarray
    ) -> Self:
        """Between these lower and upper ends."""
        places = np.full((len(centre), _MAX_POINTS + 1), np.nan, centre.dtype)
        places[:, 0], rises = centre, np.zeros(places.shape, value.dtype)
        # Without both ends there is no move to test, so the test fails.
        lower, upper = (np.where(np.isfinite(ends).all(), end, centre) for end in ends)
        cursor = np.array(-1, np.int32)
        return cls(centre, value, lower, upper, places, rises, cursor, ending, cursor > 0)

    @property
    def is_consistent(self) -> bool:
        """Whether stored scans' counters lie within their tables."""
        return bool(
            np.all((self.cursor >= -1) & (self.cursor <= _MAX_POINTS * self.centre.shape[-1]))
        )

    def points(self, size: int, seed: np.ndarray, layout: Layout | VariableTransform) -> np.ndarray:
        """The next batch, raveled. Each row has the best place of every axis but its own."""
        if self.cursor < 0:
            return self._test(size, seed)
        best = np.take_along_axis(self.places, self.rises.argmin(axis=1)[:, None], axis=1)
        points, axes = np.tile(best.T, (size, 1)), self._axes(size)
        for axis in np.unique(axes):
            (rows,) = np.nonzero(axes == axis)
            wanted = self._wanted(axis)
            if layout.is_integer[axis]:
                wanted = self._untried(axis, wanted, layout)
            points[rows, axis] = np.resize(wanted, len(rows))
        return points

    def told(self, points: np.ndarray, values: np.ndarray) -> "Scan":
        """The scan after that batch. Values that are not valid are +inf."""
        if self.is_done:
            return self
        changes = values - self.value
        if self.cursor < 0:
            one, other = changes[1:-1:2], changes[2::2]
            holds = np.abs(one + other - changes[0]) < _TOLERANCE * (np.abs(one) + np.abs(other))
            return self._replace(cursor=self.cursor + 1, is_done=~holds.all())
        axes, places, rises = self._axes(len(values)), self.places.copy(), self.rises.copy()
        rows = np.arange(len(axes))
        columns = 1 + (self.cursor + rows) // len(self.centre)
        least = rises.min(axis=1)
        places[axes, columns] = points[rows, axes]
        rises[axes, columns] = changes[rows] - (least.sum() - least[axes])
        cursor, is_done = self.cursor + np.int32(len(axes)), np.array(len(axes) < len(values))
        return self._replace(places=places, rises=rises, cursor=cursor, is_done=is_done)

    def _test(self, size: int, seed: np.ndarray) -> np.ndarray:
        """A far point, and then pairs that split its move between them."""
        numbers = scatter(seed, np.arange(size)[:, None], len(self.centre))
        far = np.where(numbers[0] > 0, self.upper, self.lower)
        far = self.centre + (far - self.centre) * (0.2 + np.abs(numbers[0]) / 4)
        is_moved = numbers > np.median(numbers, axis=1, keepdims=True)
        is_moved[0], is_moved[2::2] = True, ~is_moved[1:-1:2]
        return np.where(is_moved, far, self.centre).astype(self.centre.dtype)

    def _axes(self, size: int) -> np.ndarray:
        """Those of the next rows, which they take in turns."""
        if self.is_done:
            return np.arange(0)
        bests, count = np.minimum.accumulate(self.rises, axis=1), self.cursor // len(self.centre)
        usual = np.sort(self.rises[:, : 1 + count], axis=1)[:, count // 2]
        enough = bests[:, -1] + _GAIN * (usual - bests[:, -1])
        points = min(np.argmax(bests <= enough[:, None], axis=1).max() + _PATIENCE, _MAX_POINTS)
        end = min(self.cursor + size, points * len(self.centre))
        return np.arange(int(self.cursor), end) % len(self.centre)

    def _untried(
        self, axis: int, wanted: np.ndarray, layout: Layout | VariableTransform
    ) -> np.ndarray:
        """The integers nearest to those places, each once, and those that were tried last."""
        points: Any = np.tile(self.centre, (len(wanted), 1))
        points[:, axis] = wanted
        whole = np.asarray(layout.snapped(points))[:, axis]
        whole = whole[np.sort(np.unique(whole, return_index=True)[1])]
        return whole[np.argsort(np.isin(whole, self.places[axis]), stable=True)]

    def _wanted(self, axis: int) -> np.ndarray:
        """Places on an axis, the most promising first."""
        is_tried = ~np.isnan(self.places[axis])
        x, first = np.unique(self.places[axis, is_tried].astype(float), return_index=True)
        y = self.rises[axis, is_tried][first]
        y = np.minimum(y, y[y < np.inf].max()) - y.min()
        y += _GAIN * np.median(y)
        widths = np.diff(x) / (self.upper[axis] - self.lower[axis])
        slopes, bends = np.diff(y) / widths, np.sqrt(y[:-1]) + np.sqrt(y[1:])
        middles = (x[:-1] + np.diff(x) / 2)[np.argsort(bends / widths, stable=True)]

        curvatures = np.diff(slopes) / (widths[:-1] + widths[1:])
        shifts = -(slopes[:-1] / curvatures + widths[:-1]) / 2
        depths = y[1:-1] - curvatures * shifts**2
        (dips,) = np.nonzero((slopes[:-1] < 0) & (slopes[1:] > 0) & (depths < 0))
        vertices = x[1:-1] + shifts * (self.upper[axis] - self.lower[axis])
        ends = np.setdiff1d([self.lower[axis], self.upper[axis]], x)
        return np.concatenate([ends, vertices[dips[np.argsort(depths[dips])]], middles, x])
