"""Coordinate search: if the loss is separable, search each axis from end to end.

A separable loss is a sum of functions of one coordinate each. One batch tests for that. If it
holds, d searches along a line find the global minimum, however many local ones there are. Each
follows Brent-STEP (Baudiš and Pošík, 2015): try the vertex of a parabola where one promises a gain,
and otherwise the middle of the interval that could most easily hide a gain.

The phase runs once, between the first two rounds of a search that has a surrogate. Only `minimize`
has rounds, so it is written for NumPy alone.
"""

from typing import Any, NamedTuple

import numpy as np

from gfoi_jax.core.arrays import Array, Flag
from gfoi_jax.core.hashing import scatter
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.base import Context, Phase, Plan, Update
from gfoi_jax.phases.scale_estimation import later_scales
from gfoi_jax.phases.state import SearchState
from gfoi_jax.phases.status import Outcome
from gfoi_jax.trials.evaluation import Evaluations

# The lines reach this many of the second round's standard deviations to each side.
_REACH = 2.5
# The search ends when each axis has had `_MAX_POINTS`, or `_PATIENCE` with no gain on any axis.
_MAX_POINTS, _PATIENCE = 160, 64
# Moving two sets of coordinates must change the loss by the sum of their changes, to this share.
_TOLERANCE = 1e-3
# A gain is worth looking for if it is this share of an axis's median change.
_GAIN = 1e-2


class Lines(NamedTuple):
    """The d line searches, between two batches.

    Attributes:
        centre: The raveled point through which the lines go, with its `value`.
        lower: With `upper`, the ends of each line.
        places: For each axis, the coordinates that have been tried, and then NaN.
        changes: What each of those places adds to the loss.
        num_points: The number of points that the lines have had, or −1 before the test.
    """

    centre: np.ndarray
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    places: np.ndarray
    changes: np.ndarray
    num_points: np.integer
    is_done: Flag

    def test_points(self, size: int, seed: Array) -> np.ndarray:
        """A far point, and then pairs of points that split its move between them."""
        numbers = scatter(seed, np.arange(size)[:, None], len(self.centre))
        far = np.where(numbers[0] > 0, self.upper, self.lower)
        far = self.centre + (far - self.centre) * (0.2 + np.abs(numbers[0]) / 4)
        is_moved = numbers > np.median(numbers, axis=1, keepdims=True)
        is_moved[0], is_moved[2::2] = True, ~is_moved[1:-1:2]
        return np.where(is_moved, far, self.centre).astype(self.centre.dtype)

    def line_points(self, size: int, layout: Any) -> np.ndarray:
        """Each row tries a new place on one axis, and has the best place of every other axis."""
        best = np.take_along_axis(self.places, self.changes.argmin(axis=1)[:, None], axis=1)
        points, axes = np.tile(best.T, (size, 1)), self._next_axes(size)
        for axis in np.unique(axes):
            (rows,), places = np.nonzero(axes == axis), self._promising(axis)
            if layout.is_integer[axis]:
                places = self._nearest_integers(axis, places, layout)
            points[rows, axis] = np.resize(places, len(rows))
        return points

    def told(self, points: np.ndarray, values: np.ndarray) -> "Lines":
        """The state after a batch. A value that is not valid is +inf."""
        gaps = values - self.value
        if self.num_points < 0:
            one, other = gaps[1:-1:2], gaps[2::2]
            adds_up = np.abs(one + other - gaps[0]) < _TOLERANCE * (np.abs(one) + np.abs(other))
            return self._replace(num_points=self.num_points + 1, is_done=~adds_up.all())
        axes, places, changes = (
            self._next_axes(len(values)),
            self.places.copy(),
            self.changes.copy(),
        )
        rows, least = np.arange(len(axes)), changes.min(axis=1)
        columns = 1 + (self.num_points + rows) // len(self.centre)
        places[axes, columns] = points[rows, axes]
        changes[axes, columns] = gaps[rows] - (least.sum() - least[axes])
        num_points, is_done = self.num_points + len(axes), np.bool_(len(axes) < len(values))
        return self._replace(places=places, changes=changes, num_points=num_points, is_done=is_done)

    def _next_axes(self, size: int) -> np.ndarray:
        """The axis of each row of the next batch. There are fewer than `size` at the end."""
        bests, count = (
            np.minimum.accumulate(self.changes, axis=1),
            self.num_points // len(self.centre),
        )
        median = np.sort(self.changes[:, : 1 + count], axis=1)[:, count // 2]
        good_enough = bests[:, -1] + _GAIN * (median - bests[:, -1])
        last_gain = np.argmax(bests <= good_enough[:, None], axis=1).max()
        end = min(
            self.num_points + size, min(last_gain + _PATIENCE, _MAX_POINTS) * len(self.centre)
        )
        return np.arange(int(self.num_points), end) % len(self.centre)

    def _promising(self, axis: int) -> np.ndarray:
        """Places on an axis, best first: its ends, parabolas' vertices, and intervals' middles."""
        is_tried, length = ~np.isnan(self.places[axis]), self.upper[axis] - self.lower[axis]
        x, first = np.unique(self.places[axis, is_tried].astype(float), return_index=True)
        y = self.changes[axis, is_tried][first]
        y = np.minimum(y, y[y < np.inf].max()) - y.min()
        y += _GAIN * np.median(y)  # A gain that is worth having now means y < 0.
        widths = np.diff(x) / length
        # The root of the curvature that a parabola needs to reach 0 within each interval.
        difficulties = (np.sqrt(y[:-1]) + np.sqrt(y[1:])) / widths
        middles = (x[:-1] + np.diff(x) / 2)[np.argsort(difficulties, stable=True)]

        slopes = np.diff(y) / widths
        curvatures = np.diff(slopes) / (widths[:-1] + widths[1:])
        shifts = -(slopes[:-1] / curvatures + widths[:-1]) / 2
        depths = y[1:-1] - curvatures * shifts**2
        (dips,) = np.nonzero((slopes[:-1] < 0) & (slopes[1:] > 0) & (depths < 0))
        vertices = (x[1:-1] + shifts * length)[dips[np.argsort(depths[dips])]]
        ends = np.setdiff1d([self.lower[axis], self.upper[axis]], x)
        return np.concatenate([ends, vertices, middles, x])

    def _nearest_integers(self, axis: int, places: np.ndarray, layout: Any) -> np.ndarray:
        """The integers nearest to these places, each once, with those already tried at the end."""
        points = np.tile(self.centre, (len(places), 1))
        points[:, axis] = places
        whole = layout.snapped(points)[:, axis]
        whole = whole[np.sort(np.unique(whole, return_index=True)[1])]
        return whole[np.argsort(np.isin(whole, self.places[axis]), stable=True)]


class CoordinateSearch(Phase[Lines]):
    """A better point that it finds is verified like any other."""

    name = "coordinate search"

    def start(self, state: SearchState) -> Update[Lines]:
        assert state.scales is not None
        axes, best = self.setup.axes(state), state.archive.best
        x = np.asarray(axes.ravel(best.x))
        reach = _REACH * later_scales(axes, state.scales, round=1)
        if state.survey is not None:  # The answer may lie anywhere in the box.
            reach = axes.limits[1] - axes.limits[0]
        ends = np.maximum(x - reach, axes.limits[0]), np.minimum(x + reach, axes.limits[1])
        # Without both ends the test makes no move, and so it fails.
        lower, upper = (np.where(np.isfinite(ends).all(), end, x) for end in ends)
        places = np.full((len(x), _MAX_POINTS + 1), np.nan, x.dtype)
        places[:, 0], changes = x, np.zeros(places.shape, best.value.dtype)
        lines = Lines(
            x, np.asarray(best.value), lower, upper, places, changes, np.int32(-1), np.False_
        )
        return Update(state, lines)

    def plan(self, state: SearchState, lines: Lines, context: Context) -> Plan:
        layout, size = state.step.params.space.layout, self.setup.batch_size(state)
        if lines.num_points < 0:
            x = lines.test_points(size, context.seed)
        else:
            x = lines.line_points(size, layout)

        def spares(rows: np.ndarray, context: Context) -> PyTree:
            rng = np.random.default_rng(context.step_seed)
            uniform = rng.uniform(lines.lower, lines.upper, (len(rows), len(lines.centre)))
            return layout.unravel(np.clip(uniform.astype(x.dtype), lines.lower, lines.upper))

        stds = state.step.params.stds
        return Plan(lambda rows: layout.unravel(x[rows]), size, stds, spares=spares, notes=x)

    def learn(
        self, state: SearchState, lines: Lines, plan: Plan, evaluations: Evaluations
    ) -> Update[Lines]:
        return Update(state, lines.told(plan.notes, np.asarray(evaluations.screened()[0])))

    def finish(self, state: SearchState, lines: Lines) -> tuple[SearchState, Outcome]:
        return state, Outcome.AT_REST
