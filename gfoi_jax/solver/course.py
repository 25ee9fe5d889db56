"""An adaptive search's course: find the first scale, search, and check the answer.

It goes in legs, each a survey and then ordinary steps. The first survey is about `x0`. A search
that has ended has only shown that it narrowed, so the next survey is about its answer, and the next
leg starts wide again. If that comes back with no gain, the answer is confirmed. If it gains, its
end is checked in turn.

All of it works in JAX, and in NumPy with a leading axis of restarts.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.adapted import NEAR_ZERO, Adapted
from gfoi_jax.solver.axes import Axes
from gfoi_jax.solver.status import Status
from gfoi_jax.solver.stopping import Watch, Watched, is_decisive, is_on_plateau, is_settled
from gfoi_jax.solver.survey import Survey

# A start is taken to be off by about this share of its size, until the loss says otherwise.
_OF_SIZE = 1 / 4
# Bounds whose range is more than this many times a start's size say nothing of its scale.
_GENEROUS = 64
# With more coordinates, as in a network, probing each would cost more than a short run has.
MAX_OPENING_AXES = 256
# A check widens the last shape by this factor, and after each gain by this factor more.
_WIDENING = 100.0
MAX_LEGS = 24
# A check that starts afresh draws this share of its bits and choices evenly.
_DOUBT = 0.5
# A loss that rises within this step of the last number on a log scale would fall past it.
_LAST_STEP = 8.0
# Each later round starts this many times wider than the last, as far as there is reason to.
_ROUND_WIDENING = 8.0


class Course(NamedTuple):
    """What is kept from leg to leg.

    Attributes:
        scales: The first leg's standard deviations.
        legs: The legs that have begun their steps in this round.
        widening: The factor for the next check. It is 0 after one that did not come back.
        claim: The status with which the search ended, which the present leg checks.
        assured: Values from this one up have been checked, with the status `verdict`.
    """

    scales: Any
    legs: Any
    widening: Any
    claim: Any
    assured: Any
    verdict: Any

    @classmethod
    def start(cls, scales: Any, like: Any) -> Self:
        """`like` is shaped like a value of the loss."""
        xp = library(scales, like)
        legs = xp.zeros(like.shape, np.int32)
        running, inf = legs + np.int32(Status.RUNNING), xp.full_like(like, np.inf)
        return cls(scales, legs, xp.full_like(like, _WIDENING), running, inf, running)

    def extent(self, x: Any) -> Any:
        """The greater of each coordinate's size and its first scale."""
        xp = library(x, self.scales)
        return xp.maximum(xp.abs(x), self.scales)

    def in_next_round(self) -> "Course":
        """A later round keeps the scales, and what has been checked."""
        fresh = self.start(self.scales, self.assured)
        return fresh._replace(assured=self.assured, verdict=self.verdict)


def priors(axes: Axes, start: PyTree) -> Any:
    """The first standard deviations, as far as `sigma`, `x0` and the bounds tell them."""
    x0, (lower, upper) = axes.start(start), axes.limits
    xp = library(x0, lower)
    sizes = xp.abs(x0) if x0.shape[-1] <= MAX_OPENING_AXES else axes.each(_leaf_sizes, x0)
    is_boxed = (upper - lower) / _GENEROUS <= sizes
    guess = xp.where(is_boxed, axes.widest, xp.minimum(_OF_SIZE * sizes, axes.widest))
    guess = xp.where(guess > 0, xp.maximum(guess, xp.minimum(axes.granularity(x0), axes.widest)), 0)
    return xp.where(axes.is_given | ~(guess > 0), axes.each(lambda p: p.first_stds), guess)


def opening(axes: Axes, start: PyTree, like: Any) -> Survey:
    """The survey about `x0`. Even if it has nothing to ask, it evaluates `x0`."""
    x0, prior = axes.start(start), priors(axes, start)
    xp = library(x0, prior)
    spacing = axes.each(lambda p: p.space.layout.resolution) * xp.abs(x0)
    is_asked = ~axes.is_given & (prior > 0) & (x0.shape[-1] <= MAX_OPENING_AXES)
    granularity = axes.granularity(x0)
    prior = xp.where(is_asked, xp.maximum(prior, granularity), prior)
    finest = xp.where((x0 == 0) & (granularity == 0), prior, xp.maximum(4 * spacing, granularity))
    return Survey.begin(axes, x0, (prior, xp.minimum(finest, prior), prior), is_asked, False, like)


def check(axes: Axes, watched: Watched, course: Course) -> Survey:
    """The survey about the best point."""
    x, (lower, upper) = axes.ravel(watched.state.best_x), axes.limits
    xp, stds = library(x), axes.stds_at(x)
    extent = course.extent(x)

    def least_steps(sizes: Any, is_zero: Any) -> Any:
        # A search that strayed on a plateau has units that say nothing about its best point.
        def own(part: Adapted, extent: Any, sizes: Any, is_zero: Any) -> Any:
            units = xp.minimum(part.first_stds, extent)
            return part._replace(first_stds=units).finest(sizes, is_zero)

        return axes.each(own, extent, sizes, is_zero)

    # A coordinate that has shrunk to nothing may be 0, or just far smaller than it started. Only
    # from 0 itself can probes tell which.
    vanishing = least_steps(0 * x, x == x)
    is_zero = (
        (xp.abs(x) <= NEAR_ZERO * xp.minimum(stds, 2 * vanishing)) & (lower <= 0) & (upper >= 0)
    )
    granularity = axes.granularity(x)
    x = xp.where(is_zero & (granularity == 0), 0, x)
    sizes, room = xp.abs(x), xp.maximum(upper - x, x - lower)
    spacing = axes.each(lambda p: p.space.layout.resolution) * sizes
    finest = xp.maximum(2 * least_steps(sizes, sizes == 0), spacing)
    finest = xp.where(axes.is_integer, granularity, xp.maximum(finest, granularity))
    prior = xp.maximum(xp.minimum(_WIDENING * stds, course.scales), 16 * finest)
    prior = xp.where(axes.is_integer, granularity, prior)
    steps = xp.minimum(prior, room), xp.minimum(finest, room), extent
    return Survey.begin(axes, x, steps, room > 0, True, watched.state.best_value)


def next_leg(
    axes: Axes, watched: Watched, course: Course, survey: Survey
) -> tuple[Watched, Course]:
    """The search after a survey, ready for its steps."""
    (state, watch, memory), found, is_check = watched, survey.findings, survey.is_check
    xp, best = library(state, survey), axes.ravel(state.best_x)
    stds = xp.minimum(survey.stds, axes.widest)
    stds = xp.where(stds > 0, stds, 0)
    if axes.is_mixed:
        floors = axes.each(lambda p: p.floors)
        stds = xp.where(is_check[..., None] & axes.is_integer, floors, xp.maximum(stds, floors))
    is_near = xp.all(xp.abs(best - survey.centre) <= 2 * stds, axis=-1)
    centre = arrays.where((is_check | is_near) & (state.best_value < np.inf), best, survey.centre)

    # It widens no further than the search began, on the geometric mean.
    own = axes.each(lambda p: p.stds)
    last = xp.minimum(own, survey.extent)
    moves = (last > 0) & (course.scales > 0)
    room = xp.where(moves, xp.log2(course.scales / last), 0).sum(-1) / xp.maximum(moves.sum(-1), 1)
    widening = is_check * xp.minimum(course.widening, xp.exp2(xp.maximum(room, 0)))
    # On a kink a narrow search can come back though there is a way down. So can one whose discrete
    # parts cannot move unless others do. Both start afresh.
    is_patient = is_check & found.is_kinked
    is_afresh = (is_patient | (is_check & axes.is_mixed)) & (course.widening > 0)
    stds = arrays.where(is_afresh, xp.maximum(stds, course.scales), stds)
    widening = xp.where(is_afresh, 0, widening)
    units = xp.minimum(axes.each(lambda p: p.first_stds), survey.extent)
    widths = xp.hypot(widening[..., None] * last, stds)
    units = xp.where(survey.is_zero, widths, xp.maximum(units, widths))
    stretches = widening[..., None] * xp.where(last < own, last / own, 1)
    if axes.is_mixed:
        reopened = axes.reopened(state.best_x, _DOUBT * is_afresh).params
        axes = Axes(axes.family, arrays.where(is_check, reopened, axes.params))
    params = axes.placed(centre, stds, stretches, arrays.where(is_check, units, stds))

    # If 0 is the best place for some coordinates, the search need only come as near as it was.
    holds = survey.value - found.tolerance <= state.best_value
    slack = 4 * (found.tolerance + xp.where(holds, found.zeros_tolerance, 0))
    # If an integer's neighbour was better, that counts as a gain, so that its own are tried too.
    has_moved = xp.any(axes.is_integer & (best != survey.centre), axis=-1)
    value = xp.where(has_moved & (survey.value < np.inf), survey.value, state.best_value)
    band = xp.stack([value - found.tolerance, value + slack], axis=-1)
    fresh = Watch.start(watch.rival)._replace(greatest=watch.greatest)
    fresh = fresh._replace(band=arrays.where(is_check, band, fresh.band), is_patient=is_patient)
    claim = xp.where(is_check & found.is_coarse, np.int32(Status.IMPRECISE), course.claim)
    is_at_end = axes.each(lambda p, x: p.space.layout.is_at_end(x), survey.centre) > 0
    is_cut_short = xp.any(is_at_end & (axes.is_integer | survey.rises_within(_LAST_STEP)), axis=-1)
    claim = xp.where(is_check & is_cut_short, np.int32(Status.UNBOUNDED), claim)
    scales = arrays.where(is_check, course.scales, stds)
    state = state._replace(params=params, count=xp.zeros_like(state.count))
    memory = memory and memory.for_leg(is_check, ~axes.is_given.any(axis=-1))
    onward = course._replace(scales=scales, legs=course.legs + 1, claim=claim)
    return Watched(state, fresh, memory), onward


def judged(axes: Axes, watched: Watched, course: Course) -> tuple[Watched, Course]:
    """Draw the conclusion of a leg, if it has ended and was a check."""
    (state, watch, _), xp = watched, library(watched, course)
    low, high = watch.band[..., 0], watch.band[..., 1]
    is_due = (high >= low) & (watch.status != Status.RUNNING) & ~is_decisive(watch.status)
    # A staircase has no one bottom to come back to. It is enough that a narrow leg gains nothing.
    extent = course.extent(axes.ravel(state.best_x))
    is_near = xp.any(axes.each(lambda p: p.stds) < extent, axis=-1)
    is_at_rest = is_on_plateau(watch) | (axes.is_mixed & (watch.status == Status.CONVERGED))
    is_stepped = (course.widening == 0) & is_near & is_at_rest
    has_gained, is_back = state.best_value < low, (watch.least <= high) | is_stepped
    is_confirmed = is_back & ~has_gained
    is_lost = ~is_back & ~has_gained
    gives_up = (is_lost & (course.widening == 0)) | (course.legs >= MAX_LEGS)
    is_closed = is_confirmed | gives_up
    is_news = has_gained & is_settled(watch.status)
    status = xp.where(is_news, watch.status, course.claim)
    is_fault = (status == Status.IMPRECISE) | (status == Status.UNBOUNDED)
    status = xp.where(is_fault, np.int32(Status.STALLED), status)
    verdict = xp.where(is_confirmed, course.claim, np.int32(Status.UNCONFIRMED))
    new = course._replace(
        widening=xp.where(is_lost, 0, _WIDENING * xp.clip(course.widening, 1, 1e20)),
        assured=xp.where(is_closed, xp.minimum(low, state.best_value), course.assured),
        verdict=xp.where(is_closed, verdict, course.verdict),
    )
    ended = watch._replace(status=status, band=Watch.start(watch.rival).band)
    watch, course = arrays.where(is_due, (ended, new), (watch, course))
    return watched._replace(watch=watch), course


def needs_check(watched: Watched, course: Course) -> Any:
    """Whether the search has ended with an answer that is yet to be checked."""
    state, watch, _ = watched
    is_answer = (state.best_violation == 0) & library(state).isfinite(state.best_value)
    return is_settled(watch.status) & is_answer & (state.best_value < course.assured)


def reopened(watched: Watched, course: Course) -> tuple[Watched, Course]:
    """Turn the search's ending into a claim, for a check to test."""
    watch = watched.watch
    running = watch._replace(status=library(watch).full_like(watch.status, Status.RUNNING))
    return watched._replace(watch=running), course._replace(claim=watch.status)


def later_round(axes: Axes, start: PyTree, scales: Any, round: Any) -> Any:
    """A later round's first params."""
    stds = later_stds(axes, start, scales, round)
    return axes.placed(axes.start(start), stds, None, stds)


def later_stds(axes: Axes, start: PyTree, scales: Any, round: Any) -> Any:
    """Its standard deviations. A scale that was found near `x0` may be too local."""
    xp = library(scales)
    reason = xp.where(axes.widest < np.inf, axes.widest, priors(axes, start) / _OF_SIZE)
    wider = scales * _ROUND_WIDENING ** xp.minimum(round, 32).astype(scales.dtype)
    return xp.where(axes.is_given, scales, xp.minimum(wider, xp.maximum(scales, reason)))


def _leaf_sizes(part: Adapted, x0: Any) -> Any:
    """For each coordinate, the mean size of its leaf's entries."""
    xp, layout = library(x0), part.space.layout.plain
    pieces = xp.split(xp.abs(x0), np.cumsum(layout.sizes)[:-1].tolist(), axis=-1)
    means = [(a / a.shape[-1]).sum(-1, keepdims=True) + 0 * a for a in pieces if a.shape[-1]]
    return xp.concatenate(means, axis=-1)
