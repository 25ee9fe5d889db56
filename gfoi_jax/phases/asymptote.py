"""Test whether a verified answer is only a far point of an asymptote, as with exp(−x).

Such a loss falls until its fall is lost to rounding. From there on it is level, and verification
finds no gain. A hinge or a staircase can also be level all the way out, but there the minimum is
real. They differ at the edge of the level part: an asymptote leaves it by a rounding error, and a
hinge or a stair by a real amount.

So this phase follows the ray from the start through the answer, in the coordinates that have run
far. The ray's points are start + t·(answer − start). It checks that the loss does not rise again
beyond the answer, and brackets the t at which the level part begins.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.axes import Axes
from gfoi_jax.phases.base import Phase, Randomness
from gfoi_jax.phases.probing import AxisProbes
from gfoi_jax.phases.requests import Rows
from gfoi_jax.phases.state import Scales, SearchState
from gfoi_jax.phases.status import Status
from gfoi_jax.step.state import Info
from gfoi_jax.trials.archive import Evaluated

# A coordinate has run far if it has moved by this many first scales, and the loss is level over
# this share of the move.
_FAR, _LEVEL_SHARE = 8, 2**-10
# The t beyond the answer at which the loss must be no higher.
_BEYOND = 4.0
# The bracket is narrow enough at this width in log₂ t.
_NARROW = 1 / 32
# A rise counts as rounding up to this many of the value's last bits. The rise at the start must be
# twice that, or the loss has never really fallen.
_ROUNDING = 16


def suspects(axes: Axes, probes: AxisProbes, scales: Scales) -> Any:
    """The coordinates that the test should follow, given the probes about an answer."""
    move, (lower, upper) = probes.centre - scales.start, axes.limits
    is_open = library(move).where(move > 0, upper == np.inf, lower == -np.inf)
    is_far = (abs(move) > _FAR * scales.first) & (probes.level_steps() > _LEVEL_SHARE * abs(move))
    is_far &= is_open & (axes.granularity(probes.centre) == 0)
    # A coordinate that the loss ignores may drift far too. It is left out, unless none matters.
    matters = is_far & probes.rises_within(np.inf)
    return matters | (is_far & ~matters.any())


class Bracket(NamedTuple):
    """The search for the edge of the level part.

    Attributes:
        answer: The vector of the answer, where t is 1, with its `value`.
        low: The log₂ of the greatest t at which the loss is known to lie above that value.
        high: The log₂ of the least t beyond `low` at which the loss is known not to.
        rise: How far the loss at `low` lies above the value, or +inf until that is known.
        start_rise: The same at t = 0, or if that point is invalid or infeasible, the greatest rise
            of the first batch. It is NaN before that batch.
        stays_level: Whether the loss is no higher beyond the answer.
    """

    answer: Any
    value: Any
    low: Any
    high: Any
    rise: Any
    start_rise: Any
    stays_level: Any

    @property
    def is_rise_rounding(self) -> Any:
        """A value of 0 has no last bit, so there the rise at the start sets the scale."""
        eps = float(jnp.finfo(self.value.dtype).eps)
        rounding = _ROUNDING * eps * (abs(self.value) + eps * self.start_rise)
        return (self.rise <= rounding) & (self.start_rise > 2 * rounding)


class Asymptote(Phase):
    """It runs after a verification that has left some coordinates under suspicion."""

    name = "asymptote"

    def applies_to(self, search: SearchState) -> bool:
        return search.verified is not None

    def is_due(self, search: SearchState) -> Any:
        assert search.verified is not None
        # Verification withholds the status of an answer that it suspects.
        return (search.verified.status == Status.RUNNING) & (search.verified.value < np.inf)

    def init(self, search: SearchState) -> SearchState:
        assert search.verified is not None
        assert search.scales is not None
        best = search.archive.best
        x, xp = self.setup.axes(search).ravel(best.x), library(best.value)
        # The bracket begins one first scale from the start, in the coordinate that ran furthest.
        # The −1 only fills in for the coordinates that did not run.
        log_shares = xp.log2(search.scales.first) - xp.log2(abs(x - search.scales.start))
        low = xp.where(search.verified.is_runaway, log_shares, -1).min().astype(best.value.dtype)
        zero = xp.zeros_like(best.value)
        bracket = Bracket(
            answer=x,
            value=best.value,
            low=low,
            high=zero,
            rise=zero + np.inf,
            start_rise=zero + np.nan,
            stays_level=xp.ones((), bool),
        )
        return search._replace(phase_state=bracket)

    def ask(self, search: SearchState, randomness: Randomness) -> Rows:
        """The first batch begins with t = 0 and t = `_BEYOND`. All other rows cut the bracket."""
        assert search.verified is not None
        assert search.scales is not None
        bracket, start, is_runaway = (
            search.phase_state,
            search.scales.start,
            search.verified.is_runaway,
        )
        xp, axes = library(bracket.low), self.setup.axes(search)

        def points(rows: Any) -> PyTree:
            t = xp.exp2(self._log_places(search, rows))
            t = xp.where(xp.isnan(bracket.start_rise) & (rows < 2), (rows == 1) * _BEYOND, t)
            on_ray = start + t[:, None].astype(start.dtype) * (bracket.answer - start)
            vectors = xp.clip(xp.where(is_runaway, on_ray, bracket.answer), *axes.limits)
            return axes.points(vectors, search.archive.best.x)

        return Rows(self.setup, search, points)

    def tell(
        self, search: SearchState, request: Rows, evaluated: Evaluated
    ) -> tuple[SearchState, Info]:
        old, (values, violations) = search.phase_state, evaluated.outputs.screened()
        xp, rows = library(values), np.arange(len(values), dtype=np.int32)
        rises, is_first = (
            xp.where(violations > 0, np.inf, values - old.value),
            xp.isnan(old.start_rise),
        )
        places, is_inside = self._log_places(search, rows), ~is_first | (rows >= 2)
        above = xp.where(is_inside & (rises > 0), places, -np.inf)
        low = xp.maximum(old.low, above.max())
        greatest = xp.where(is_inside & (rises < np.inf), rises, 0).max()
        start_rise = xp.where(rises[0] < np.inf, rises[0], greatest)
        new = old._replace(
            low=low,
            high=xp.where(is_inside & (places > low), places, old.high).min(),
            rise=xp.where(low > old.low, rises[xp.argmax(above)], old.rise),
            start_rise=xp.where(is_first, start_rise, old.start_rise),
            # So far out the objective may overflow, which is no sign of a rise.
            stays_level=xp.where(
                is_first, (rises[1] <= 0) | (values[1] == np.inf), old.stays_level
            ),
        )
        search, info = self.observed(search, evaluated, self.setup.axes(search).stds)
        return search._replace(phase_state=new), info

    def done(self, search: SearchState) -> Any:
        bracket = search.phase_state
        is_decided = ~bracket.stays_level | (bracket.start_rise <= 0) | bracket.is_rise_rounding
        return is_decided | ~(bracket.high - bracket.low > _NARROW)

    def finish(self, search: SearchState) -> SearchState:
        verified, bracket = search.verified, search.phase_state
        assert verified is not None
        is_asymptote = bracket.stays_level & bracket.is_rise_rounding
        status = library(bracket.low).where(is_asymptote, Status.UNBOUNDED, verified.provisional)
        # A point on the ray may have gained a last bit, which needs no new verification.
        value = library(bracket.low).where(is_asymptote, search.archive.best.value, verified.value)
        is_runaway = verified.is_runaway & is_asymptote
        return search._replace(
            verified=verified._replace(status=status, value=value, is_runaway=is_runaway)
        )

    def _log_places(self, search: SearchState, rows: Any) -> Any:
        """For each row, the log₂ of a t inside the bracket. They are evenly spaced."""
        bracket, size = search.phase_state, self.setup.stepper.batch_size(search.step)
        return bracket.low + (bracket.high - bracket.low) * ((rows + 1) / (size + 1)).astype("f")
