"""When the trust region runs, and what it passes on to the other phases.

It opens a search. If it confirms its answer, that answer is verified, and the round has ended with
no evolution. Further rounds then begin with it too, each from another start, for as long as it
finds new minima.
"""

import numpy as np

from gfoi_jax.core.arrays import Array
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.base import Context, Phase, Plan, Update
from gfoi_jax.phases.global_search import surveying
from gfoi_jax.phases.state import SearchState
from gfoi_jax.phases.status import Outcome, Status
from gfoi_jax.phases.trust_region.descent import DescentStage, TrustRegionState
from gfoi_jax.phases.trust_region.local_model import DescentContext
from gfoi_jax.phases.trust_region.region import Sample
from gfoi_jax.space.box import Box
from gfoi_jax.space.constraints import outranks
from gfoi_jax.trials.evaluation import Evaluations

# The most rounds that begin with this phase.
MAX_STARTS = 24
# One that fails, or only finds the best minimum again, counts as this many.
_FRUITLESS_START = 5


class TrustRegion(Phase[TrustRegionState]):
    """A plan's notes are its random word."""

    name = "trust region"
    needs_residuals = True

    def start(self, state: SearchState) -> Update[TrustRegionState]:
        """Start at the round's best point. With none, start at `x0`, or later at the mean."""
        assert state.scales is not None
        axes = self.setup.axes(state)
        best = state.archive.best
        if best.value < np.inf:
            x = axes.ravel(best.x)
        else:
            x = axes.mean if state.num_finished[self.name] else state.scales.start
        if (known := surveying.surroundings(self.setup, state, np.asarray(x))) is None:
            return Update(state, self.descent_from(state, x, state.scales.prior))
        descent = self.descent_from(state, x, known.scales)
        samples = _checked(known.x, known.outputs)
        return Update(state, descent.surrounded(samples, self.setup.num_copies_of_start))

    def plan(self, state: SearchState, descent: TrustRegionState, context: Context) -> Plan:
        """Each point depends on the last one's value, unless it is one of several probes."""
        axes = self.setup.axes(state)
        count = len(descent.wanted)
        lower, upper = axes.limits

        def points(rows: Array, seed: Array = context.seed) -> PyTree:
            vectors = descent.vectors(np.asarray(rows), int(seed)).astype(lower.dtype)
            return axes.points(np.clip(vectors, lower, upper), state.archive.best.x)

        return Plan(
            points,
            count,
            descent.region.widths,
            spares=lambda rows, fresh: points(count + rows, fresh.step_seed),
            is_filled=False,
            num_copies=self.setup.num_copies_of_start if descent.stage == DescentStage.START else 0,
            notes=context.seed,
        )

    def learn(
        self, state: SearchState, descent: TrustRegionState, plan: Plan, evaluations: Evaluations
    ) -> Update[TrustRegionState]:
        if evaluations.x is None:
            evaluations = evaluations._replace(x=plan.points(np.arange(len(descent.wanted))))
        if state.has_repeated is not None and descent.stage == DescentStage.REPEAT:
            has_value = evaluations.screened()[0][0] < np.inf
            state = state._replace(has_repeated=state.has_repeated | has_value)
        is_noisy = bool(self.setup.stepper.noisy)
        context = DescentContext(
            limits=self._limits(state),
            eps=float(np.finfo(state.archive.best.value.dtype).eps),
            num_equalities=state.output_sizes.equalities,
            equality_tol=self.setup.equality_tol,
            loss=self.setup.loss,
            tolerances=self.setup.tolerances,
            best=state.archive.best,
            is_noisy=is_noisy,
            may_repeat=is_noisy or (state.has_repeated is not None and not state.has_repeated),
            seed=int(plan.notes),
            wants_ray=state.survey is None,
        )
        descent = self._fitting(state, descent)
        return Update(state, descent.told(_samples(state, evaluations), context))

    def learn_unplanned(
        self,
        state: SearchState,
        descent: TrustRegionState,
        evaluations: Evaluations,
        may_replan: bool,
    ) -> Update[TrustRegionState]:
        descent = self._fitting(state, descent)
        if (
            may_replan and descent.stage == DescentStage.START
        ):  # A given trial may be a better start.
            descent = self.start(state).own._replace(leader=descent.leader, samples=descent.samples)
        if descent.stage != DescentStage.START:  # Earlier trials have cost this run nothing.
            descent = descent._replace(num_spares=descent.num_spares + len(evaluations.values))
        if (
            descent.stage == DescentStage.PROBES
        ):  # The next model is to be that of the probes alone.
            return Update(state, descent)
        return Update(state, descent.including(_samples(state, evaluations)))

    def finish(self, state: SearchState, descent: TrustRegionState) -> tuple[SearchState, Outcome]:
        """End the round, unless the descent has failed at the best point of all."""
        assert state.starts_left is not None
        axes = self.setup.axes(state)
        best = state.archive.best
        incumbent = state.termination.incumbent
        x = axes.ravel(best.x) if best.value < np.inf else axes.mean
        # A spare or a late trial may have found a lower point elsewhere.
        is_best = best.value >= descent.centre.outputs[0] - descent.slack
        holds = descent.stage == DescentStage.CONFIRMED and is_best
        is_beaten = incumbent < np.inf and not outranks(best.value, best.violation, incumbent, 0)
        if (verified := state.verified) is None or not (holds or is_beaten):
            # Only the Bayesian search tries further descents. Other rounds are now the evolution's.
            tries_more = state.beliefs is not None and state.has_only_inequalities
            return state._replace(
                step=state.step._replace(params=axes.restarted_at(x, axes.stds)),
                termination=state.termination.restarted(),
                starts_left=state.starts_left - _FRUITLESS_START if tries_more else np.int32(0),
            ), Outcome.MODEL_FAILED
        is_new = holds and np.abs(best.value - incumbent) > descent.slack + descent.probes.rise
        dtype = best.value.dtype
        stds = descent.region.widths.astype(dtype)
        params = axes.restarted_at(x, stds, first_stds=descent.region.prior.astype(dtype))
        status = np.int32(Status.CONVERGED if holds else Status.STALLED)
        return state._replace(
            step=state.step._replace(params=params),
            termination=state.termination._replace(status=status),
            verified=verified.confirmed(best.value - float(descent.slack)) if holds else verified,
            starts_left=state.starts_left - (1 if is_new else _FRUITLESS_START),
        ), Outcome.AT_REST

    def descent_from(self, state: SearchState, x: Array, prior: Array) -> TrustRegionState:
        """A descent from the vector `x`, with these first scales. A 0 fixes its coordinate."""
        axes = self.setup.axes(state)
        is_free = (prior > 0) & (axes.widest > 0)
        prior = np.maximum(prior, axes.granularity(x)) * is_free
        return TrustRegionState.begin(
            np.asarray(x, float),
            np.asarray(prior, float),
            self._limits(state),
            *_output_sizes(state),
            self.setup.num_copies_of_start,
        )

    def _fitting(self, state: SearchState, old: TrustRegionState) -> TrustRegionState:
        """The descent, with room for all outputs. Their number is known only from the first valid
        evaluation, and until then there is nothing to keep."""
        if len(old.centre.outputs) == 1 + sum(_output_sizes(state)):
            return old
        return self.descent_from(state, old.centre.x, old.region.prior)

    def _limits(self, state: SearchState) -> tuple[np.ndarray, np.ndarray] | None:
        if not isinstance(state.step.params.space, Box):
            return None
        lower, upper = self.setup.axes(state).limits
        return np.array(lower, float), np.array(upper, float)


def _output_sizes(state: SearchState) -> tuple[int, int]:
    """The numbers of constraints, with two for each equality, and of residuals."""
    sizes = state.output_sizes
    return sizes.constraints + 2 * sizes.equalities, sizes.residuals


def _samples(state: SearchState, evaluations: Evaluations) -> Sample:
    """The two sides of an equality have no tolerance here, so a descent aims at the equality."""
    outputs = evaluations._replace(equality_tol=0.0).banded_table()
    if evaluations.residuals is not None:
        outputs = np.hstack([outputs, evaluations.residuals])
    return _checked(state.step.params.space.layout.ravel(evaluations.x), outputs)


def _checked(x: Array, outputs: Array) -> Sample:
    """The evaluations as a descent holds them. A row that is not finite is not valid."""
    samples = Sample(np.array(x, float, order="C"), np.array(outputs, float, order="C"))
    is_valid = np.isfinite(samples.outputs).all(axis=1) & np.isfinite(samples.x).all(axis=1)
    samples.outputs[~is_valid] = np.inf
    return samples
