"""`Strategy`: the one state machine behind `solve`, `minimize` and `Minimizer`.

Its methods are pure, and work on one search in NumPy or in JAX. `transitions.py` has the order of
the phases, and `batches.py` runs one of them. Two drivers use all three: `local_search.py` as loops
that JAX can trace, and `run/restarts/run.py` as a loop on the host.
"""

from typing import Any

import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import Array, Count, library
from gfoi_jax.core.pytree import Node, PyTree
from gfoi_jax.families.adaptive import is_adaptive_gaussian
from gfoi_jax.models import surrogate
from gfoi_jax.models.controller import Controller
from gfoi_jax.phases import verification
from gfoi_jax.phases.asymptote import Asymptote
from gfoi_jax.phases.axes import Axes, has_axes
from gfoi_jax.phases.base import Phase
from gfoi_jax.phases.coordinate_search import CoordinateSearch
from gfoi_jax.phases.gauss_newton.phase import MAX_FIT_SIZE, GaussNewton
from gfoi_jax.phases.global_search import surveying
from gfoi_jax.phases.global_search.bayesian import BayesianSearch
from gfoi_jax.phases.global_search.multistart import Multistart
from gfoi_jax.phases.regression.evidence import CLEARLY
from gfoi_jax.phases.regression.phase import Regression
from gfoi_jax.phases.scale_estimation import ScaleEstimation, initial_scales, later_scales
from gfoi_jax.phases.state import Fit, NoiseState, SearchState, Setup, Verified
from gfoi_jax.phases.status import Outcome, first_case
from gfoi_jax.phases.termination import Termination
from gfoi_jax.phases.tolerances import Precision
from gfoi_jax.phases.trust_region.neighbours import Neighbours
from gfoi_jax.phases.trust_region.phase import MAX_STARTS, TrustRegion
from gfoi_jax.phases.verification import Verification
from gfoi_jax.space.constraints import Lagrangian
from gfoi_jax.strategy import transitions
from gfoi_jax.strategy.batches import Batches
from gfoi_jax.trials.archive import Archive, Best, Newest
from gfoi_jax.trials.evaluation import Evaluations, OutputSizes


class Strategy(Node):
    """The transitions of one search's state."""

    setup: Setup

    def init(self, start: PyTree, sizes: OutputSizes | None) -> SearchState:
        """The state before the first batch, for a start that the family has prepared."""
        stepper = self.setup.stepper
        step = stepper.init(start)
        best = Best(step.best_packed, step.packing, step.best_value, step.best_violation)
        # No point has been evaluated, so this is +inf. It also gives the library and the dtype.
        like, scales, verified = best.value, None, None
        if has_axes(stepper.family):
            scales = initial_scales(Axes(stepper.family, step.params), start, like)
        if scales is not None:
            verified = Verified.start(like, scales.start, verification.WIDENING)
        # A shared key makes values of different batches incomparable, and integers have no slopes.
        is_smooth = not (stepper.shares_keys or stepper.family.num_neighbours(step.params))
        has_trust_region = self.setup.has_surrogate and is_smooth and stepper.on_host
        state = SearchState(
            step=step._replace(best_packed=[]),  # Only the archive keeps a best point.
            archive=Archive(best, None),
            termination=Termination.start(like),
            precision=self.setup.tolerances and Precision.start(like),
            scales=scales,
            verified=verified,
            evidence=None,
            has_repeated=np.False_ if self.setup.looks_for_noise else None,
            controller=Controller.start(like) if self.setup.has_surrogate else None,
            starts_left=0 * step.count + MAX_STARTS if has_trust_region else None,
            fit=None,
            survey=None,
            beliefs=None,
            num_finished={phase.name: 0 * step.count for phase in transitions.PHASES},
            outcome=0 * step.count + np.int32(Outcome.STARTED),
        )
        state = surveying.with_first_survey(self.setup, state)
        state = self.with_noise(state) if stepper.noisy else state
        return self.with_output_sizes(state, sizes or OutputSizes())

    def with_noise(self, state: SearchState) -> SearchState:
        """Make a search a noisy one, at its start or at any later time.

        Single values verify nothing, so for the default family the regression judges the answer.
        """
        evidence = None
        if is_adaptive_gaussian(self.setup.stepper.family):
            has_rounds = self.setup.stepper.on_host and self.setup.has_rounds
            earlier = state.step.params if has_rounds else None
            evidence = NoiseState.start(state.archive.best.value, state.step.params.centre, earlier)
        if state.beliefs is None:  # The survey's single values would mislead a multistart.
            state = state._replace(survey=None)
        is_suspect = state.outcome == Outcome.SUSPECT
        return state._replace(
            precision=None,
            verified=None,
            evidence=evidence,
            has_repeated=None,
            fit=None,
            outcome=first_case([(is_suspect, Outcome.AT_REST)], state.outcome),
        )

    def with_output_sizes(self, state: SearchState, sizes: OutputSizes) -> SearchState:
        """Make room for the outputs. A host learns their number from the first valid evaluation."""
        step, archive, like = state.step, state.archive, state.archive.best.value
        if (columns := sizes.columns) is not None:
            multipliers = library(like).zeros(columns.total, like.dtype)
            step = step._replace(penalty=Lagrangian(multipliers, columns.num_equalities))
            state = state._replace(survey=state.survey and state.survey.widened(columns.total))
        if self.setup.has_surrogate:
            centre = step.params.centre
            newest = Newest.empty(surrogate.capacity(len(centre)), centre, like, columns)
            archive = archive._replace(newest=newest)
        if sizes.residuals:
            residuals = library(like).full(sizes.residuals, np.nan, like.dtype)
            archive = archive._replace(best=archive.best._replace(residuals=residuals))
            is_default = is_adaptive_gaussian(self.setup.stepper.family)
            if is_default and state.verified and len(step.params.centre) <= MAX_FIT_SIZE:
                state = state._replace(fit=Fit.start(like, len(step.params.centre)))
        return state._replace(step=step, archive=archive)

    def next_round(
        self,
        fresh: SearchState,
        last: SearchState,
        round: int,
        incumbent: Array,
        rng: np.random.Generator | None,
    ) -> SearchState:
        """Carry what the last round has learnt into a `fresh` state from `init`, in NumPy.

        With a generator, the family may draw its first mean about the start, and not at it.
        """
        params, scales, verified = fresh.step.params, fresh.scales, fresh.verified
        if scales is not None and last.scales is not None:
            axes, scales = self.setup.axes(fresh), last.scales._replace(start=scales.start)
            params = axes.restarted_at(scales.start, later_scales(axes, scales, round))
        if verified is not None and last.verified is not None:
            verified = last.verified._replace(
                num_runs=verified.num_runs, widening=verified.widening
            )
        params = self.setup.stepper.family.relaunched(params, last.step.params, rng)
        new = fresh._replace(
            step=fresh.step._replace(params=params),
            termination=Termination.start(incumbent),
            precision=last.precision,
            scales=scales,
            verified=verified,
            has_repeated=last.has_repeated,
            starts_left=last.starts_left,
            fit=last.fit,
            num_finished=last.num_finished,
            outcome=Outcome.NEW_ROUND,
        )
        if (evidence := last.evidence) is not None:
            # The regression will go on from the best of all rounds.
            if last.archive.best.value < last.termination.incumbent:
                evidence = evidence._replace(earlier=last.step.params)
            archive = fresh.archive._replace(best=last.archive.best)
            new = new._replace(evidence=evidence, archive=archive)
        return control.cast_like(surveying.with_last_survey(self.setup, new, last), fresh)

    def may_explore(self, state: SearchState) -> bool:
        """Whether another round could show a noisy search a better minimum, in NumPy.

        The search must have gained clearly more than the noise, or rounds could not be told apart.
        And the last round must have ended on another value than the best before it.
        """
        if state.evidence is None or state.scales is None:
            return False
        noise, termination = state.evidence.noise, state.termination
        has_gained = state.scales.baseline.value - state.archive.best.value > CLEARLY * noise
        is_same = np.abs(termination.least - termination.incumbent) < noise
        return bool(has_gained) and not is_same and not state.num_finished[Regression.name]

    def next_number(self, state: SearchState, is_best: bool = True) -> Count:
        """The number of the phase that should follow the last one, or `END`."""
        facts = transitions.Facts.of(self.setup, state, is_best)
        return transitions.next_number(state.outcome, facts)

    def phases(self, state: SearchState) -> list[type[Phase[Any]]]:
        """The phases for which the state has the parts that they need."""
        needs = {
            BayesianSearch: state.beliefs,
            Multistart: state.survey if state.beliefs is None else None,
            TrustRegion: state.starts_left,
            GaussNewton: state.fit,
            ScaleEstimation: state.scales,
            Verification: state.verified,
            Asymptote: state.verified,
            Neighbours: state.verified and state.archive.newest,
            CoordinateSearch: state.verified and state.archive.newest,
            Regression: state.evidence,
        }
        return [phase for phase in transitions.PHASES if needs.get(phase, True) is not None]

    def batches(self, name: str) -> Batches:
        """The phase of this name."""
        return Batches(next(p for p in transitions.PHASES if p.name == name)(self.setup))

    def record(
        self,
        state: SearchState,
        evaluations: Evaluations,
        best: Best | None = None,
        size: Count | None = None,
    ) -> SearchState:
        """Put real evaluations into the archive. This is the only way into it.

        A compiled batch may keep no points, and so gives its `best`. Its rows from number `size` on
        are padding.
        """
        best = best or Best.among(evaluations, state.archive.best.packing)
        size = len(evaluations.values) if size is None else size
        layout = state.archive.newest and state.step.params.space.layout
        state = state._replace(archive=state.archive.including(evaluations, best, size, layout))
        return surveying.with_surveyed(self.setup, state, evaluations)
