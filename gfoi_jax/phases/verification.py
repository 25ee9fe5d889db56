"""Verification: test an answer before it is called a success.

A local run that has ended has shown only that its search narrowed, and it may have narrowed too
soon. So the loss is probed along each axis about the answer, which measures how much of a gain
would be mere rounding. A new local run then starts at the answer, much wider than the last ended.
When that run ends, `concluded` draws one of three conclusions:

- It came back to the answer's value, with no gain. The answer is confirmed.
- It gained. Its own answer is verified in turn, with more widening.
- It ended on a worse value. One *retry* starts, with no widening. If that does not come back
  either, the answer is unconfirmed.

The run has come back if its least value reaches a *band* about the answer's value. It ends early
once a whole batch lies in the band. The probes measure the band, and `termination` holds it. Only a
verification's run has one.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.arrays import Array, Count, Flag, library
from gfoi_jax.families.adapted import NEAR_ZERO, Adapted
from gfoi_jax.models.controller import Controller
from gfoi_jax.phases import asymptote
from gfoi_jax.phases.axes import Axes
from gfoi_jax.phases.axis_probing import AxisProbing
from gfoi_jax.phases.base import Update
from gfoi_jax.phases.probing import AxisProbes
from gfoi_jax.phases.state import SearchState, Setup
from gfoi_jax.phases.status import Outcome, Status, is_decisive, is_settled
from gfoi_jax.phases.termination import MAX_UNINFORMED_STEPS

# The first verification widens the search by this factor, and each later one by this factor more.
# After a retry the widening starts from this factor again.
WIDENING = 100.0
# An answer is unconfirmed once a round has started this many verifications.
_MAX_RUNS = 23
# A verification that starts afresh draws this share of its bits and choices uniformly.
_UNIFORM_SHARE = 0.5
# An answer on a log scale may lie at the last float. If a step back of no more than this raises the
# loss, the loss was still falling there, and the answer is no minimum.
_LAST_STEP = 8.0
# Coordinates at 0 widen the band by at most this share of the value, unless that is 0 too.
_ZEROS_SHARE = 1e-10
# A verification can narrow to this many times less than the probes' scales, whatever `sigma` was.
_RESOLVED = 16
# A retry that was narrower than the probes' scales over this would start within the band.
_RETRY_NARROWING = 16


class Verification(AxisProbing):
    """The probes about the answer, and the start of the local run that tests it."""

    name = "verification"

    def start(self, state: SearchState) -> Update[AxisProbes]:
        """Plan the probes. Their first steps are the least that the floats resolve, and their
        prior is the search's last width, widened."""
        assert state.scales is not None
        axes = self.setup.axes(state)
        x, (lower, upper) = axes.ravel(state.archive.best.x), axes.limits
        xp, extent, granularity = library(x), state.scales.extent(x), axes.granularity(x)
        # Within a fold of the bounds, the points spread less than the search's own vectors do.
        stds = axes.each(lambda p, x: p.stds * p.space.slopes(x), x)

        def least_steps(part: Adapted, extent: Array, sizes: Array) -> Array:
            """The least steps worth taking from coordinates of these sizes."""
            # A search that strayed over a plateau has units that say nothing about its best point.
            units = xp.minimum(part.first_stds, extent)
            return part._replace(first_stds=units).finest(sizes, sizes == 0)

        # A coordinate that has shrunk to nothing may belong at 0, or just be far smaller than it
        # started. Only probes from 0 itself can tell which.
        vanishing = NEAR_ZERO * xp.minimum(stds, 2 * axes.each(least_steps, extent, 0 * x))
        x = xp.where((abs(x) <= vanishing) & (lower <= 0) & (upper >= 0) & (granularity == 0), 0, x)
        finest = xp.maximum(2 * axes.each(least_steps, extent, abs(x)), axes.spacing(x))
        finest = xp.where(axes.is_integer, granularity, xp.maximum(finest, granularity))
        prior = xp.maximum(xp.minimum(WIDENING * stds, state.scales.first), 16 * finest)
        room = xp.maximum(upper - x, x - lower)
        probes = AxisProbes.begin(
            axes,
            x,
            prior=xp.minimum(xp.where(axes.is_integer, granularity, prior), room),
            finest=xp.minimum(finest, room),
            extent=extent,
            is_probed=room > 0,
            is_answer=True,
            dtype=state.archive.best.value.dtype,
        )
        return Update(state, probes)

    def finish(self, state: SearchState, probes: AxisProbes) -> tuple[SearchState, Outcome]:
        """Start the local run that tests the answer."""
        assert state.verified is not None
        assert state.scales is not None
        axes, archive = self.setup.axes(state), state.archive
        low, high = _band(axes, probes, state)
        meets_tolerances = state.precision is not None and state.precision.is_enough
        verified = state.verified._replace(
            num_runs=state.verified.num_runs + 1,
            provisional=_provisional_status(axes, probes, state.termination.status),
            is_runaway=asymptote.suspects(axes, probes, state.scales, meets_tolerances),
            roughness=probes.findings.roughness,
            centre=probes.centre,
            slack=high - low,
        )
        state = self.with_local_run(state, self._widened(state, probes))
        is_on_kink = probes.findings.is_kinked
        state = state._replace(
            termination=state.termination._replace(low=low, high=high, is_on_kink=is_on_kink),
            verified=verified,
            # The test must not lean on what the search believed, so the surrogate starts afresh.
            controller=state.controller and Controller.start(low),
            archive=archive._replace(newest=archive.newest and archive.newest.emptied()),
        )
        return state, Outcome.READY

    def _widened(self, state: SearchState, probes: AxisProbes) -> Any:
        """The params of that run: the last shape, widened, plus the scales of the probes."""
        assert state.verified is not None
        assert state.scales is not None
        axes, first = self.setup.axes(state), state.scales.first
        # `stds` are the probes' scales, and `last` the widths with which the search ended.
        stds, best, last = self.usable_scales(state, probes), state.archive.best.x, axes.stds
        xp, capped = library(stds), library(stds).minimum(last, probes.extent)
        if axes.has_discrete_moves:
            floors = axes.each(lambda p: p.floors)
            stds = xp.where(axes.is_integer, floors, xp.maximum(stds, floors))

        # A search resolves only so small a share of its first width, above all in a bound's fold.
        # One that could not resolve the probes' scales could come back to what is no minimum.
        widest = stds / (_RESOLVED * max(1e-12, 4 * float(jnp.finfo(stds.dtype).eps)))
        # One as wide as the coordinate's own size still resolves all of its digits.
        widest = xp.maximum(widest, abs(probes.centre))

        # The search gets no wider than it first was, on the geometric mean over the coordinates.
        can_move = (capped > 0) & (first > 0)
        log_room = xp.where(can_move, xp.log2(first / capped), 0).sum() / xp.maximum(
            can_move.sum(), 1
        )
        widening = xp.minimum(state.verified.widening, xp.exp2(xp.maximum(log_room, 0)))
        # On a kink a narrow search can come back although there is a way down. So can a search
        # whose discrete parts cannot move unless other parts do. Both start afresh.
        is_afresh = probes.findings.is_kinked | axes.has_discrete_moves
        is_afresh = (is_afresh & (state.verified.widening > 0)) | state.verified.goes_beyond
        # A wide run from beyond the answer could drift back to it, along the level ground.
        gain = state.scales.baseline.value - probes.value
        first = xp.where(state.verified.goes_beyond, xp.fmin(first, probes.steps_for(gain)), first)
        stds = xp.where(is_afresh, xp.clip(first, stds, widest), stds)
        widening = xp.where(is_afresh, 0, widening)
        # In a well that is only a few tolerances deep, the probes' scales reach beyond its rim.
        # So a retry narrows towards the first scale.
        is_retry = state.verified.widening == 0
        stds = xp.where(is_retry, xp.clip(first, stds / _RETRY_NARROWING, stds), stds)

        # `units` become the new run's `first_stds`, and it will converge at a tiny share of them. A
        # coordinate at 0 has no size of its own, so there the units are the new run's widths.
        widths = xp.hypot(widening * capped, stds)
        units = xp.minimum(xp.minimum(axes.first_stds, probes.extent), widest)
        units = xp.where(probes.is_zero, widths, xp.maximum(units, widths))
        # The new covariance is the last one, stretched by these factors, plus diag(stds²).
        stretches = widening * xp.where(capped < last, capped / last, 1)
        if axes.has_discrete_moves:
            axes = axes.with_discrete_at(best, _UNIFORM_SHARE * is_afresh)
        x = axes.ravel(best)
        x = xp.where(state.verified.goes_beyond, asymptote.beyond(axes, state.scales, x), x)
        return axes.restarted_at(x, stds, stretches, units)


def is_needed(setup: Setup, state: SearchState) -> Flag:
    """Whether the search has come to rest at a feasible answer that has not been verified."""
    if state.verified is None:
        return False
    best, termination = state.archive.best, state.termination
    is_new = (best.violation == 0) & (best.value < state.verified.value)
    # On a plateau short of a target, no verification could make a success, and the second round
    # will leave the plateau sooner.
    is_pointless = setup.has_rounds & (setup.target > -np.inf)
    is_first_round = termination.incumbent == np.inf
    is_pointless &= termination.is_on_plateau & is_first_round
    return is_settled(termination.status) & is_new & ~is_pointless


def concluded(axes: Axes, state: SearchState) -> SearchState:
    """Draw the conclusion from a local run that has ended, if the run was a verification."""
    termination, verified, best = state.termination, state.verified, state.archive.best
    assert verified is not None
    assert state.scales is not None
    xp, status, was_retry = library(best.value), termination.status, verified.widening == 0
    # A staircase has no one bottom to come back to. There it is enough if the retry gains
    # nothing and has not spread out in every coordinate. It may in those that the loss ignores.
    is_at_rest = termination.is_on_plateau | (
        axes.has_discrete_moves & (status == Status.CONVERGED)
    )
    # A small stair is met again only now and then, by a run that idles on the ones around it.
    has_idled = state.step.count - termination.last_gain >= MAX_UNINFORMED_STEPS
    is_at_rest |= (status == Status.STALLED) & has_idled & (termination.num_repeats > 0)
    is_near = (axes.stds < state.scales.extent(axes.ravel(best.x))).any()
    is_back = (termination.least <= termination.high) | (was_retry & is_near & is_at_rest)
    if state.precision is not None:  # The tolerances end a run only about the best point.
        is_back |= state.precision.is_enough
    # A run that starts beyond the answer need not come back, since an earlier one has.
    is_back |= verified.goes_beyond
    has_gained = best.value < termination.low
    is_confirmed, is_lost = is_back & ~has_gained, ~is_back & ~has_gained
    is_closed = is_confirmed | (is_lost & was_retry) | (verified.num_runs >= _MAX_RUNS)

    verdict = xp.where(is_confirmed, verified.provisional, Status.UNCONFIRMED)
    # The status of a suspect answer stays RUNNING until the asymptote test has ended.
    is_suspect = verified.is_runaway.any()
    new = verified._replace(
        widening=xp.where(is_lost & ~is_closed, 0, WIDENING * xp.clip(verified.widening, 1, 1e20)),
        provisional=xp.where(is_closed, verdict, verified.provisional),
        value=xp.where(is_closed, xp.minimum(termination.low, best.value), verified.value),
        status=xp.where(is_closed, xp.where(is_suspect, Status.RUNNING, verdict), verified.status),
        goes_beyond=verified.goes_beyond & is_confirmed & is_suspect,
    )
    # The search must end as settled, so that another verification or another round can follow.
    status = xp.where(has_gained & is_settled(status), status, verified.provisional)
    status = xp.where(is_settled(status), status, Status.STALLED)
    no_band = termination.restarted()
    ended = termination._replace(status=status, low=no_band.low, high=no_band.high)
    was_verification = termination.high >= termination.low
    # A run that gained and then crawled has no answer to verify, and ends the search as it is.
    is_final = is_decisive(termination.status) | (has_gained & (termination.status == Status.SLOW))
    applies = was_verification & ~is_final
    # A search that saw one value only has missed the well in which a lower one is known to lie.
    has_missed = (termination.status == Status.FLAT) & (best.value < termination.least)
    termination = termination._replace(
        status=xp.where(has_missed, Status.STALLED, termination.status).astype(np.int32)
    )
    termination, verified = arrays.where(applies, (ended, new), (termination, verified))
    return state._replace(termination=termination, verified=verified)


def _band(axes: Axes, probes: AxisProbes, state: SearchState) -> tuple[Array, Array]:
    """The lowest and the highest value that count as equal to the answer's."""
    best, findings = state.archive.best, probes.findings
    xp, tolerance = library(best.value), findings.tolerance
    # If 0 is the best place for some coordinates, the search need only come as near to 0 as it was.
    zeros_hold = probes.value - tolerance <= best.value
    # That distance comes from the first scale, which may be huge. So it must not cost many digits.
    most = xp.where(xp.abs(best.value) <= tolerance, np.inf, _ZEROS_SHARE * xp.abs(best.value))
    slack = 4 * (tolerance + xp.where(zeros_hold, xp.minimum(findings.zeros_tolerance, most), 0))
    if state.precision is not None:
        tolerance, slack = (xp.maximum(a, state.precision.slack) for a in (tolerance, slack))
    # A better neighbour of an integer counts as a gain, so that its own neighbours get tried too.
    has_moved = (axes.is_integer & (axes.ravel(best.x) != probes.centre)).any()
    value = xp.where(has_moved & (probes.value < np.inf), probes.value, best.value)
    return value - tolerance, value + slack


def _provisional_status(axes: Axes, probes: AxisProbes, status: Count) -> Array:
    """The status with which the search ended, unless the probes show that the floats ended it."""
    xp = library(probes.centre)
    status = xp.where(probes.findings.is_coarse, Status.IMPRECISE, status)
    is_at_end = axes.each(lambda p, x: p.space.layout.is_at_end(x), probes.centre) > 0
    is_cut_short = (is_at_end & (axes.is_integer | probes.rises_within(_LAST_STEP))).any()
    return xp.where(is_cut_short, Status.UNBOUNDED, status)
