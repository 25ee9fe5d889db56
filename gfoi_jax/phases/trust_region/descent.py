"""The trust region's iteration. It plans a few points, is told their outputs, and plans again.

    start → step ⇄ geometry → probes → step → confirmed
              └→ repeat          any stage → failed

A step that fails may have met a loss that is not smooth at this radius, or a model whose points lie
badly. In the second case the radius hardly shrinks, and the next point improves the geometry.
Failed steps raise the *doubt* and good ones lower it. Enough doubt ends the descent as failed.
"""

import enum
import functools
from typing import Any, NamedTuple, Self

import numpy as np

from gfoi_jax.core import control, hashing
from gfoi_jax.core.arrays import dot, library
from gfoi_jax.models import ratio_test
from gfoi_jax.phases.status import first_case
from gfoi_jax.phases.trust_region import local_model
from gfoi_jax.phases.trust_region.confirmation import Probes
from gfoi_jax.phases.trust_region.local_model import (
    PRECISE,
    ROUNDING,
    SMALL,
    Context,
    LocalModel,
    Merit,
    Proposal,
)
from gfoi_jax.phases.trust_region.region import Nearby, Point, Region, inverse

# The first points, and the first radius, in first scales.
_FIRST_STEP, _FIRST_RADIUS = 0.25, 2.0
# No step is taken while some slope is known only as from a difference over this many radii.
_BLIND = 1e4
# A shorter step than this, in radii, goes to the model's own minimum.
_INSIDE = 0.8
# After a failure with points that lay badly, the radius shrinks only by this factor.
_MILD_SHRINKING = 0.8
# The radius stays within this many lengths of the last step, but shrinks by no more than this.
_MAX_RADIUS, _MAX_SHRINKING = 4.0, 0.1
# The descent fails at this doubt, or when this many sets of probes have not held.
_MAX_DOUBT, _MAX_REFUTED = 10, 3
# A failed step adds 1 to the doubt, or this much over d if its points lay badly, but at most ½.
# With 0, the scorecard's kinked suite is worse.
_UNPOISED_DOUBT = 4
# It also fails after this many fits for each of d + 1. A crawl is better left to the evolution.
_MAX_FITS = 100
# If there is only a value to model, the evolution's surrogate catches up sooner as d grows. The
# limit is then _VALUE_ONLY_FITS/d², but at least _MIN_FITS. BBOB at d = 20 needs that.
_VALUE_ONLY_FITS, _MIN_FITS = 7_000, 15
# A spare then counts as this many fits, since the evolution makes better use of a batch. With 2,
# BBOB with eight trials pending loses a sixth of its area.
_SPARE_FITS = 16
# A probe whose call fails is tried this often in all.
_MAX_TRIES = 4
# From this doubt on, the centre is evaluated again. Noise drowns a gain this many times its size.
_REPEAT_DOUBT, _DROWNED = 2, 2


class Stage(enum.IntEnum):
    """What the planned points are for."""

    START, STEP, GEOMETRY, REPEAT, PROBES, CONFIRMED, FAILED = range(7)


class Descent(NamedTuple):
    """The state between two batches.

    Attributes:
        centre: The point about which the model was last fitted.
        leader: The point with the least merit so far. It is the centre of the next fit.
        first: The greatest value among the first points, and `spread` how much they varied, or
            the size of the least if that is less. They give the tolerances their scales.
        proposal: The model's last step.
        overshoot: The greatest `Proposal.overshoot` of the last few steps.
        planned: The points of the present stage, and `seen` their values and constraints so far.
        wanted: The rows of those that are to be evaluated, which is try number `num_tries`.
        probes: The last probes, and `num_refuted` how many sets have not held.
        floor: The probes vouch for a centre whose value is at least this. It is +inf if none have.
        slack: The gain under which the answer counts as unchanged.
        doubt: How far the failed steps outnumber the good ones, lately.
        num_spares: The evaluations that it had not planned.
    """

    stage: Any
    centre: Point
    leader: Point
    nearby: Nearby
    region: Region
    first: Any
    spread: Any
    proposal: Proposal
    overshoot: Any
    planned: np.ndarray
    seen: np.ndarray
    wanted: np.ndarray
    num_tries: int
    probes: Probes
    num_refuted: Any
    floor: Any
    slack: Any
    doubt: Any
    num_fits: Any
    num_spares: Any

    @classmethod
    def begin(
        cls, x: Any, prior: Any, limits: Any, widths: tuple[int, int], num_copies: int = 1
    ) -> Self:
        """Plan `num_copies` of the start `x`, and one point along each axis that is not fixed.

        `widths` are the numbers of constraints and of residuals.
        """
        num_constraints, num_residuals = widths
        xp, size, width = library(x, prior), len(x), 1 + num_constraints
        zeros = functools.partial(xp.zeros, dtype=x.dtype)
        zero, count = zeros(()), xp.zeros((), np.int32)
        centre = Point(x, zeros(width + num_residuals) + np.inf)
        steps = _FIRST_STEP * prior
        if limits is not None:
            steps = xp.where(limits[1] - x >= x - limits[0], steps, -steps)
        steps = xp.diag(steps)[xp.argsort(prior == 0, stable=True)]
        probes = Probes.empty(nearby := Nearby.empty(centre, num_residuals > 0))
        planned = x + xp.pad(steps[: (prior > 0).sum()], ((num_copies, 0), (0, 0)))
        levels, root = zeros(num_constraints), xp.diag(_FIRST_RADIUS * prior)
        multipliers = zeros(num_constraints + 2 * size * (limits is not None))
        return cls(
            stage=count + np.int32(Stage.START),
            centre=centre,
            leader=centre,
            nearby=nearby,
            region=Region(root, inverse(root), prior, zeros((width, size, size)), zero),
            first=zero - np.inf,
            spread=zero,
            proposal=Proposal(x, zero, zero, Merit(levels), multipliers, count > 0, levels, levels),
            overshoot=zero,
            planned=planned,
            seen=np.full((len(planned), width), np.inf, x.dtype),
            wanted=np.arange(len(planned)),
            num_tries=1,
            probes=probes,
            num_refuted=count,
            floor=zero + np.inf,
            slack=zero,
            doubt=zero,
            num_fits=count,
            num_spares=count,
        )

    def surrounded(self, known: Point, num_copies: int) -> "Descent":
        """Let these evaluations be the first points, so that only the start itself is planned."""
        values = known.outputs[known.outputs[:, 0] < np.inf, 0]
        first = np.quantile(values, 1 / 2) if len(values) else -np.inf
        new = self.including(known)._replace(first=self.first.dtype.type(first))
        return new._with_plan(self.planned[:num_copies])

    @property
    def is_done(self) -> bool:
        return self.stage >= Stage.CONFIRMED

    def vectors(self, rows: np.ndarray, seed: Any) -> np.ndarray:
        """These rows of the plan. Any that lie past its end are spares."""
        is_spare = rows >= len(self.wanted)
        vectors = self.planned[self.wanted[np.minimum(rows, len(self.wanted) - 1)]]
        if is_spare.any():
            vectors[is_spare] = self._spares(rows[is_spare], seed)
        return vectors

    def _spares(self, rows: Any, seed: Any) -> Any:
        """Points past the plan. They are scattered over the region about the step, or once the
        descent has ended, as the evolution would scatter them."""
        x, is_step = self.centre.x, self.stage == Stage.STEP
        xp, seed = library(x, rows), seed + self.num_fits.astype(np.uint32)
        scatter = hashing.scatter(seed, rows[:, None], len(x)).astype(x.dtype)
        radius = xp.where(is_step, xp.maximum(self.proposal.length, _MAX_SHRINKING), 1 / 2) / 2
        nearby = radius / len(x) ** 0.5 * dot(scatter, self.region.root)
        middle = xp.where(is_step, self.proposal.x, x)
        return middle + xp.where(self.is_done, scatter * self.region.prior, nearby)

    def told(self, new: Point, context: Context) -> "Descent":
        """The state after the wanted points, which are the stack `new`."""
        is_probing = self.stage == Stage.PROBES
        # The last few probes test the model, so it must not learn from them.
        is_test = is_probing & (self.wanted >= self.probes.num_fitted)
        now = self.including(Point(new.x, np.where(is_test[:, None], np.inf, new.outputs)))
        seen = self.seen.copy()
        seen[self.wanted] = new.outputs[:, : seen.shape[1]]
        now = now._replace(seen=seen)

        # The verdict needs every probe but the ray's, so those whose calls failed are tried again.
        (missing,) = np.nonzero(seen[: self.probes.num_fitted + 1, 0] == np.inf)
        if is_probing and len(missing) and self.num_tries < _MAX_TRIES:
            return now._replace(wanted=missing, num_tries=self.num_tries + 1)
        # Where the user's floats are coarser than ours, a new point can round to a known one.
        is_known = ((self.nearby.x == new.x[0]).all(axis=1) & self.nearby.is_valid).any()
        return now._replace(
            doubt=now.doubt + (is_known & (self.stage == Stage.GEOMETRY))
        )._advanced(context)

    def including(self, new: Point) -> "Descent":
        """Learn from a stack of evaluations, whether or not they were planned."""
        xp, merit = library(new), self.proposal.merit
        both = Point(*(xp.concatenate([a[None], b]) for a, b in zip(self.leader, new, strict=True)))
        # Before the first fit there is no merit, and the least violation comes first.
        broken = both.outputs[:, 1 : self.seen.shape[1]].max(axis=1, initial=0)
        row = xp.lexsort((merit(both.outputs), xp.where(self.stage == Stage.START, broken, 0)))[0]
        nearby = self.nearby.including(new, self.centre.x, self.region.whitening)
        return self._replace(leader=Point(both.x[row], both.outputs[row]), nearby=nearby)

    def _advanced(self, context: Context) -> "Descent":
        """Judge the planned points, fit the model again, and plan the next ones."""
        xp, merit = library(self.centre), self.proposal.merit
        rises = merit(self.seen) - merit(self.centre.outputs)
        is_valid = rises[0] < np.inf
        now, has_failed = self._judged(is_valid)
        model = LocalModel.fit(now.centre, now.nearby, now.region, context, now.first)
        proposal = model.proposal(self.proposal.multipliers, now.overshoot)

        was_probing = self.stage == Stage.PROBES

        def verdicts() -> tuple[Any, Any]:
            holds = self.probes.hold(model, proposal, self.seen, rises)
            return holds, context.wants_ray & self._wants_ray & self.probes.has_dip(self.seen)

        no = xp.zeros((), bool)
        holds, has_other_basins = control.cond(was_probing, verdicts, (no, no))
        now = now._replace(
            nearby=now.nearby._replace(is_new=xp.zeros_like(now.nearby.is_new)),
            region=model.region._replace(penalty=model.penalty(proposal.merit)),
            proposal=proposal,
            floor=xp.where(holds, self.centre.outputs[0] - self.probes.reach, now.floor),
            num_refuted=self.num_refuted + (was_probing & ~holds),
            num_fits=self.num_fits + 1,
        )
        stage, slack = now._next_stage(self, model, context, has_failed)
        is_drowned = (self.stage == Stage.REPEAT) & is_valid
        is_drowned &= _DROWNED * abs(rises[0]) > abs(self.proposal.gain)
        stage = xp.where(has_other_basins | is_drowned, Stage.FAILED, stage)
        now = now._replace(stage=stage, slack=slack)
        seed = context.seed + now.num_fits.astype(np.uint32)
        # If the last call failed, the way downhill may lead into a wall.
        return now._planned(model, seed, is_valid, context.wants_ray)

    @property
    def _is_overdue(self) -> Any:
        size = len(self.centre.x)
        if len(self.centre.outputs) > 1:
            return self.num_fits > _MAX_FITS * (size + 1)
        each = min(max(_VALUE_ONLY_FITS // size**2, _MIN_FITS), _MAX_FITS)
        return self.num_fits + _SPARE_FITS * self.num_spares > each * (size + 1)

    @property
    def _wants_ray(self) -> Any:
        """Only the first probes look for other basins."""
        return (self.floor == np.inf) & (self.num_refuted == 0)

    def _judged(self, is_valid: Any) -> tuple["Descent", Any]:
        """Move the centre to the leader, apply the ratio test, and say whether a step has failed.

        `is_valid` says whether the first of the planned points gave a value.
        """
        xp, step, is_step = library(self.centre), self.proposal, self.stage == Stage.STEP
        gain = step.merit(self.centre.outputs) - step.merit(self.leader.outputs)
        ratio = xp.where(gain > 0, gain / abs(step.gain), 0)
        has_failed = is_step & (ratio < ratio_test.POOR)
        is_good = is_step & (ratio >= ratio_test.GOOD)
        # Points that already lie well get a geometry step only if the model sees no way inside the
        # constraints. It may see one in a smaller region.
        is_stuck = (self.stage == Stage.GEOMETRY) & step.is_poised
        is_blocked = is_stuck | ((self.stage == Stage.GEOMETRY) & ~is_valid)
        unpoised = min(_UNPOISED_DOUBT / len(step.x), 1 / 2)
        blame = is_blocked + has_failed * xp.where(step.is_poised, 1, unpoised)

        factor = ratio_test.next_radius(1.0, step.length, ratio)
        factor = xp.where(has_failed & ~step.is_poised, _MILD_SHRINKING, factor)
        factor = xp.maximum(xp.minimum(factor, _MAX_RADIUS * step.length), _MAX_SHRINKING)
        # After the probes, steps are short because the minimum is near. The points are still good.
        is_kept = (self.leader.outputs[0] >= self.floor) & ~has_failed
        otherwise = xp.where(is_stuck, 1 / 2, xp.where(is_blocked, _MILD_SHRINKING, 1))
        factor = xp.where(is_step & ~is_kept, factor, otherwise)
        finest = local_model.finest_move(self.leader.x, self.region.whitening)

        overshoot = xp.minimum(step.overshoot(self.seen[0, 1:]), 1)
        values = self.seen[:, 0]
        top, least = xp.where(values < np.inf, values, -np.inf).max(), values.min()
        top = xp.maximum(top, self.first)
        found, kept = (top, xp.minimum(top - least, abs(least))), (self.first, self.spread)
        first, spread = control.choose(self.stage == Stage.START, found, kept)
        new = self._replace(
            centre=self.leader,
            region=self.region.resized(xp.maximum(factor, 4 * finest)),
            doubt=xp.maximum(self.doubt + blame - is_good, 0),
            overshoot=xp.where(is_step, xp.maximum(self.overshoot / 4, overshoot), self.overshoot),
            first=first,
            spread=spread,
        )
        return new, has_failed

    def _next_stage(
        self, before: "Descent", model: LocalModel, context: Context, has_failed: Any
    ) -> tuple[Any, Any]:
        """What to do next, and the `slack` that the centre would have as an answer.

        `before` is the state before this fit. The first case that holds decides.
        """
        xp, step, best = library(self.centre), self.proposal, context.best
        x, value, gain = self.centre.x, self.centre.outputs[0], abs(step.gain)
        small, precise, rounding = map(model.negligible, (SMALL, PRECISE, ROUNDING))
        is_enough = np.False_
        if context.tolerances is not None:
            losses, points = (value, gain, self.spread), (x, abs(step.x - x), self.region.prior)
            is_enough = context.tolerances.allow(losses, points) & (step.length < _INSIDE)
        # Within an equality's tolerance, the value can be a little lower than on the equality.
        slack = 4 * (precise + gain) + context.equality_tol * model.equality_force(step)
        is_feasible = step.merit(self.centre.outputs) - value <= 4 * (small + gain)

        is_probed = value >= self.floor
        wants_probes = ((gain <= small) | is_enough) & ~is_probed
        # The first step that is precise enough is still taken, since it adds digits to x.
        was_precise = (before.stage == Stage.STEP) & (abs(before.proposal.gain) <= precise)
        is_last = is_enough | (gain <= xp.where(was_precise, precise, rounding))
        is_last &= is_probed & (best.violation == 0)
        is_hopeless = (self.doubt >= _MAX_DOUBT) | (self._is_overdue)
        may_be_noise = (self.doubt > before.doubt) & (self.doubt >= _REPEAT_DOUBT)
        cases = [
            (~(model.is_finite & (value < np.inf) & xp.isfinite(step.gain)), Stage.FAILED),
            ((model.interpolation.resolution > _BLIND) & ~is_hopeless, Stage.GEOMETRY),
            (wants_probes & ~(is_feasible | is_hopeless), Stage.GEOMETRY),
            # Some evaluation elsewhere is lower than this minimum.
            (is_last & (best.value < value - slack - small), Stage.FAILED),
            (is_last & (best.value <= value + slack), Stage.CONFIRMED),
            (is_hopeless | (wants_probes & (self.num_refuted >= _MAX_REFUTED)), Stage.FAILED),
            (wants_probes & (model.is_coarse | context.is_noisy), Stage.FAILED),
            (wants_probes, Stage.PROBES),
            (may_be_noise & context.may_repeat, Stage.REPEAT),
            (has_failed & ~step.is_poised, Stage.GEOMETRY),
        ]
        return first_case(cases, Stage.STEP), slack + small

    def _planned(
        self, model: LocalModel, seed: Any, is_downhill: Any, wants_ray: bool
    ) -> "Descent":
        """Plan the points of the present stage."""
        if self.stage == Stage.STEP:
            hessian = model.subproblem.lagrangian_hessian(self.proposal.multipliers)
            region = self.region.reshaped(self.centre.x, hessian)
            return self._replace(region=region)._with_plan(self.proposal.x[None])
        if self.stage == Stage.GEOMETRY:
            return self._with_plan(model.least_certain(is_downhill)[None])
        if self.stage != Stage.PROBES:
            return self._with_plan(self.centre.x[None])
        probes, region = self.probes.about(model, self.proposal, seed)
        new = self._replace(
            stage=np.int32(Stage.PROBES if probes.is_complete else Stage.FAILED),
            nearby=self.nearby.only_at(self.centre.x),
            region=region,
            probes=probes,
        )
        new = new._with_plan(probes.x)
        return new._replace(wanted=new.wanted[: probes.count(wants_ray & self._wants_ray)])

    def _with_plan(self, x: np.ndarray) -> "Descent":
        seen = np.full((len(x), self.seen.shape[1]), np.inf, self.seen.dtype)
        return self._replace(planned=x, seen=seen, wanted=np.arange(len(x)), num_tries=1)
