"""When the trust region runs, and what it passes on to the other phases.

It opens a search. If it confirms its answer, that answer is verified, and the round has ended with
no evolution. Further rounds then begin with it too, each from another start, for as long as it
finds new minima. It is written for NumPy alone.
"""

import numpy as np

from gfoi_jax.core.arrays import Array
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.base import Context, Phase, Plan, Update
from gfoi_jax.phases.global_search import surveying
from gfoi_jax.phases.state import SearchState
from gfoi_jax.phases.status import Outcome, Status
from gfoi_jax.phases.trust_region import local_model
from gfoi_jax.phases.trust_region.descent import Descent, Stage
from gfoi_jax.phases.trust_region.region import Point
from gfoi_jax.space.box import Box
from gfoi_jax.space.constraints import outranks
from gfoi_jax.trials.evaluation import Evaluations

# The most rounds that begin with this phase.
MAX_STARTS = 24
# One that fails, or only finds the best minimum again, counts as this many.
_FRUITLESS_START = 5


class TrustRegion(Phase[Descent]):
    """A plan's notes are its random word."""

    name = "trust region"
    needs_residuals = True

    def start(self, state: SearchState) -> Update[Descent]:
        """Start at the round's best point. With none, start at `x0`, or later at the mean."""
        assert state.scales is not None
        axes, best = self.setup.axes(state), state.archive.best
        if best.value < np.inf:
            x = axes.ravel(best.x)
        else:
            x = axes.mean if state.num_finished[self.name] else state.scales.start
        if (known := surveying.surroundings(self.setup, state, x)) is None:
            return Update(state, self.descent_from(state, x, state.scales.prior))
        descent = self.descent_from(state, x, known.scales)
        copies = self.setup.num_copies_of_start
        return Update(state, descent.surrounded(Point(known.x, known.outputs), copies))

    def plan(self, state: SearchState, descent: Descent, context: Context) -> Plan:
        """Each point depends on the last one's value, unless it is one of several probes."""
        axes, count = self.setup.axes(state), len(descent.wanted)
        lower, upper = axes.limits

        def points(rows: Array, seed: Array = context.seed) -> PyTree:
            vectors = descent.vectors(np.asarray(rows), seed).astype(lower.dtype)
            return axes.points(np.clip(vectors, lower, upper), state.archive.best.x)

        return Plan(
            points,
            count,
            np.linalg.norm(descent.region.root, axis=0),
            spares=lambda rows, fresh: points(count + rows, fresh.step_seed),
            is_filled=False,
            num_copies=self.setup.num_copies_of_start if descent.stage == Stage.START else 0,
            notes=context.seed,
        )

    def learn(
        self, state: SearchState, descent: Descent, plan: Plan, evaluations: Evaluations
    ) -> Update[Descent]:
        if evaluations.x is None:
            evaluations = evaluations._replace(x=plan.points(np.arange(len(descent.wanted))))
        if state.has_repeated is not None and descent.stage == Stage.REPEAT:
            has_value = evaluations.screened()[0][0] < np.inf
            state = state._replace(has_repeated=state.has_repeated | has_value)
        is_noisy = bool(self.setup.stepper.noisy)
        context = local_model.Context(
            limits=self._limits(state),
            num_equalities=state.output_sizes.equalities,
            equality_tol=self.setup.equality_tol,
            loss=self.setup.loss,
            tolerances=self.setup.tolerances,
            best=state.archive.best,
            is_noisy=is_noisy,
            may_repeat=is_noisy or (state.has_repeated is not None and ~state.has_repeated),
            seed=plan.notes,
            wants_ray=state.survey is None,
        )
        return Update(
            state, self._fitting(state, descent).told(_points(state, evaluations), context)
        )

    def learn_unplanned(
        self, state: SearchState, descent: Descent, evaluations: Evaluations, may_replan: bool
    ) -> Update[Descent]:
        descent = self._fitting(state, descent)
        if may_replan and descent.stage == Stage.START:  # A given trial may be a better start.
            descent = self.start(state).own._replace(leader=descent.leader, nearby=descent.nearby)
        if descent.stage != Stage.START:  # Earlier trials have cost this run nothing.
            descent = descent._replace(num_spares=descent.num_spares + len(evaluations.values))
        if descent.stage == Stage.PROBES:  # The next model is to be that of the probes alone.
            return Update(state, descent)
        return Update(state, descent.including(_points(state, evaluations)))

    def finish(self, state: SearchState, descent: Descent) -> tuple[SearchState, Outcome]:
        """End the round, unless the descent has failed at the best point of all."""
        axes, best, incumbent = (
            self.setup.axes(state),
            state.archive.best,
            state.termination.incumbent,
        )
        x = axes.ravel(best.x) if best.value < np.inf else axes.mean
        # A spare or a late trial may have found a lower point elsewhere.
        holds = descent.stage == Stage.CONFIRMED
        holds = holds and best.value >= descent.centre.outputs[0] - descent.slack
        is_beaten = incumbent < np.inf and not outranks(best.value, best.violation, incumbent, 0)
        if (verified := state.verified) is None or not (holds or is_beaten):
            # Only the Bayesian search tries further descents. Other rounds are now the evolution's.
            tries_more = state.beliefs is not None and state.has_only_inequalities
            return state._replace(
                step=state.step._replace(params=axes.restarted_at(x, axes.stds)),
                termination=state.termination.restarted(),
                starts_left=state.starts_left - _FRUITLESS_START if tries_more else np.int32(0),
            ), Outcome.MODEL_FAILED
        is_new = holds and abs(best.value - incumbent) > descent.slack + descent.probes.rise
        stds = np.linalg.norm(descent.region.root, axis=0)
        params = axes.restarted_at(x, stds, first_stds=descent.region.prior)
        status = np.int32(Status.CONVERGED if holds else Status.STALLED)
        return state._replace(
            step=state.step._replace(params=params),
            termination=state.termination._replace(status=status),
            verified=verified.confirmed(best.value - descent.slack) if holds else verified,
            starts_left=state.starts_left - (1 if is_new else _FRUITLESS_START),
        ), Outcome.AT_REST

    def descent_from(self, state: SearchState, x: Array, prior: Array) -> Descent:
        """A descent from the vector `x`, with these first scales. A 0 fixes its coordinate."""
        axes, dtype = self.setup.axes(state), state.archive.best.value.dtype
        is_free = (prior > 0) & (axes.widest > 0)
        prior = np.maximum(prior, axes.granularity(x)) * is_free
        inputs = x.astype(dtype), prior.astype(dtype), self._limits(state), _widths(state)
        return Descent.begin(*inputs, self.setup.num_copies_of_start)

    def _fitting(self, state: SearchState, old: Descent) -> Descent:
        """The descent, with room for all outputs. Their number is known only from the first valid
        evaluation, and until then there is nothing to keep."""
        if len(old.centre.outputs) == 1 + sum(_widths(state)):
            return old
        return self.descent_from(state, old.centre.x, old.region.prior)

    def _limits(self, state: SearchState) -> tuple[np.ndarray, np.ndarray] | None:
        if not isinstance(state.step.params.space, Box):
            return None
        (lower, upper), dtype = self.setup.axes(state).limits, state.archive.best.value.dtype
        return lower.astype(dtype), upper.astype(dtype)


def _widths(state: SearchState) -> tuple[int, int]:
    """The numbers of constraints, with two for each equality, and of residuals."""
    sizes = state.output_sizes
    return sizes.constraints + 2 * sizes.equalities, sizes.residuals


def _points(state: SearchState, evaluations: Evaluations) -> Point:
    """The two sides of an equality have no tolerance here, so a descent aims at the equality."""
    outputs = evaluations._replace(equality_tol=0.0).banded_table()
    if evaluations.residuals is not None:
        outputs = np.hstack([outputs, evaluations.residuals])
    outputs = outputs.astype(state.archive.best.value.dtype)
    x = state.step.params.space.layout.ravel(evaluations.x).astype(outputs.dtype)
    is_valid = np.isfinite(outputs).all(axis=1) & np.isfinite(x).all(axis=1)
    return Point(x, np.where(is_valid[:, None], outputs, np.inf))
