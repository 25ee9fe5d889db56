"""Test whether a verified answer is only a far point of an asymptote, as with exp(−x).

Such a loss falls until its fall is lost to rounding. From there on it is level, and verification
finds no gain. A hinge or a staircase can also be level all the way out, but there the minimum is
real. They differ at the edge of the level part: an asymptote leaves it by a rounding error, and a
hinge or a stair by a real amount.

So this phase follows the ray from the start through the answer: first in the coordinates along
which the loss is level there, then in all. The ray's points are origin + t·(answer − origin). It
checks that the loss does not rise again beyond the answer, and brackets the t at which the level
part begins.

If the level part is the floor of a valley that follows no axis, that ray crosses it. The loss then
rises beyond the answer too, but far less than it does behind. The test asks for a verification that
starts beyond the answer, and so finds a second point of the floor. It then follows the ray through
both points.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import Array, Count, Flag, absolute, library
from gfoi_jax.core.outliers import divide
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.axes import Axes
from gfoi_jax.phases.base import Context, Phase, Plan, Update
from gfoi_jax.phases.probing import AxisProbes
from gfoi_jax.phases.state import Scales, SearchState
from gfoi_jax.phases.status import Status, first_case, is_settled
from gfoi_jax.trials.evaluation import Evaluations

# A coordinate has run far if it has moved by this many first scales. With 8, three times as many
# noisy curve fits pay for a verification from beyond their answer.
_FAR = 16
# The first scales may be far too wide. So a coordinate has also run far if it has moved by this
# many of the steps that would lose the search's whole gain again.
_FAR_FOR_GAIN = 4
# A large constant in the loss ends the fall before the search has run far. The search then ends
# wider than this share of its move, as it does at only one in a hundred real minima.
_WIDE_SHARE = 2**-10
# The t beyond the answer at which the loss must be no higher.
_BEYOND = 4.0
# The first batch begins with these t: the start, that one, and the mirror image of each.
_FIXED = np.array([0, _BEYOND, 2, 2 - _BEYOND], np.float32)
# On a valley's floor the second lies between the two known points, where a bent one is not level.
# The third lies behind the start, where even a loss with a large constant has risen clearly.
_FIXED_ON_FLOOR = np.array([0, 1.5, -0.5, 0], np.float32)
# The ray may cross a valley if the loss rises this many times as much at the start as at its mirror
# image, or this many times as much far behind as beyond. A bowl rises alike on both sides.
_LOPSIDED, _LOPSIDED_FAR = 17 / 16, 4
# In log₂ t, the bracket begins at least this wide, and is narrow enough at this width.
_LEAST_WIDTH, _NARROW = 12, 1 / 32
# A rise counts as rounding up to this many of the value's last bits, plus this many times the
# slack. The rise at the start must be twice that, or the loss has never really fallen.
_ROUNDING, _SLACKS = 16, 8


def suspects(axes: Axes, probes: AxisProbes, scales: Scales, meets_tolerances: Flag) -> Array:
    """The coordinates that the test should follow, given the probes about an answer.

    A search that `xtol` or `ftol` has ended is still on a slope, and wide. Then only its move in
    first scales counts, or most fits would pay for a verification from beyond their answer.
    """
    xp, is_open = library(probes.centre), _is_open(axes, scales, probes.centre)
    steps = probes.steps_for(scales.baseline.value - probes.value)
    steps = xp.where(meets_tolerances, np.inf, steps)
    far = xp.fmin(_FAR * scales.first, _FAR_FOR_GAIN * steps)
    move = absolute(probes.centre - scales.start)
    is_far = is_open & (move > far)
    # A coordinate that the loss ignores may drift far too. It is left out, unless none matters.
    has_moved = is_far | (is_open & (move > scales.first))
    matters = has_moved & probes.is_level & probes.rises_within(np.inf)
    is_runaway = xp.where(matters.any(), matters, is_far & probes.is_level)
    is_wide = is_open & (axes.stds > _WIDE_SHARE * move) & (move > steps / 2)
    return xp.where(is_runaway.any(), is_runaway, is_open & (is_far | is_wide).any())


def beyond(axes: Axes, scales: Scales, answer: Array) -> Array:
    """The start of the local run that looks for a second point of a valley's floor."""
    move = (_BEYOND - 1) * (answer - scales.start)
    return library(move).where(_is_open(axes, scales, answer), answer + move, answer)


def _is_open(axes: Axes, scales: Scales, answer: Array) -> Array:
    """For each coordinate, whether it is a plain real that could go on for ever as it has gone."""
    lower, upper = axes.limits
    has_no_bound = library(answer).where(answer > scales.start, upper == np.inf, lower == -np.inf)
    return has_no_bound & (axes.granularity(answer) == 0)


class Bracket(NamedTuple):
    """The search for the edge of the level part.

    Attributes:
        answer: The vector of the answer, where t is 1, with its `value`.
        direction: The answer less the ray's origin.
        slack: The rise up to which the loss counts as level.
        low: The log₂ of the greatest t at which the loss is known to lie above that value.
        high: The log₂ of the least t beyond `low` at which the loss is known not to.
        rise: How far the loss at `low` lies above the value, or +inf until that is known.
        start_rise: The same at t = 0, or if that point is invalid or infeasible, the greatest rise
            of the first batch. It is NaN before that batch.
        stays_level: Whether the loss is no higher beyond the answer.
        is_lopsided: Whether it rises far less there than behind the answer.
    """

    answer: Array
    value: Array
    direction: Array
    slack: Array
    low: Array
    high: Array
    rise: Array
    start_rise: Array
    stays_level: Array
    is_lopsided: Array

    @property
    def is_rise_rounding(self) -> Array:
        """A value of 0 has no last bit, so there the rise at the start sets the scale."""
        eps = float(jnp.finfo(self.value.dtype).eps)
        rounding = _ROUNDING * eps * (absolute(self.value) + eps * self.start_rise)
        rounding += _SLACKS * self.slack
        return (self.rise <= rounding) & (self.start_rise > 2 * rounding)

    @property
    def is_done(self) -> Flag:
        has_not_fallen = self.start_rise <= self.slack
        is_decided = ~self.stays_level | has_not_fallen | self.is_rise_rounding
        return is_decided | ~(self.high - self.low > _NARROW)

    def log_places(self, rows: Array, size: int) -> Array:
        """For these rows of a batch, the log₂ of a t inside the bracket. They are evenly spaced,
        and the rows just outside the batch stand for the bracket's ends."""
        return self.low + (self.high - self.low) * ((rows + 1) / (size + 1)).astype("f")


class Asymptote(Phase[Bracket]):
    """It runs after a verification that has left some coordinates under suspicion."""

    name = "asymptote"

    def start(self, state: SearchState) -> Update[Bracket]:
        assert state.verified is not None
        assert state.scales is not None
        axes, best, verified = self.setup.axes(state), state.archive.best, state.verified
        xp, first = library(best.value), state.scales.first
        x = xp.where(verified.goes_beyond, verified.centre, axes.ravel(best.x))
        move = xp.where(verified.is_runaway, x - state.scales.start, 0)
        # The bracket begins one first scale from the start, in the coordinate that ran furthest.
        log_move = _log_length(move, first)
        # Along a valley the origin lies abreast of the start. The two points of the floor are a
        # little off, so the ray goes back no further than they are apart.
        floor = xp.where(axes.granularity(x) == 0, axes.mean - x, 0)
        log_ratio = log_move - _log_length(floor, first)
        share = xp.exp2(xp.fmin(log_ratio, 0))
        # A run from beyond that has come all the way back shows that the floor rises there.
        has_come_back = verified.goes_beyond & (log_ratio > math.log2(_FAR))
        # Nor is that ray exactly level, and nor is a loss that is 0 but for the rounding of x.
        has_slack = verified.goes_beyond | (absolute(best.value) <= verified.slack)
        zero = xp.zeros_like(best.value)
        bracket = Bracket(
            answer=x,
            value=best.value,
            direction=xp.where(verified.goes_beyond, share * floor, move),
            slack=xp.where(has_slack, verified.slack, zero),
            low=-xp.maximum(log_move, _LEAST_WIDTH).astype(zero.dtype),
            high=zero,
            rise=zero + np.inf,
            start_rise=zero + np.nan,
            stays_level=~has_come_back,
            is_lopsided=xp.zeros((), bool),
        )
        return Update(state, bracket)

    def plan(self, state: SearchState, bracket: Bracket, context: Context) -> Plan:
        """All rows but the fixed ones cut the bracket."""
        assert state.verified is not None
        axes, size = self.setup.axes(state), self.setup.batch_size(state)
        xp = library(bracket.low)
        fixed = xp.where(state.verified.goes_beyond, _FIXED_ON_FLOOR, _FIXED)

        def points(rows: Array) -> PyTree:
            is_fixed = xp.isnan(bracket.start_rise) & (rows < len(_FIXED))
            t = xp.exp2(bracket.log_places(rows, size))
            t = xp.where(is_fixed, xp.take(fixed, rows, mode="clip"), t)
            on_ray = (
                bracket.answer + (t[:, None] - 1).astype(bracket.answer.dtype) * bracket.direction
            )
            return axes.points(xp.clip(on_ray, *axes.limits), state.archive.best.x)

        return Plan(points, size, axes.stds)

    def learn(
        self, state: SearchState, old: Bracket, plan: Plan, evaluations: Evaluations
    ) -> Update[Bracket]:
        values, violations = evaluations.screened()
        xp, rows = library(values), np.arange(len(values), dtype=np.int32)
        rises = xp.where(violations > 0, np.inf, values - old.value)
        is_first = xp.isnan(old.start_rise)
        first_inside = xp.where(is_first, min(len(_FIXED), len(rows)), 0)
        is_inside = rows >= first_inside
        # Rows are compared, and not places, since XLA may round two copies of a place differently.
        last_above = xp.where(is_inside & (rises > old.slack), rows, -1).max()
        first_level = xp.maximum(last_above + 1, first_inside)
        greatest = xp.where(is_inside & (rises < np.inf), rises, 0).max()
        # So far out the objective may overflow, which is no sign of a rise.
        stays_level = (rises[1] <= old.slack) | (values[1] == np.inf)
        start, ahead, mirror, behind = (rises[min(n, len(rows) - 1)] for n in range(len(_FIXED)))
        start_rise = xp.where(
            start < np.inf, xp.maximum(start, xp.where(mirror < np.inf, mirror, 0)), greatest
        )
        is_lopsided = (start > _LOPSIDED * mirror) | (behind > _LOPSIDED_FAR * ahead)
        new = old._replace(
            low=old.log_places(last_above, len(rows)),
            high=old.log_places(first_level, len(rows)),
            rise=xp.where(last_above >= 0, rises[last_above], old.rise),
            start_rise=xp.where(is_first, start_rise, old.start_rise),
            stays_level=xp.where(is_first, stays_level, old.stays_level),
            is_lopsided=xp.where(is_first, is_lopsided, old.is_lopsided),
        )
        return Update(state, new)

    def finish(self, state: SearchState, bracket: Bracket) -> tuple[SearchState, Count]:
        verified = state.verified
        assert verified is not None
        assert state.scales is not None
        xp, is_asymptote = library(bracket.low), bracket.stays_level & bracket.is_rise_rounding
        # If other coordinates have come far too, the next test moves them all.
        is_open = _is_open(self.setup.axes(state), state.scales, bracket.answer)
        is_far = absolute(bracket.answer - state.scales.start) > _FAR * state.scales.first
        are_others_far = (is_open & is_far & ~verified.is_runaway).any()
        moves_all = are_others_far & ~is_asymptote & ~verified.goes_beyond
        goes_beyond = ~bracket.stays_level & bracket.is_lopsided & ~moves_all
        goes_beyond &= is_settled(verified.provisional) & ~verified.goes_beyond
        # A staircase is often lopsided, and a run from beyond would only wander over it.
        goes_beyond &= ~state.termination.is_on_plateau
        # A point on the ray may have gained a last bit, which needs no new verification.
        value = xp.where(is_asymptote, state.archive.best.value, verified.value)
        lengths = divide(absolute(bracket.direction), state.scales.first)
        cases = [(is_asymptote, Status.UNBOUNDED), (moves_all, Status.RUNNING)]
        verified = verified._replace(
            status=first_case(cases, verified.provisional),
            value=xp.where(goes_beyond, np.inf, value),
            is_runaway=xp.where(is_asymptote, lengths > lengths.max() / _FAR, moves_all & is_open),
            goes_beyond=goes_beyond,
        )
        return state._replace(verified=verified), verified.outcome


def _log_length(vector: Array, scales: Array) -> Array:
    """The log₂ of the vector's greatest entry, in these scales. The ratio itself could overflow."""
    xp = library(vector, scales)
    return xp.where(scales > 0, xp.log2(absolute(vector)) - xp.log2(scales), -np.inf).max()
