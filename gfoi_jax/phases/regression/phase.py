"""The regression as a phase: its stages, and how each changes the region and the next stage."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.models.response_surface import Components
from gfoi_jax.phases.base import Phase, Randomness
from gfoi_jax.phases.regression import trust
from gfoi_jax.phases.regression.evidence import draw_noise, judged
from gfoi_jax.phases.regression.region import Region
from gfoi_jax.phases.regression.stage import Stage
from gfoi_jax.phases.regression.trust import Promise
from gfoi_jax.phases.requests import Rows
from gfoi_jax.phases.state import SearchState
from gfoi_jax.phases.status import Status, is_settled
from gfoi_jax.phases.termination import MAX_UNINFORMED_STEPS, first_status
from gfoi_jax.space.constraints import Lagrangian
from gfoi_jax.step.state import Info
from gfoi_jax.trials.archive import Evaluated, as_table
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
        cursor: The number of draws that this stage has asked for.
        num_evals: The number of draws in all stages.
        num_blind: The stages in a row that had no valid value.
    """

    table: Table
    deviations: Any
    promise: Promise
    repeats: Any
    cursor: Any
    num_evals: Any
    num_blind: Any


@dataclasses.dataclass(frozen=True)
class Draws(Rows):
    """Draws at points of the table in `notes`. `rows` has each point's row, or −1 for none."""

    rows: Any = None

    @property
    def takes_substitutes(self) -> bool:
        """A late value joins its point's mean, unless that mean must be of the same keys."""
        return not self.setup.stepper.shares_keys

    def substituted(self, x: PyTree, is_injected: Any) -> "Draws":
        params, table = self.search.step.params, self.notes
        rows, counts = [], table.counts.copy()
        for vector in params.space.layout.ravel(x):
            gaps = ((params.space.ranges > 0) * abs(table.points - vector) / params.stds).max(
                axis=1
            )
            # The way to the user's dtypes and back can round. Equal rows take the draws in turn.
            (own,) = np.nonzero(gaps <= min(gaps.min(), 1e-2))
            rows.append(own[np.argmin(counts[own])] if len(own) else -1)
            counts[rows[-1]] += bool(len(own))
        return dataclasses.replace(self, rows=np.array(rows))


class Regression(Phase):
    """It follows the last local run of a noisy search. Its `phase_state` is a `Stages`."""

    name = "regression"
    restarts = "all"
    is_brief = False
    is_last = True

    def applies_to(self, search: SearchState) -> bool:
        return search.evidence is not None

    def is_due(self, search: SearchState) -> Any:
        return ~self.done(search)

    def init(self, search: SearchState) -> SearchState:
        region, best = _first_region(search), search.archive.best
        xp, centre = library(region.params.centre), region.params.centre
        # If the first centre gives no value, the search falls back on the best point.
        origin = xp.where(best.value < np.inf, region.params.space.layout.ravel(best.x), centre)
        zero = xp.zeros_like(best.value)
        size, num_outputs = self._design_size(search), 1 + len(_is_equality(search))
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
            cursor=zero.astype(np.int32),
            num_evals=zero,
            num_blind=zero.astype(np.int32),
        )
        step = control.cast_like(search.step._replace(params=region.params), search.step)
        return search._replace(step=step, phase_state=stages)

    def ask(self, search: SearchState, randomness: Randomness) -> Draws:
        stages, region, stepper = search.phase_state, Region(search.step.params), self.setup.stepper
        size, count = self._design_size(search), stepper.batch_size(search.step)

        def with_design() -> Table:
            return stages.table.with_points(
                region.design(size, randomness.key, stepper.shares_keys)
            )

        table = control.cond(stages.cursor == 0, with_design, stages.table)
        rows = (stages.cursor + np.arange(count, dtype=np.int32)) % size

        def points(rows: Any) -> PyTree:
            space = region.params.space
            return space.layout.unravel(space.unfolded().lowered(table.points[rows]))

        def spares(places: Any, seed: Any) -> PyTree:
            """More draws of the design, from a random pair on."""
            return points((2 * (int(seed) % size) + places) % size)

        own = {"notes": table, "key": randomness.key, "rows": rows}
        return Draws(self.setup, search, lambda places: points(rows[places]), spares, **own)

    def tell(
        self, search: SearchState, request: Draws, evaluated: Evaluated
    ) -> tuple[SearchState, Info]:
        new, info = self.observed(search, evaluated, search.step.params.stds)
        outputs, stages = as_table(evaluated.outputs), search.phase_state
        if num_equalities := search.num_equalities:
            # An equality has come as the two sides of a band.
            first = outputs.shape[1] - 2 * num_equalities
            gaps = evaluated.outputs.equalities(num_equalities)
            outputs = library(outputs).concatenate([outputs[:, :first], gaps], axis=1)
        stages = stages._replace(
            table=request.notes.with_draws(request.rows, outputs),
            cursor=stages.cursor + len(outputs),
            num_evals=stages.num_evals + len(outputs),
        )
        drawn = new._replace(phase_state=stages)
        is_over = stages.cursor >= self._design_size(search) * stages.repeats.round()
        new = control.cond(
            is_over, lambda: control.cast_like(self._next_stage(drawn), drawn), drawn
        )
        # More batches come while other restarts go on, and must not move a finished search.
        return control.choose(self.done(search), search, new), info

    def done(self, search: SearchState) -> Any:
        assert search.evidence is not None
        has_ended = search.evidence.has_ended(self.setup.has_budget)
        return has_ended | ~is_settled(search.termination.status)

    def _next_stage(self, search: SearchState) -> SearchState:
        """Fit, move the region, judge its centre, and choose the next stage's repeats."""
        assert search.scales is not None
        assert search.evidence is not None
        stages, region, stepper = search.phase_state, Region(search.step.params), self.setup.stepper
        xp, table, size = library(stages), stages.table, self._design_size(search)
        group_size = min(stepper.batch_size(search.step), size) if stepper.shares_keys else None
        stage = Stage.of(table, region, stages.deviations, size, group_size, _is_equality(search))

        promise, is_worse, is_poor = stages.promise.tested(stage, table, region, size)
        growth = xp.where(is_poor | is_worse, trust.NARROWING, trust.growth(stage))
        stretches = growth * xp.where(is_worse, 1, trust.reshaping(stage))
        centre = xp.where(is_worse, stages.promise.origin, stage.centre)
        new = region.moved(centre, stage.step.curvature, stretches)
        new = new.limited(search.scales.extent(centre))

        is_clear = stage.slope > _CLEAR_SLOPE * stage.errors.noise * stage.coverage
        factor = xp.where(is_clear, _FEWER, math.exp(_MORE * size / len(table.counts)))
        is_blind = (stage.design.counts[:size] == 0).all()
        width = xp.exp(xp.log(new.params.stds / region.params.stds).mean())
        stages = stages._replace(
            deviations=xp.where(is_blind, np.nan, stage.surface.deviations_at(width)),
            promise=promise,
            repeats=xp.clip(factor * stages.repeats, 1, 2**22),
            cursor=0 * stages.cursor,
            num_blind=xp.where(is_blind, stages.num_blind + 1, 0),
        )

        is_collapsed, is_exploded = stepper.family.width(new.params)
        status, is_enough = judged(stage, region, search.scales, is_collapsed)
        is_sound = (is_collapsed | ~is_worse) & (stages.num_evals >= _MIN_DESIGNS * size)
        own = Components(*stage.surface.deviations[0])
        # With a draw's deviation to spare, the final draws will show that the target is met.
        is_reached = stage.surface.constant[0] + draw_noise(stage) < self.setup.target
        evidence = search.evidence._replace(
            noise=xp.nan_to_num(xp.hypot(own.noise, own.shared_offset)),
            # Where some calls fail, the new centre may lie beyond the edge of the valid points.
            tested=xp.where(table.failures.any(), promise.origin, np.nan),
            status=first_status([(~is_sound, Status.UNCONFIRMED)], status),
            is_enough=(is_sound & is_enough)
            | (stages.num_evals >= _EVALS_PER_COORDINATE * (region.size + 1)),
            is_final=is_sound & (is_collapsed | is_reached),
        )
        is_lost = stages.num_blind >= MAX_UNINFORMED_STEPS // 2
        endings = [(is_exploded, Status.UNBOUNDED), (is_lost, Status.NO_VALID_VALUE)]
        ending = first_status(endings, search.termination.status)
        return search._replace(
            step=search.step._replace(params=new.params),
            termination=search.termination._replace(status=ending),
            evidence=evidence,
            phase_state=stages,
        )

    def _design_size(self, search: SearchState) -> int:
        """An even number. Where it can be, it is a whole number of batches."""
        stepper = self.setup.stepper
        batch, wanted = stepper.batch_size(search.step), 2 * len(search.step.params.centre) + 6
        size = batch * math.ceil(min(wanted, _USUAL_DESIGN) / batch)
        # A large batch can hold the design several times, unless its draws all have the same key.
        size = wanted if batch > wanted and not stepper.shares_keys else min(size, _MAX_DESIGN)
        return min(size * (1 + size % 2), _MAX_DESIGN)


def _first_region(search: SearchState) -> Region:
    """The distribution with which the best round ended, unless that has gone astray."""
    params, best, scales, evidence = (
        search.step.params,
        search.archive.best,
        search.scales,
        search.evidence,
    )
    assert scales is not None
    assert evidence is not None
    if evidence.earlier is not None and best.value >= search.termination.incumbent:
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


def _is_equality(search: SearchState) -> np.ndarray:
    """For each inequality and then each equality, which of the two it is."""
    if not isinstance(penalty := search.step.penalty, Lagrangian):
        return np.zeros(0, bool)
    # An equality has two multipliers, one for each side of its band.
    num_inequalities = len(penalty.multipliers) - 2 * penalty.num_equalities
    return np.arange(num_inequalities + penalty.num_equalities) >= num_inequalities
