"""When the trust region runs, and what it passes on to the other phases.

It opens a search. If it confirms its answer, that answer is verified, and the round has ended with
no evolution. Further rounds then begin with it too, each from another start, for as long as it
finds new minima. It works in NumPy and in JAX.
"""

import dataclasses
from typing import Any

import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.base import Phase, Randomness
from gfoi_jax.phases.global_search import turns
from gfoi_jax.phases.requests import FIRST_SPARE_ROW, Rows
from gfoi_jax.phases.state import SearchState, Turn
from gfoi_jax.phases.status import Status
from gfoi_jax.phases.termination import first_status
from gfoi_jax.phases.trust_region.descent import Descent, Stage
from gfoi_jax.phases.trust_region.local_model import Context
from gfoi_jax.phases.trust_region.region import Point
from gfoi_jax.space.box import Box
from gfoi_jax.space.constraints import outranks
from gfoi_jax.step.state import Info
from gfoi_jax.trials.archive import Evaluated, as_table, disagree

# The most rounds that begin with this phase. One that fails, or only finds the best minimum again,
# counts as this many.
MAX_STARTS, _FRUITLESS_START = 24, 5


@dataclasses.dataclass(frozen=True)
class Planned(Rows):
    """The descent's next points. Its repeat of the centre is compared with the centre's own row."""

    def shows_noise(self, evaluated: Evaluated) -> bool:
        descent = self.search.phase_state
        if descent.stage != Stage.REPEAT:
            return super().shows_noise(evaluated)
        again = _outputs(self.search, evaluated)[0, : descent.queue.seen.shape[1]]
        return disagree(np.stack([descent.centre.outputs[: len(again)], again]))


class TrustRegion(Phase):
    """Its `phase_state` is a `Descent`."""

    name = "trust region"
    is_brief = False
    reads_residuals = True

    def applies_to(self, search: SearchState) -> bool:
        return search.starts_left is not None

    def is_due(self, search: SearchState) -> Any:
        assert search.scales is not None
        is_running = search.termination.status == Status.RUNNING
        if search.turn is not None:
            return is_running & (search.turn == Turn.DESCENT)
        return is_running & ~search.scales.is_known & (search.starts_left > 0)

    def init(self, search: SearchState) -> SearchState:
        """Start at the round's best point. With none, start at `x0`, or later at the mean."""
        assert search.scales is not None
        axes, best = self.setup.axes(search), search.archive.best
        xp, is_first = library(best.value), search.num_finished[self.name] == 0
        x = xp.where(is_first, search.scales.start, axes.mean)
        x = xp.where(best.value < np.inf, axes.ravel(best.x), x)
        if (known := turns.surroundings(self.setup, search, x)) is None:
            return search._replace(phase_state=self.descent_from(search, x, search.scales.prior))
        descent, copies = self.descent_from(search, x, known.scales), self.setup.num_copies_of_start
        return search._replace(
            phase_state=descent.surrounded(Point(known.x, known.outputs), copies)
        )

    def descent_from(self, search: SearchState, x: Any, prior: Any) -> Descent:
        """A descent from the vector `x`, with these first scales. A 0 fixes its coordinate."""
        axes, dtype = self.setup.axes(search), search.archive.best.value.dtype
        is_free = (prior > 0) & (axes.widest > 0)
        prior = library(x, prior).maximum(prior, axes.granularity(x)) * is_free
        inputs = x.astype(dtype), prior.astype(dtype), self._limits(search), _widths(search)
        return Descent.begin(*inputs, self.setup.num_copies_of_start)

    def num_planned(self, search: SearchState) -> Any:
        """Each point depends on the last one's value, unless it is one of several probes."""
        return search.phase_state.queue.num_left

    def ask(self, search: SearchState, randomness: Randomness) -> Rows:
        axes, descent = self.setup.axes(search), search.phase_state

        def points(rows: Any, seed: Any = randomness.seed) -> PyTree:
            vectors = descent.vectors(rows, seed).astype(axes.limits[0].dtype)
            return axes.points(library(vectors).clip(vectors, *axes.limits), search.archive.best.x)

        def spares(rows: Any, seed: Any) -> PyTree:
            return points(FIRST_SPARE_ROW + rows, seed)

        copies = self.setup.num_copies_of_start * (
            (descent.stage == Stage.START) & (descent.queue.cursor == 0)
        )
        request = Planned(self.setup, search, points, spares, randomness.seed, num_copies=copies)
        return request.head(self.batch_size(search))

    def tell(
        self, search: SearchState, request: Rows, evaluated: Evaluated
    ) -> tuple[SearchState, Info]:
        descent, setup = self._fitting(search), self.setup
        if search.has_repeated is not None and descent.stage == Stage.REPEAT:
            has_value = evaluated.outputs.screened()[0][0] < np.inf
            search = search._replace(has_repeated=search.has_repeated | has_value)
        is_noisy = bool(setup.stepper.noisy)
        context = Context(
            limits=self._limits(search),
            num_equalities=search.num_equalities,
            equality_tol=setup.equality_tol,
            loss=setup.loss,
            tolerances=setup.tolerances,
            best=search.archive.best,
            is_noisy=is_noisy,
            may_repeat=is_noisy or (search.has_repeated is not None and ~search.has_repeated),
            seed=request.notes,
            wants_ray=search.survey is None,
        )
        descent = descent.told(self._points(search, evaluated), context)
        stds = library(descent.centre).linalg.norm(descent.region.root, axis=0)
        return self.observed(search._replace(phase_state=descent), evaluated, stds)

    def overheard(self, search: SearchState, evaluated: Evaluated) -> SearchState:
        descent = self._fitting(search)
        if descent.stage == Stage.START and descent.queue.cursor == 0:
            descent = self.init(search).phase_state._replace(
                leader=descent.leader, nearby=descent.nearby
            )
        new = descent.including(self._points(search, evaluated))
        if descent.stage != Stage.START:  # Earlier trials have cost this run nothing.
            new = new._replace(num_spares=new.num_spares + evaluated.size)
        return search._replace(phase_state=control.cast_like(new, descent))

    def done(self, search: SearchState) -> Any:
        return search.phase_state.has_ended

    def finish(self, search: SearchState) -> SearchState:
        """End the round, unless the descent has failed at the best point of all.

        In that case the evolution goes on from there, and later rounds are the evolution's too.
        """
        descent, verified, best = search.phase_state, search.verified, search.archive.best
        axes, termination, xp = self.setup.axes(search), search.termination, library(best.value)
        x = xp.where(best.value < np.inf, axes.ravel(best.x), axes.mean)
        handed_over = search._replace(
            step=search.step._replace(params=axes.restarted_at(x, axes.stds)),
            termination=termination.restarted(),
            starts_left=0 * search.starts_left,
        )
        handed_over = turns.after_failed_descent(handed_over, search.starts_left - _FRUITLESS_START)
        if verified is None:
            return handed_over
        # The rows that filled the last step may have found a lower point elsewhere.
        holds = descent.stage == Stage.CONFIRMED
        holds &= best.value >= descent.centre.outputs[0] - descent.slack
        incumbent, blur = termination.incumbent, descent.slack + descent.probes.rise
        is_beaten = (incumbent < np.inf) & ~outranks(best.value, best.violation, incumbent, 0)
        is_new = holds & (abs(best.value - incumbent) > blur)
        verified = control.choose(holds, verified.confirmed(best.value - descent.slack), verified)
        stds = xp.linalg.norm(descent.region.root, axis=0)
        params = axes.restarted_at(x, stds, first_stds=descent.region.prior)
        status = first_status([(holds, Status.CONVERGED)], Status.STALLED)
        ended = search._replace(
            step=search.step._replace(params=params),
            termination=termination._replace(status=status),
            verified=verified,
            starts_left=search.starts_left - xp.where(is_new, 1, _FRUITLESS_START),
        )
        return control.choose(holds | is_beaten, control.cast_like(ended, handed_over), handed_over)

    def _fitting(self, search: SearchState) -> Descent:
        """The descent, with room for all outputs. A host learns their number from the first valid
        evaluation, and until then there is nothing to keep but the place in the queue."""
        old, widths = search.phase_state, _widths(search)
        if len(old.centre.outputs) == 1 + sum(widths):
            return old
        inputs = old.centre.x, old.region.prior, self._limits(search), widths
        new = Descent.begin(*inputs, self.setup.num_copies_of_start)
        return new._replace(queue=new.queue._replace(cursor=old.queue.cursor))

    def _limits(self, search: SearchState) -> tuple[Any, Any] | None:
        if not isinstance(search.step.params.space, Box):
            return None
        (lower, upper), dtype = self.setup.axes(search).limits, search.archive.best.value.dtype
        return lower.astype(dtype), upper.astype(dtype)

    def _points(self, search: SearchState, evaluated: Evaluated) -> Point:
        outputs = _outputs(search, evaluated)
        x = search.step.params.space.layout.ravel(evaluated.x).astype(outputs.dtype)
        xp = library(outputs, x)
        is_valid = xp.isfinite(outputs).all(axis=1) & xp.isfinite(x).all(axis=1)
        return Point(x, xp.where(is_valid[:, None], outputs, np.inf))


def _widths(search: SearchState) -> tuple[int, int]:
    """The numbers of constraints, with two for each equality, and of residuals."""
    assert search.archive.newest is not None
    residuals = search.archive.best.residuals
    return search.archive.newest.outputs.shape[1] - 1, 0 if residuals is None else len(residuals)


def _outputs(search: SearchState, evaluated: Evaluated) -> Any:
    """A row of outputs for each point. The two sides of an equality lose their tolerance, so that
    the descent aims at the equality itself."""
    outputs, table = evaluated.outputs, as_table(evaluated.outputs)
    xp, gaps = library(table), outputs.equalities(search.num_equalities)
    sides = xp.stack([gaps, -gaps], axis=-1).reshape(len(table), 2 * search.num_equalities)
    parts = [table[:, : table.shape[1] - sides.shape[1]], sides]
    if outputs.residuals is not None:
        parts.append(outputs.residuals)
    return xp.concatenate(parts, axis=1).astype(search.archive.best.value.dtype)
