"""`Strategy`: the one state machine behind `solve`, `minimize` and `Minimizer`.

The strategy goes round the cycle `PHASES`, and runs each phase that is due until it is done. The
search has ended when a whole cycle finds no phase due, or as soon as its status is decisive.

    trust region or Gauss-Newton ─ confirms its answer ───┐
      └ fails → scale estimation → evolution ⇄ verification → error bars → coordinate search
                                                └ asymptote test             └ the end, or a round

    in a box:    Bayesian search or multistart → trust region or evolution → …
    with noise:  … → evolution → the next round, or regression and the end

The methods here are pure, and work on one search in NumPy or in JAX. Two drivers call them:
`strategy/traced.py` as loops that JAX can trace, and `run/lockstep.py` as a loop on the host.
"""

from typing import Any

import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import Node, PyTree
from gfoi_jax.families.adaptive import is_adaptive_gaussian
from gfoi_jax.models import surrogate
from gfoi_jax.models.controller import Controller
from gfoi_jax.phases import verification
from gfoi_jax.phases.asymptote import Asymptote
from gfoi_jax.phases.axes import Axes, has_axes
from gfoi_jax.phases.base import Phase
from gfoi_jax.phases.coordinate_search import CoordinateSearch
from gfoi_jax.phases.evolution import Evolution
from gfoi_jax.phases.gauss_newton.phase import MAX_FIT_SIZE, ErrorBars, GaussNewton
from gfoi_jax.phases.global_search import turns
from gfoi_jax.phases.global_search.bayesian import BayesianSearch
from gfoi_jax.phases.global_search.multistart import Multistart
from gfoi_jax.phases.regression.evidence import CLEARLY
from gfoi_jax.phases.regression.phase import Regression
from gfoi_jax.phases.requests import Request
from gfoi_jax.phases.scale_estimation import ScaleEstimation, initial_scales, later_scales
from gfoi_jax.phases.state import Evidence, Fit, SearchState, Setup, Verified
from gfoi_jax.phases.termination import Termination
from gfoi_jax.phases.tolerances import Precision
from gfoi_jax.phases.trust_region.neighbours import Neighbours
from gfoi_jax.phases.trust_region.phase import MAX_STARTS, TrustRegion
from gfoi_jax.phases.verification import Verification
from gfoi_jax.space.constraints import Lagrangian
from gfoi_jax.step.state import Info
from gfoi_jax.trials.archive import Archive, Best, Evaluated, Newest
from gfoi_jax.trials.evaluation import Widths

# The evolution comes before every phase that prepares a local run, so each local run has a cycle of
# its own, and with it random numbers of its own. The asymptote test follows at once, since it
# completes the verdict that the end of a local run has left open. The Gauss-Newton step draws no
# random numbers, and must come before the first evolution.
PHASES: tuple[type[Phase], ...] = (
    GaussNewton,
    Evolution,
    Asymptote,
    BayesianSearch,
    Multistart,
    TrustRegion,
    ScaleEstimation,
    Neighbours,
    Verification,
    ErrorBars,
    CoordinateSearch,
    Regression,
)


class Strategy(Node):
    """The transitions of one search's state."""

    setup: Setup

    def init(self, start: PyTree, widths: Widths | None) -> SearchState:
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
        search = SearchState(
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
            turn=None,
            beliefs=None,
            num_finished={phase.name: 0 * step.count for phase in PHASES},
        )
        search = turns.with_first_turn(self.setup, search)
        search = self.with_noise(search) if stepper.noisy else search
        return self.with_widths(search, widths or Widths())

    def with_noise(self, search: SearchState) -> SearchState:
        """Make a search a noisy one, at its start or at any later time.

        Single values verify nothing, so for the default family the regression judges the answer.
        """
        evidence = None
        if is_adaptive_gaussian(self.setup.stepper.family):
            has_rounds = self.setup.stepper.on_host and self.setup.has_rounds
            earlier = search.step.params if has_rounds else None
            evidence = Evidence.start(search.archive.best.value, search.step.params.centre, earlier)
        if search.beliefs is None:  # The survey's single values would mislead a multistart.
            search = search._replace(survey=None, turn=None)
        return search._replace(
            precision=None, verified=None, evidence=evidence, has_repeated=None, fit=None
        )

    def with_widths(self, search: SearchState, widths: Widths) -> SearchState:
        """Make room for the outputs. A host learns their number from the first valid evaluation."""
        step, archive, like = search.step, search.archive, search.archive.best.value
        if (columns := widths.columns) is not None:
            multipliers = library(like).zeros(columns.total, like.dtype)
            step = step._replace(penalty=Lagrangian(multipliers, columns.num_equalities))
            search = search._replace(survey=search.survey and search.survey.widened(columns.total))
        if self.setup.has_surrogate:
            centre = step.params.centre
            newest = Newest.empty(surrogate.capacity(len(centre)), centre, like, columns)
            archive = archive._replace(newest=newest)
        if widths.residuals:
            residuals = library(like).full(widths.residuals, np.nan, like.dtype)
            archive = archive._replace(best=archive.best._replace(residuals=residuals))
            is_default = is_adaptive_gaussian(self.setup.stepper.family)
            if is_default and search.verified and len(step.params.centre) <= MAX_FIT_SIZE:
                search = search._replace(fit=Fit.start(like, len(step.params.centre)))
        return search._replace(step=step, archive=archive)

    def next_round(
        self,
        fresh: SearchState,
        last: SearchState,
        round: int,
        incumbent: Any,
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
        )
        if (evidence := last.evidence) is not None:
            # The regression will go on from the best of all rounds.
            if last.archive.best.value < last.termination.incumbent:
                evidence = evidence._replace(earlier=last.step.params)
            archive = fresh.archive._replace(best=last.archive.best)
            new = new._replace(evidence=evidence, archive=archive)
        return control.cast_like(turns.with_next_turn(self.setup, new, last), fresh)

    def has_evolved(self, search: SearchState) -> bool:
        """Whether this round has had an evolution, in NumPy."""
        return bool(search.num_finished[Evolution.name] and search.may_evolve)

    def may_explore(self, search: SearchState) -> bool:
        """Whether another round could show a noisy search a better minimum, in NumPy.

        The search must have gained clearly more than the noise, or rounds could not be told apart.
        And the last round must have ended on another value than the best before it.
        """
        if search.evidence is None or search.scales is None:
            return False
        noise, termination = search.evidence.noise, search.termination
        has_gained = search.scales.baseline.value - search.archive.best.value > CLEARLY * noise
        is_same = abs(termination.least - termination.incumbent) < noise
        return has_gained and not is_same and not search.num_finished[Regression.name]

    def phases(self, search: SearchState) -> list[Phase]:
        """The cycle, without the phases that a search of this structure can never need."""
        return [phase for kind in PHASES if (phase := kind(self.setup)).applies_to(search)]

    def phase(self, name: str) -> Phase:
        return next(kind for kind in PHASES if kind.name == name)(self.setup)

    def record(self, search: SearchState, evaluated: Evaluated) -> SearchState:
        """Put real evaluations into the archive. This is the only way into it."""
        layout = search.archive.newest and search.step.params.space.layout
        search = search._replace(archive=search.archive.including(evaluated, layout))
        return turns.with_surveyed(self.setup, search, evaluated.x, evaluated.outputs)

    def tell(
        self, phase: Phase, search: SearchState, request: Request, evaluated: Evaluated
    ) -> tuple[SearchState, Info]:
        """Record a batch, and let the phase learn from it."""
        recorded = self.record(search, evaluated)
        new, info = phase.tell(recorded, request, evaluated)
        return new._replace(archive=recorded.archive), info

    def finish(self, phase: Phase, search: SearchState) -> SearchState:
        """End a phase that is done. The result has the structure that `init` gave."""
        counts = search.num_finished | {phase.name: search.num_finished[phase.name] + 1}
        new = phase.finish(search)._replace(phase_state=None, num_finished=counts)
        return control.cast_like(new, search._replace(phase_state=None))
