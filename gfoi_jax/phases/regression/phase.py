"""The regression as a phase: its stages, and how each changes the region and the next stage."""

import math
from typing import NamedTuple

import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import Array, Flag, library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.adapted import Adapted
from gfoi_jax.models.response_surface import Components
from gfoi_jax.phases.base import Context, Phase, Plan, Update
from gfoi_jax.phases.regression import trust
from gfoi_jax.phases.regression.evidence import draw_noise, judged
from gfoi_jax.phases.regression.region import Region
from gfoi_jax.phases.regression.stage import Stage
from gfoi_jax.phases.regression.trust import Promise
from gfoi_jax.phases.state import SearchState, Setup
from gfoi_jax.phases.status import Outcome, Status, first_case, is_settled
from gfoi_jax.phases.termination import MAX_UNINFORMED_STEPS
from gfoi_jax.trials.evaluation import Evaluations
from gfoi_jax.trials.table import Table

# A design has 2d + 6 points, up to the first number, rounded up to whole batches. With the second
# number, the table still holds two designs.
_USUAL_DESIGN, _MAX_DESIGN = 60, 256
# The table holds this many designs, within limits on its rows, which a fit cubes, and its numbers.
_NUM_DESIGNS, _MAX_ROWS, _MAX_NUMBERS = 8, 512, 2**24
# The first region is the evolution's last, times this, and at least this share of the first scales.
_FIRST_WIDENING, _LEAST_SHARE = 1.5, 1e-8
# Where the evolution's width says nothing, the first region has this share of the first scales.
_RESTART_SHARE = 0.3
# A point that is this many standard deviations from a distribution's mean lies outside it.
_ASTRAY = 4
# While the slope is this many times its noise, new points help more than repeats, and each stage
# has this share of the last one's repeats.
_CLEAR_SLOPE, _FEWER = 1.5, 0.9
# Otherwise the log of the repeats grows by this much while the table is renewed once. The table
# then holds about 1 − e^−1.5 of all the draws, and a stage has a sixth of them.
_MORE = 1.5
# The centre is not judged before this many designs have been drawn.
_MIN_DESIGNS = 3
# With no budget, the regression ends after this many evaluations times d + 1.
_EVALS_PER_COORDINATE = 1_000


class Stages(NamedTuple):
    """The phase's state.

    Attributes:
        deviations: The last fit's, in the units of the present region, or NaN before it.
        repeats: How often this stage draws its design, before rounding.
        num_draws: The number of draws that this stage has asked for.
        num_evals: The number of draws in all stages.
        num_blind: The stages in a row that had no valid value.
    """

    table: Table
    deviations: Array
    promise: Promise
    repeats: Array
    num_draws: Array
    num_evals: Array
    num_blind: Array
    is_done: Flag


def is_needed(setup: Setup, state: SearchState) -> Flag:
    """Whether a noisy search has settled, and the regression has more to do."""
    if state.evidence is None:
        return False
    return is_settled(state.termination.status) & ~state.evidence.has_ended(setup.has_noisy_budget)


class Regression(Phase[Stages]):
    """It follows the last local run of a noisy search.

    A stage can have millions of draws, so each plan is one step's worth, which the table sums up.
    """

    name = "regression"

    def start(self, state: SearchState) -> Update[Stages]:
        region, best = _first_region(state), state.archive.best
        xp, centre = library(region.params.centre), region.params.centre
        # If the first centre gives no value, the search falls back on the best point.
        origin = xp.where(best.value < np.inf, region.params.space.layout.ravel(best.x), centre)
        zero = xp.zeros_like(best.value)
        size, num_outputs = self._design_size(state), 1 + len(_is_equality(state))
        capacity = size * max(
            2, min(_NUM_DESIGNS, _MAX_ROWS // size, _MAX_NUMBERS // size // len(centre))
        )
        shape = num_outputs, Components.number(self.setup.stepper.shares_keys)
        zeros = xp.zeros(num_outputs, zero.dtype)
        stages = Stages(
            table=Table.empty(capacity, centre, zero, num_outputs),
            deviations=xp.full(shape, np.nan, zero.dtype),
            promise=Promise(origin, zeros, zero, zeros, zero),
            repeats=zero + 1,
            num_draws=zero.astype(np.int32),
            num_evals=zero,
            num_blind=zero.astype(np.int32),
            is_done=zero > 0,
        )
        step = control.cast_like(state.step._replace(params=region.params), state.step)
        return Update(state._replace(step=step), stages)

    def plan(self, state: SearchState, stages: Stages, context: Context) -> Plan:
        """Its notes are the table with this stage's design, and the row of each point in it."""
        region, stepper = Region(state.step.params), self.setup.stepper
        size, count = self._design_size(state), stepper.batch_size(state.step)

        def with_design() -> Table:
            return stages.table.with_points(region.design(size, context.key, stepper.shares_keys))

        table = control.cond(stages.num_draws == 0, with_design, stages.table)
        rows = (stages.num_draws + np.arange(count, dtype=np.int32)) % size

        def points(rows: Array) -> PyTree:
            space = region.params.space
            return space.layout.unravel(space.unfolded().lowered(table.points[rows]))

        def spares(places: np.ndarray, context: Context) -> PyTree:
            """More draws of the design, from a random pair on."""
            return points((2 * (int(context.step_seed) % size) + places) % size)

        return Plan(
            lambda places: points(rows[places]),
            count,
            region.params.stds,
            spares=spares,
            key=context.key,
            # A late value joins its point's mean, unless that mean must be of the same keys.
            takes_substitutes=not stepper.shares_keys,
            notes=(table, rows),
        )

    def learn(
        self, state: SearchState, stages: Stages, plan: Plan, evaluations: Evaluations
    ) -> Update[Stages]:
        table, rows = plan.notes
        if plan.is_substituted:
            rows = _rows_of(evaluations.x, table, state.step.params)
        stages = stages._replace(
            table=table.with_draws(rows, evaluations._replace(residuals=None).table()),
            num_draws=stages.num_draws + len(rows),
            num_evals=stages.num_evals + len(rows),
        )
        drawn = Update(state, stages)
        is_over = stages.num_draws >= self._design_size(state) * stages.repeats.round()
        return control.cond(
            is_over, lambda: control.cast_like(self._next_stage(state, stages), drawn), drawn
        )

    def finish(self, state: SearchState, stages: Stages) -> tuple[SearchState, Outcome]:
        return state, Outcome.AT_REST

    def _next_stage(self, state: SearchState, stages: Stages) -> Update[Stages]:
        """Fit, move the region, judge its centre, and choose the next stage's repeats."""
        assert state.scales is not None
        assert state.evidence is not None
        region, stepper = Region(state.step.params), self.setup.stepper
        xp, table, size = library(stages), stages.table, self._design_size(state)
        group_size = min(stepper.batch_size(state.step), size) if stepper.shares_keys else None
        stage = Stage.of(table, region, stages.deviations, size, group_size, _is_equality(state))

        promise, is_worse, is_poor = stages.promise.tested(stage, table, region, size)
        growth = xp.where(is_poor | is_worse, trust.NARROWING, trust.growth(stage))
        stretches = growth * xp.where(is_worse, 1, trust.reshaping(stage))
        centre = xp.where(is_worse, stages.promise.origin, stage.centre)
        new = region.moved(centre, stage.step.curvature, stretches)
        new = new.limited(state.scales.extent(centre))

        is_clear = stage.slope > _CLEAR_SLOPE * stage.errors.noise * stage.coverage
        factor = xp.where(is_clear, _FEWER, math.exp(_MORE * size / len(table.counts)))
        is_blind = (stage.design.counts[:size] == 0).all()
        width = xp.exp(xp.log(new.params.stds / region.params.stds).mean())
        stages = stages._replace(
            deviations=xp.where(is_blind, np.nan, stage.surface.deviations_at(width)),
            promise=promise,
            repeats=xp.clip(factor * stages.repeats, 1, 2**22),
            num_draws=0 * stages.num_draws,
            num_blind=xp.where(is_blind, stages.num_blind + 1, 0),
        )

        is_collapsed, is_exploded = stepper.family.width(new.params)
        status, is_enough = judged(stage, region, state.scales, is_collapsed)
        is_sound = (is_collapsed | ~is_worse) & (stages.num_evals >= _MIN_DESIGNS * size)
        own = Components(*stage.surface.deviations[0])
        # With a draw's deviation to spare, the final draws will show that the target is met.
        is_reached = stage.surface.constant[0] + draw_noise(stage) < self.setup.target
        evidence = state.evidence._replace(
            noise=xp.nan_to_num(xp.hypot(own.noise, own.shared_offset)),
            # Where some calls fail, the new centre may lie beyond the edge of the valid points.
            tested=xp.where(table.failures.any(), promise.origin, np.nan),
            status=first_case([(~is_sound, Status.UNCONFIRMED)], status),
            is_enough=(is_sound & is_enough)
            | (stages.num_evals >= _EVALS_PER_COORDINATE * (region.size + 1)),
            is_final=is_sound & (is_collapsed | is_reached),
        )
        is_lost = stages.num_blind >= MAX_UNINFORMED_STEPS // 2
        endings = [(is_exploded, Status.UNBOUNDED), (is_lost, Status.NO_VALID_VALUE)]
        ending = first_case(endings, state.termination.status)
        state = state._replace(
            step=state.step._replace(params=new.params),
            termination=state.termination._replace(status=ending),
            evidence=evidence,
        )
        return Update(state, stages._replace(is_done=xp.logical_not(is_needed(self.setup, state))))

    def _design_size(self, state: SearchState) -> int:
        """An even number. Where it can be, it is a whole number of batches."""
        stepper = self.setup.stepper
        batch, wanted = stepper.batch_size(state.step), 2 * len(state.step.params.centre) + 6
        size = batch * math.ceil(min(wanted, _USUAL_DESIGN) / batch)
        # A large batch can hold the design several times, unless its draws all have the same key.
        size = wanted if batch > wanted and not stepper.shares_keys else min(size, _MAX_DESIGN)
        return min(size * (1 + size % 2), _MAX_DESIGN)


def _first_region(state: SearchState) -> Region:
    """The distribution with which the best round ended, unless that has gone astray."""
    params, best, scales, evidence = (
        state.step.params,
        state.archive.best,
        state.scales,
        state.evidence,
    )
    assert scales is not None
    assert evidence is not None
    if evidence.earlier is not None and best.value >= state.termination.incumbent:
        params = evidence.earlier
    xp, space = library(params.centre), params.space
    mean, point = space.layout.snapped(space.lowered(params.centre)), space.layout.ravel(best.x)
    # Ranks follow the median. With skewed noise that can lead to where the noise is greatest, and
    # the best value is then nothing but luck.
    has_gained = (best.value + evidence.noise < scales.baseline.value) | (best.violation > 0)
    is_lost = ~has_gained & (abs(mean - scales.start) > _ASTRAY * scales.first).any()
    is_left_behind = (abs(point - mean) > _ASTRAY * params.stds).any() & (best.violation == 0)
    centre = xp.where(is_lost, scales.start, xp.where(has_gained & is_left_behind, point, mean))
    # If no repeat has shown noise, the noise may be a rare event, which a tiny region would miss.
    least = xp.where(is_lost | (evidence.noise == 0), _RESTART_SHARE, _LEAST_SHARE) * scales.first
    region = Region.about(params, centre, xp.where(is_lost, 0, _FIRST_WIDENING), least)
    return region.limited(scales.extent(centre))


def _is_equality(state: SearchState) -> np.ndarray:
    """For each inequality and then each equality, which of the two it is."""
    return np.repeat([False, True], state.output_sizes[:2])


def _rows_of(x: PyTree, table: Table, params: Adapted) -> np.ndarray:
    """The table's row for each of a stack of points, or −1 if it has none. It is for the host."""
    rows, counts = [], table.counts.copy()
    for vector in params.space.layout.ravel(x):
        gaps = ((params.space.ranges > 0) * abs(table.points - vector) / params.stds).max(axis=1)
        # The way to the user's dtypes and back can round. Equal rows take the draws in turn.
        (own,) = np.nonzero(gaps <= min(gaps.min(), 1e-2))
        rows.append(own[np.argmin(counts[own])] if len(own) else -1)
        counts[rows[-1]] += bool(len(own))
    return np.array(rows)
