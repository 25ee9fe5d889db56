"""The trust region's iteration. It plans a few points, is told their outputs, and plans again.

    start → step ⇄ geometry → probes → step → confirmed
              └→ repeat          any stage → failed

A step that fails may have met a loss that is not smooth at this radius, or a model whose points lie
badly. In the second case the radius hardly shrinks, and the next point improves the geometry.
Failed steps raise the *failure score* and good ones lower it. A high score ends the descent as
failed. The shapes are those of `region.py`.
"""

import enum
from typing import NamedTuple, Self

import numpy as np

from gfoi_jax.core import hashing
from gfoi_jax.models import ratio_test
from gfoi_jax.phases.tolerances import Tolerances
from gfoi_jax.phases.trust_region import confirmation
from gfoi_jax.phases.trust_region.confirmation import Probes
from gfoi_jax.phases.trust_region.local_model import (
    PRECISE,
    ROUNDING,
    SMALL,
    DescentContext,
    LocalModel,
    Proposal,
    finest_move,
)
from gfoi_jax.phases.trust_region.region import Ellipsoid, Sample, SampleSet

# The first points lie this many first scales from the start.
_FIRST_STEP = 0.25
# The first radius, in first scales.
_FIRST_RADIUS = 2.0
# No step is taken while some slope is known only as from a difference over this many radii.
_BLIND = 1e4
# A shorter step than this, in radii, goes to the model's own minimum.
_INSIDE = 0.8
# After a failure with points that lay badly, the radius shrinks only by this factor.
_MILD_SHRINKING = 0.8
# The radius stays within this many lengths of the last step, so that the model stays local.
_MAX_RADIUS = 4.0
# One short step shrinks it by no more than this factor.
_MAX_SHRINKING = 0.1
# It is at least this many times the distance at which rounding hides a slope.
_MIN_RADIUS = 4
# The descent fails at this failure score.
_MAX_FAILURE_SCORE = 10
# A failed step adds 1 to the score, or this much over d if its points lay badly, but at most ½.
# With 0, the scorecard's kinked suite is worse.
_UNPOISED_FAILURE = 4
# From this score on, the centre is evaluated again, since the failures may come from noise.
_REPEAT_SCORE = 2
# Noise drowns a gain that is under this many times its size.
_DROWNED = 2
# The descent also fails when this many sets of probes have not held.
_MAX_REFUTED = 3
# It also fails after this many fits for each of d + 1. A crawl is better left to the evolution.
_MAX_FITS = 100
# If there is only a value to model, the evolution's surrogate catches up sooner as d grows. The
# limit is then this over d². BBOB at d = 20 needs that.
_VALUE_ONLY_FITS = 7_000
# That limit is at least this.
_MIN_FITS = 15
# A spare then counts as this many fits, since the evolution makes better use of a batch. With 2,
# BBOB with eight trials pending loses a sixth of its area.
_SPARE_FITS = 16
# A probe whose call fails is tried this often in all, since calls may fail at random.
_MAX_TRIES = 4


class DescentStage(enum.IntEnum):
    """What the planned points are for."""

    START, STEP, GEOMETRY, REPEAT, PROBES, CONFIRMED, FAILED = range(7)


class TrustRegionState(NamedTuple):
    """One descent, between two plans.

    Attributes:
        centre: The point about which the model was last fitted.
        leader: The point with the least merit so far. It is the centre of the next fit.
        proposal: The model's last step.
        planned: The points of the present stage, with the values and constraints told so far.
        wanted: The rows of those that are to be evaluated now, for try number `num_tries`.
        first_value: The greatest value among the first points.
        first_spread: How much those varied, or the size of the least if that is less.
        overshoot: The greatest `Proposal.overshoot` of the last few steps.
        probes: The last probes.
        num_refuted: How many sets of probes have not held.
        floor: The probes vouch for a centre whose value is at least this. It is +inf if none have.
        slack: The gain under which the answer counts as unchanged.
        failure_score: How far the failed steps outnumber the good ones, lately.
        num_spares: The evaluations that it had not planned.
    """

    stage: DescentStage
    centre: Sample
    leader: Sample
    samples: SampleSet
    region: Ellipsoid
    proposal: Proposal
    planned: Sample
    wanted: np.ndarray
    num_tries: int = 1
    first_value: float = -np.inf
    first_spread: float = 0.0
    overshoot: float = 0.0
    probes: Probes = Probes(np.empty(0), 0.0, 0.0)
    num_refuted: int = 0
    floor: float = np.inf
    slack: float = 0.0
    failure_score: float = 0.0
    num_fits: int = 0
    num_spares: int = 0

    @classmethod
    def begin(
        cls,
        x: np.ndarray,
        prior: np.ndarray,
        limits: tuple[np.ndarray, np.ndarray] | None,
        num_constraints: int,
        num_residuals: int,
        num_copies: int,
    ) -> Self:
        """Plan `num_copies` of the start `x`, and one point along each axis that is not fixed."""
        steps = _FIRST_STEP * prior
        if limits is not None:
            lower, upper = limits
            steps = np.where(upper - x >= x - lower, steps, -steps)
        points = x + np.concatenate([np.zeros((num_copies, len(x))), np.diag(steps)[prior > 0]])
        start = Sample(x, np.full(1 + num_constraints + num_residuals, np.inf))
        return cls(
            stage=DescentStage.START,
            centre=start,
            leader=start,
            samples=SampleSet.empty(len(x), len(start.outputs), num_residuals > 0),
            region=Ellipsoid.along_axes(prior, _FIRST_RADIUS, num_constraints),
            proposal=Proposal.staying(x, num_constraints),
            planned=Sample(points, np.full((len(points), 1 + num_constraints), np.inf)),
            wanted=np.arange(len(points)),
        )

    def surrounded(self, known: Sample, num_copies: int) -> "TrustRegionState":
        """Let these evaluations be the first points, so that only the start itself is planned."""
        new = self.including(known)._with_plan(DescentStage.START, self.planned.x[:num_copies])
        values = known.outputs[known.outputs[:, 0] < np.inf, 0]
        return new._replace(first_value=np.median(values)) if len(values) else new

    @property
    def is_done(self) -> bool:
        return self.stage >= DescentStage.CONFIRMED

    @property
    def num_constraints(self) -> int:
        return len(self.region.hessians) - 1

    def vectors(self, rows: np.ndarray, seed: int) -> np.ndarray:
        """These rows of the plan. Any that lie past its end are spares."""
        vectors = self.planned.x[self.wanted.take(rows, mode="clip")]
        is_spare = rows >= len(self.wanted)
        if is_spare.any():
            vectors[is_spare] = self._spares(rows[is_spare], seed)
        return vectors

    def including(self, new: Sample) -> "TrustRegionState":
        """Learn from a stack of evaluations, whether or not they were planned."""
        is_valid = new.outputs[:, 0] < np.inf
        if not is_valid.all():
            new = Sample(new.x[is_valid], new.outputs[is_valid])
        outputs = np.concatenate([self.leader.outputs[None], new.outputs])
        if self.stage == DescentStage.START:
            # Before the first fit there is no merit, and the least violation comes first.
            violations = outputs[:, 1 : 1 + self.num_constraints].max(axis=1, initial=0)
            row = np.lexsort((outputs[:, 0], violations))[0]
        else:
            row = self.proposal.merit(outputs).argmin()
        leader = Sample(new.x[row - 1], outputs[row]) if row else self.leader
        samples = self.samples.including(new, self.centre.x, self.region.whitening)
        return self._replace(leader=leader, samples=samples)

    def told(self, new: Sample, context: DescentContext) -> "TrustRegionState":
        """The state after the wanted points, which are the stack `new`."""
        planned = Sample(self.planned.x.copy(), self.planned.outputs.copy())
        planned.x[self.wanted] = new.x
        planned.outputs[self.wanted] = new.outputs[:, : 1 + self.num_constraints]
        now = self._replace(planned=planned)
        if self.stage == DescentStage.GEOMETRY and self.samples.is_at(new.x[0]).any():
            # Where the user's floats are coarser than ours, a new point can round to a known one.
            now = now._replace(failure_score=self.failure_score + 1)
        if self.stage != DescentStage.PROBES:
            return now.including(new)._advanced(context)

        # The last few probes test the model, so it must not learn from them.
        is_fitted = self.wanted < self.probes.num_fitted
        now = now.including(Sample(new.x[is_fitted], new.outputs[is_fitted]))
        # The verdict needs every probe but the ray's, so those whose calls failed are tried again.
        missing = np.flatnonzero(planned.outputs[: self.probes.num_fitted + 1, 0] == np.inf)
        if len(missing) and self.num_tries < _MAX_TRIES:
            return now._replace(wanted=missing, num_tries=self.num_tries + 1)
        return now._advanced(context)

    def _advanced(self, context: DescentContext) -> "TrustRegionState":
        """Judge the planned points, fit the model about the leader, and plan the next points."""
        now = self._judged(context.eps)
        if now.is_done:
            return now
        model = LocalModel(now.centre, now.samples, now.region, context, now.first_value)
        if not model.is_finite:
            return now._replace(stage=DescentStage.FAILED)
        proposal = model.proposal(self.proposal.multipliers, now.overshoot)
        if not abs(proposal.gain) < np.inf:
            return now._replace(stage=DescentStage.FAILED)

        if self.stage == DescentStage.PROBES:
            if self.probes.hold(model, proposal, self.planned, self._rises()):
                now = now._replace(floor=self.centre.outputs[0] - self.probes.reach)
            else:
                now = now._replace(num_refuted=self.num_refuted + 1)
        now = now._replace(
            samples=now.samples.fitted(),
            region=model.region._replace(penalty=model.penalty(proposal.merit)),
            proposal=proposal,
            slack=model.slack(proposal),
            num_fits=self.num_fits + 1,
        )
        return now._planned(now._next_stage(self, model), model)

    def _judged(self, eps: float) -> "TrustRegionState":
        """Move the centre to the leader, and set the radius and the score by the planned points."""
        has_value = self.leader.outputs[0] < np.inf
        can_move = len(self.region.root) > 0
        if not (has_value and can_move):
            return self._replace(stage=DescentStage.FAILED)
        now = self
        factor = 1.0
        values = self.planned.outputs[:, 0]
        if self.stage == DescentStage.START:
            greatest = values.max(where=values < np.inf, initial=self.first_value)
            spread = min(greatest - values.min(), abs(values.min()))
            now = self._replace(first_value=greatest, first_spread=spread)
        elif self.stage == DescentStage.STEP:
            now, factor = self._ratio_tested()
        elif self.stage == DescentStage.GEOMETRY:
            # Points that already lay well got this step only because the model saw no way inside
            # the constraints. It may see one in a smaller region.
            was_stuck = self.proposal.is_poised
            if was_stuck or values[0] == np.inf:
                now = self._replace(failure_score=self.failure_score + 1)
                factor = 1 / 2 if was_stuck else _MILD_SHRINKING
        elif self.stage == DescentStage.REPEAT:
            noise = abs(self._rises()[0])
            if abs(self.proposal.gain) < _DROWNED * noise < np.inf:
                now = self._replace(stage=DescentStage.FAILED)
        elif self.probes.has_dip(self.planned.outputs):
            now = self._replace(stage=DescentStage.FAILED)
        factor = max(factor, _MIN_RADIUS * finest_move(self.leader.x, self.region.whitening, eps))
        return now._replace(centre=self.leader, region=self.region.resized(factor))

    def _ratio_tested(self) -> tuple["TrustRegionState", float]:
        """The state with the step's score and overshoot, and the factor for the radius."""
        step = self.proposal
        ratio = self._ratio()
        has_failed = ratio < ratio_test.POOR
        score = self.failure_score
        if has_failed and step.is_poised:
            score += 1
        elif has_failed:
            score += min(_UNPOISED_FAILURE / len(step.x), 1 / 2)
        elif ratio >= ratio_test.GOOD:
            score = max(score - 1, 0.0)
        overshoot = max(min(step.overshoot(self.planned.outputs[0]), 1.0), self.overshoot / 4)
        now = self._replace(failure_score=score, overshoot=overshoot)

        # After the probes, steps are short because the minimum is near. The points are still good.
        if self.leader.outputs[0] >= self.floor and not has_failed:
            return now, 1.0
        if has_failed and not step.is_poised:
            factor = _MILD_SHRINKING
        else:
            factor = float(ratio_test.next_radius(1.0, step.length, ratio))
        return now, max(min(factor, _MAX_RADIUS * step.length), _MAX_SHRINKING)

    def _ratio(self) -> float:
        """The gain since the last fit, over the gain that its step promised."""
        merit = self.proposal.merit
        gain = merit(self.centre.outputs) - merit(self.leader.outputs)
        return float(gain / abs(self.proposal.gain)) if gain > 0 else 0.0

    def _rises(self) -> np.ndarray:
        """How far each planned point's merit lies above the centre's."""
        merit = self.proposal.merit
        return np.asarray(merit(self.planned.outputs) - merit(self.centre.outputs))

    def _next_stage(self, before: "TrustRegionState", model: LocalModel) -> DescentStage:
        """What to do next. `before` is the state before this fit."""
        context = model.context
        step = self.proposal
        value = self.centre.outputs[0]
        gain = abs(step.gain)
        small = model.negligible(SMALL)
        was_step = before.stage == DescentStage.STEP

        is_hopeless = self.failure_score >= _MAX_FAILURE_SCORE or self._is_overdue()
        is_blind = model.interpolation.resolution > _BLIND
        if is_blind and not is_hopeless:
            return DescentStage.GEOMETRY

        is_enough = self._meets(context.tolerances)
        is_probed = value >= self.floor
        if is_probed and context.best.violation == 0:
            # The first step that is precise enough is still taken, since it adds digits to x.
            was_precise = was_step and abs(before.proposal.gain) <= model.negligible(PRECISE)
            is_last = is_enough or gain <= model.negligible(PRECISE if was_precise else ROUNDING)
            is_lower_elsewhere = context.best.value < value - self.slack
            if is_last and is_lower_elsewhere:
                return DescentStage.FAILED
            if is_last and context.best.value <= value + self.slack - small:
                return DescentStage.CONFIRMED
        if is_hopeless:
            return DescentStage.FAILED

        if not is_probed and (gain <= small or is_enough):
            is_feasible = step.merit(self.centre.outputs) - value <= 4 * (small + gain)
            if not is_feasible:
                return DescentStage.GEOMETRY
            if self.num_refuted >= _MAX_REFUTED or model.is_coarse or context.is_noisy:
                return DescentStage.FAILED
            return DescentStage.PROBES

        has_failed = self.failure_score > before.failure_score
        if has_failed and self.failure_score >= _REPEAT_SCORE and context.may_repeat:
            return DescentStage.REPEAT
        if has_failed and was_step and not step.is_poised:
            return DescentStage.GEOMETRY
        return DescentStage.STEP

    def _meets(self, tolerances: Tolerances | None) -> bool:
        """Whether the model's own minimum lies within `xtol` and `ftol` of the centre."""
        step = self.proposal
        if tolerances is None or step.length >= _INSIDE:
            return False
        losses = self.centre.outputs[0], abs(step.gain), self.first_spread
        points = self.centre.x, abs(step.x - self.centre.x), self.region.prior
        return bool(tolerances.allow(losses, points))

    def _is_overdue(self) -> bool:
        size = len(self.centre.x)
        if len(self.centre.outputs) > 1:
            return self.num_fits > _MAX_FITS * (size + 1)
        each = min(max(_VALUE_ONLY_FITS // size**2, _MIN_FITS), _MAX_FITS)
        return self.num_fits + _SPARE_FITS * self.num_spares > each * (size + 1)

    def _planned(self, stage: DescentStage, model: LocalModel) -> "TrustRegionState":
        """Go on to this stage, and plan its points."""
        if stage == DescentStage.STEP:
            hessian = model.quadratic.weighted_hessian(self.proposal.multipliers)
            region = self.region.reshaped(self.centre.x, np.asarray(hessian))
            return self._replace(region=region)._with_plan(stage, self.proposal.x[None])
        if stage == DescentStage.GEOMETRY:
            # If the last call failed, the way downhill may lead into a wall.
            is_downhill = self.planned.outputs[0, 0] < np.inf
            return self._with_plan(stage, model.least_certain(is_downhill)[None])
        if stage == DescentStage.REPEAT:
            return self._with_plan(stage, self.centre.x[None])
        if stage != DescentStage.PROBES:
            return self._replace(stage=stage)

        # Only the first probes look for other basins.
        with_ray = model.context.wants_ray and self.floor == np.inf and self.num_refuted == 0
        seed = self._seed(model.context.seed)
        plan = confirmation.planned(model, self.proposal, self.samples.capacity, seed, with_ray)
        if plan is None:
            return self._replace(stage=DescentStage.FAILED)
        samples = self.samples.only_at(self.centre.x)
        now = self._replace(samples=samples, region=plan.region, probes=plan.probes)
        return now._with_plan(stage, plan.x)

    def _with_plan(self, stage: DescentStage, x: np.ndarray) -> "TrustRegionState":
        planned = Sample(x, np.full((len(x), 1 + self.num_constraints), np.inf))
        return self._replace(stage=stage, planned=planned, wanted=np.arange(len(x)), num_tries=1)

    def _spares(self, rows: np.ndarray, seed: int) -> np.ndarray:
        """Points past the plan. They are scattered over the region about the step or the centre."""
        if self.stage == DescentStage.STEP:
            middle = self.proposal.x
            radius = max(self.proposal.length, _MAX_SHRINKING) / 2
        else:
            middle = self.centre.x
            radius = 1 / 4
        size = len(self.region.root)
        scatter = hashing.scatter(self._seed(seed), rows[:, None], size)
        return middle + radius * (scatter / size**0.5 @ self.region.root)

    def _seed(self, seed: int) -> np.ndarray:
        """A random word of this fit's own."""
        return np.array((seed + self.num_fits) % 2**32, np.uint32)
