"""Central differences of a fit's residuals, with steps that choose themselves.

Each coordinate gets a pair of points. No one step suits all units, so the pair also shows how good
its own step was: by how much the residuals bend along it, and by how little they change. A
coordinate whose step was poor, or whose call failed, gets another pair in the next pass. It works
in NumPy and in JAX.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.arrays import dot, library

_MAX_PASSES = 8
# A pair is good if its slope's relative error is under this power of the floats' precision.
_GOOD = 0.45
# If the residuals are rounded or noisy, a step aims at this relative error.
_CLEAR_OF_NOISE = 1e-3
# From one pass to the next, a step changes by at most this factor.
_MAX_CHANGE = 2.0**12


class Pairs(NamedTuple):
    """What each coordinate's pair of points has shown. The sizes are of the greatest residual.

    Attributes:
        steps: The pair's step. It is 0 for a coordinate that cannot move.
        change: The size of the change that the slope makes over that step.
        bend: The size of the change that the curvature, or any noise, makes.
    """

    steps: Any
    change: Any
    bend: Any

    def noise_beside(self, other: "Pairs") -> Any:
        """A real bend shrinks with the step faster than the change does. Any other is noise."""
        xp, is_shorter = library(self, other), self.steps < other.steps
        short, long = arrays.where(is_shorter, (self, other), (other, self))
        is_real = (short.change > 0) & (2 * short.bend / short.change < long.bend / long.change)
        is_compared = (long.steps > 4 * short.steps) & (short.change + long.change < np.inf)
        return xp.where(is_compared & ~is_real, xp.where(short.bend > 0, short.bend, long.bend), 0)


class Differences(NamedTuple):
    """The state between two batches. Each coordinate has two rows of `changes`.

    Attributes:
        centre: The answer as a vector of `Axes`, with its `value` and its `residuals`.
        steps: Each coordinate's step in this pass, which is at most its `longest`.
        sides: 0 for a pair about the centre, or ±1 for a pair on that side of it.
        changes: At each point of the pairs, the change of the residuals, and then the equalities.
        is_open: The coordinates that get a pair in this pass, of whose points `cursor` are told.
        last: The pairs of the pass before.
        noise: The error of the residuals, as far as each coordinate's pairs have shown one.
        is_even: Whether some pair has changed the residuals alike on both sides.
        slopes: For each coordinate, the slopes from its best pair so far, with their `errors`.
    """

    centre: Any
    value: Any
    residuals: Any
    steps: Any
    longest: Any
    sides: Any
    changes: Any
    is_open: Any
    cursor: Any
    num_passes: Any
    last: Pairs
    noise: Any
    is_even: Any
    slopes: Any
    errors: Any

    def offsets(self, limits: tuple[Any, Any]) -> Any:
        """Each pair's two moves, as the floats make them. Beside a bound both go inwards."""
        xp, x, sides = library(self.centre), self.centre[:, None], self.sides[:, None]
        lower, upper = (limit[:, None] for limit in limits)
        multiples = xp.where(
            sides == 0, np.array([1, -1], np.int8), sides * np.array([1, 2], np.int8)
        )
        moves = self.steps[:, None] * multiples.astype(x.dtype)
        is_outside = (x + moves < lower) | (x + moves > upper)
        return xp.clip(x + xp.where(is_outside, -2 * moves, moves), lower, upper) - x

    def slots(self, rows: Any) -> tuple[Any, Any]:
        """For these rows of the next batch, their rows of `changes`, and how often the pass has
        been gone through before them. Only the first time counts, and the rest fill the batch."""
        xp, count = library(self.is_open, rows), 2 * self.is_open.sum(dtype=np.int32)
        laps, places = divmod(self.cursor + rows, xp.maximum(count, 1))
        return 2 * xp.argsort(~self.is_open, stable=True)[places // 2] + places % 2, laps

    def after_pass(self, limits: tuple[Any, Any]) -> "Differences":
        """Keep each coordinate's best slopes, and plan a better step where one is needed."""
        xp, eps = library(self.centre), float(jnp.finfo(self.centre.dtype).eps)
        slopes, pairs = self._measured(limits)
        is_valid = xp.isfinite(slopes).all(axis=1)
        noise = xp.fmax(self.noise, pairs.noise_beside(self.last))
        # The residuals are rounded like the terms that make them up.
        sizes = xp.where(is_valid[:, None], abs(slopes[:, : len(self.residuals)]), 0)
        terms = (abs(self.residuals) + dot(abs(self.centre), sizes)).max()
        rounding = xp.maximum(eps * terms, noise) / pairs.change
        truncation = xp.nan_to_num(xp.maximum(pairs.bend - 4 * noise, 0) / pairs.change) ** 2
        errors = xp.where(is_valid, xp.fmin(rounding + truncation, 1), np.inf)
        # An error that was estimated before the noise was known is too low.
        best = xp.where(noise > self.noise, xp.maximum(self.errors, 1), self.errors)
        is_better = self.is_open & is_valid & (errors <= best)
        errors = xp.where(is_better, errors, xp.where(self.is_open, best, self.errors))

        # This factor balances the two errors. With noise, a step grows until the slope is clear.
        factors = xp.where(noise > 0, rounding / _CLEAR_OF_NOISE, np.inf)
        factors = xp.minimum(factors, (rounding / truncation) ** (1 / 3))
        factors = xp.clip(factors, 1 / _MAX_CHANGE, _MAX_CHANGE)
        factors = xp.where(is_valid & ~xp.isnan(factors), factors, 1 / 2)
        # A call that failed may have met a wall, so the next pair goes to the other side.
        has_failed = ~xp.isfinite(self.changes).all(axis=1).reshape(-1, 2)
        away = has_failed[:, 1].astype(np.int32) - has_failed[:, 0]
        is_good = errors <= xp.where(noise > 0, 4 * _CLEAR_OF_NOISE, eps**_GOOD)
        is_open = self.is_open & ~is_good & (self.num_passes + 1 < _MAX_PASSES)
        return self._replace(
            steps=xp.where(is_open, xp.minimum(factors * self.steps, self.longest), self.steps),
            sides=xp.where(is_valid, self.sides, xp.where(self.sides == 0, away, 0)),
            is_open=is_open,
            cursor=0,
            num_passes=self.num_passes + 1,
            last=arrays.where(is_valid, pairs, self.last),
            noise=noise,
            is_even=self.is_even | (pairs.bend > 8 * pairs.change),
            slopes=xp.where(is_better[:, None], slopes, self.slopes),
            errors=errors,
        )

    def _measured(self, limits: tuple[Any, Any]) -> tuple[Any, Pairs]:
        """The slopes of the parabola through the centre and each pair. An equality's value at the
        centre is not known, so it gets the pair's secant."""
        xp, count, (a, b) = (
            library(self.centre),
            len(self.residuals),
            self.offsets(limits).T[..., None],
        )
        first, second = self.changes[::2], self.changes[1::2]
        secants, bends = (first - second) / (a - b), (first / a - second / b)[:, :count] / (a - b)
        slopes = secants[:, :count] - (a + b) * bends
        change, bend = (abs(part).max(axis=1) * self.steps for part in (slopes, bends))
        slopes = xp.concatenate([slopes, secants[:, count:]], axis=1)
        return slopes, Pairs(self.steps, change, bend * self.steps)
