"""Scale estimation: before the first step, find each coordinate's scale by probing about `x0`.

A coordinate's scale is the step along it that changes the loss by a target amount, which all
coordinates share (`bracketing.py`). In those units the loss is about equally steep along each axis.

The probes start from a prior, which comes from `sigma`, the size of `x0` and the bounds. The first
row is `x0` itself, so the answer is never worse than the start. Coordinates with a `sigma` are not
probed, and nor is any if there are too many for the budget. The phase is then a single batch.
"""

import math

import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import Array, Real, absolute, library
from gfoi_jax.core.outliers import divide
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.axes import Axes, leaf_means
from gfoi_jax.phases.axis_probing import AxisProbing
from gfoi_jax.phases.base import Update
from gfoi_jax.phases.probing import MAX_AXES, AxisProbes
from gfoi_jax.phases.state import Baseline, Scales, SearchState
from gfoi_jax.phases.status import Outcome
from gfoi_jax.trials.archive import Archive

# A start is taken to be off by about this share of its size, until the loss says otherwise.
_SHARE_OF_SIZE = 1 / 4
# Bounds whose range is more than this many times a start's size say nothing about its scale.
_GENEROUS = 64
# More coordinates than this, as in a network, are probed only if the budget has this many
# evaluations for each. The probes usually take a tenth of that.
_MANY, _EVALS_PER_AXIS = 256, 64
# Among so many, an entry whose size is this far from its leaf's usual one is in other units.
_OTHER_UNITS = 2**12
# A scale grows past its prior only to what the probes found, over this. Each holds with the other
# axes fixed, so all together they are too wide. With 1, 3% of the fits of a peak lose the peak.
_CAUTION = 4
# After the trust region, the search is at least as wide as this share of the way that it has come.
_SHARE_OF_WAY = 1 / 16
# Each later round starts this many times wider than the last, as far as there is reason to.
_ROUND_WIDENING = 8.0
# The noise at the start is taken to hold up to this many first standard deviations away.
_NOISE_REACH = 6


def initial_scales(axes: Axes, start: PyTree, like: Real) -> Scales:
    """The scales before any probe. `axes` views the family's first params, for this start, and
    `like` is a value of the loss."""
    x0, (lower, upper), widest = axes.ravel_start(start), axes.limits, axes.widest
    xp = library(x0, lower)
    sizes = absolute(x0) if len(x0) <= _MANY else _pooled(axes, absolute(x0))
    is_boxed = (upper - lower) / _GENEROUS <= sizes
    guess = xp.where(is_boxed, widest, xp.minimum(_SHARE_OF_SIZE * sizes, widest))
    guess = xp.where(guess > 0, xp.maximum(guess, xp.minimum(axes.granularity(x0), widest)), 0)
    prior = xp.where(axes.has_sigma | ~(guess > 0), axes.first_stds, guess)
    baseline = Baseline(*(xp.full_like(like, number) for number in (np.inf, 0, 1)))
    return Scales(x0, prior, prior, xp.zeros((), bool), baseline)


def is_affordable(size: int, num_evals: float) -> bool:
    """Whether a search in `size` coordinates with this budget should probe each of them."""
    return size <= _MANY or (size <= MAX_AXES and num_evals >= _EVALS_PER_AXIS * size)


def _pooled(axes: Axes, sizes: Array) -> Array:
    """Each entry takes the mean size in its leaf, unless it seems to be in other units.

    Among many random weights some are small by chance, and should not keep a tiny scale.
    """
    xp = library(sizes)

    def mean_over(values: Array, is_counted: Array) -> Array:
        share = axes.each(leaf_means, is_counted.astype(sizes.dtype))
        return divide(axes.each(leaf_means, xp.where(is_counted, values, 0)), share)

    logs = xp.log2(xp.where(sizes > 0, sizes, 1))
    is_apart = (sizes > 0) & (absolute(logs - mean_over(logs, sizes > 0)) > math.log2(_OTHER_UNITS))
    return xp.where(is_apart, sizes, mean_over(sizes, ~is_apart))


def later_scales(axes: Axes, scales: Scales, round: int) -> Array:
    """The first standard deviations of a later round. A scale found near `x0` may be too local, so
    it grows towards the size of the start, or towards the bounds' share. A `sigma` does not."""
    limit = np.where(axes.widest < np.inf, axes.widest, scales.prior / _SHARE_OF_SIZE)
    wider = scales.first * _ROUND_WIDENING ** min(round, 32)
    return np.where(
        axes.has_sigma, scales.first, np.minimum(wider, np.maximum(scales.first, limit))
    )


def _off_corner(axes: Axes, x: Array, stds: Array) -> Array:
    """In a corner of the bounds, the folds would turn each mirrored pair into one point twice."""
    lower, upper = axes.limits
    is_corner = (((x == lower) | (x == upper)) & ~axes.is_integer).all()
    return x + is_corner * library(x, stds).where(x == lower, stds, -stds) / 2


class ScaleEstimation(AxisProbing):
    """It runs once, before the first evolution."""

    name = "scale estimation"

    def start(self, state: SearchState) -> Update[AxisProbes]:
        assert state.scales is not None
        axes, (x0, prior, *_) = self.setup.axes(state), state.scales
        xp, granularity = library(x0, prior), axes.granularity(x0)
        is_probed = ~axes.has_sigma & (prior > 0) & self.setup.probes_start
        prior = xp.where(is_probed, xp.maximum(prior, granularity), prior)
        finest = xp.maximum(4 * axes.spacing(x0), granularity)
        # A plain 0 has no last digit to set a finest step, so the prior stands in for it.
        probes = AxisProbes.begin(
            axes,
            x0,
            prior=prior,
            finest=xp.where((x0 == 0) & (granularity == 0), prior, xp.minimum(finest, prior)),
            extent=prior,
            is_probed=is_probed,
            is_answer=False,
            dtype=state.archive.best.value.dtype,
        )
        stepper = self.setup.stepper
        probes = probes._replace(is_noisy=bool(stepper.noisy), shares_keys=stepper.shares_keys)
        return Update(state, probes)

    def finish(self, state: SearchState, probes: AxisProbes) -> tuple[SearchState, Outcome]:
        """Start the first local run with the scales that were found."""
        assert state.scales is not None
        axes, best, x0 = self.setup.axes(state), state.archive.best, state.scales.start
        way = 0 * x0
        # The trust region, or a phase before it, has left the mean at its best point.
        if state.starts_left is not None or state.beliefs is not None:
            x0, way = axes.mean, absolute(axes.mean - x0)
        stds, x = self.usable_scales(state, probes), axes.ravel(best.x)
        xp = library(stds, x)
        if not self.setup.stepper.noisy:  # Noise would hide the changes of a narrower search.
            stds = xp.maximum(xp.minimum(stds, probes.prior), stds / _CAUTION)
        if axes.has_discrete_moves:
            stds = xp.maximum(stds, axes.each(lambda p: p.floors))
        # The scales do not hold at a distant probe. But a point that beats all the probes, whose
        # least value `termination` holds, is one that the user added. The search goes on from it.
        is_better_start = (absolute(x - x0) <= 2 * stds).all() | (
            best.value < state.termination.least
        )
        centre = xp.where(is_better_start & (best.value < np.inf), x, x0)
        if state.evidence is not None:
            # Far from the start the noise may be much larger, and a probe's value mere luck.
            is_kept = is_better_start | (absolute(x - x0) <= _NOISE_REACH * stds).all()
            inf, newest = xp.full_like(best.value, np.inf), state.archive.newest
            best = control.choose(is_kept, best, best._replace(value=inf, violation=inf))
            newest = newest and control.choose(is_kept, newest, newest.emptied())
            state = state._replace(archive=Archive(best, newest))
        # Far from the start, the scales that were found there may be far too narrow.
        widths = xp.maximum(stds, _SHARE_OF_WAY * way)
        state = self.with_local_run(
            state, axes.restarted_at(_off_corner(axes, centre, widths), widths)
        )
        is_noisy = bool(self.setup.stepper.noisy)
        value = xp.where(probes.violation == 0, probes.value, np.inf)
        baseline = Baseline(
            value, probes.noise if is_noisy else xp.zeros_like(value), probes.num_draws
        )
        scales = state.scales._replace(first=stds, is_known=xp.ones((), bool), baseline=baseline)  # type: ignore[union-attr]
        return state._replace(scales=scales), Outcome.READY
