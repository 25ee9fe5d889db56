"""The order of the phases: given how the last one ended, which is next.

    start ─→ look over the box ─→ trust region or Gauss-Newton ─ confirmed ─┐
                                     │ failed                               │
                                     ▼                                      ▼
                              scale estimation ─→ evolution ───────────→ at rest ⇄ asymptote test
                                                      ▲                     │
                                                verification ←─ neighbours ←┤ a new answer
                                                                            │ no new answer
                     the end of the round ←─ coordinate search ←─ error bars ┘

With noise nothing is verified, and the regression follows the last round.
"""

import itertools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import Count, Flag, library
from gfoi_jax.phases import verification
from gfoi_jax.phases.asymptote import Asymptote
from gfoi_jax.phases.base import Phase
from gfoi_jax.phases.coordinate_search import CoordinateSearch
from gfoi_jax.phases.evolution import Evolution
from gfoi_jax.phases.gauss_newton import phase as gauss_newton
from gfoi_jax.phases.gauss_newton.phase import GaussNewton
from gfoi_jax.phases.global_search.bayesian import BayesianSearch
from gfoi_jax.phases.global_search.multistart import Multistart
from gfoi_jax.phases.regression import phase as regression
from gfoi_jax.phases.regression.phase import Regression
from gfoi_jax.phases.scale_estimation import ScaleEstimation
from gfoi_jax.phases.state import SearchState, Setup
from gfoi_jax.phases.status import Outcome, is_settled
from gfoi_jax.phases.trust_region import neighbours
from gfoi_jax.phases.trust_region.neighbours import Neighbours
from gfoi_jax.phases.trust_region.phase import TrustRegion
from gfoi_jax.phases.verification import Verification

# Searches that step together, but want different phases, take them in this order, round and round.
# Each such *cycle* has its own random numbers. The evolution comes before every phase that prepares
# a local run, so that no two local runs share a cycle.
PHASES: tuple[type[Phase[Any]], ...] = (
    Evolution,
    Asymptote,
    BayesianSearch,
    Multistart,
    TrustRegion,
    GaussNewton,
    ScaleEstimation,
    Neighbours,
    Verification,
    CoordinateSearch,
    Regression,
)
# In place of a phase's number in `PHASES`, when the round has ended.
END = -1


class Facts(NamedTuple):
    """All that the order of the phases depends on, besides the last outcome."""

    has_bayesian_search: Flag = False
    has_multistart: Flag = False
    has_only_inequalities: Flag = True
    may_descend: Flag = False
    may_try_gauss_newton: Flag = False
    knows_scales: Flag = True
    needs_verification: Flag = False
    has_tied_integers: Flag = False
    lacks_error_bars: Flag = False
    may_search_axes: Flag = False
    needs_regression: Flag = False

    @classmethod
    def of(cls, setup: Setup, state: SearchState, is_best: bool) -> Self:
        """Of several restarts, only the one that `is_best` has its answer examined."""
        newest = state.archive.newest
        # A small budget has no room for the coordinate search.
        has_axis_search = state.verified is not None and state.beliefs is None
        has_axis_search &= newest is not None and not newest.is_constrained
        is_first = state.num_finished[CoordinateSearch.name] == 0
        return cls(
            has_bayesian_search=state.beliefs is not None,
            has_multistart=state.survey is not None and state.beliefs is None,
            has_only_inequalities=state.has_only_inequalities,
            may_descend=state.starts_left is not None and state.starts_left > 0,
            may_try_gauss_newton=gauss_newton.may_open(setup, state),
            knows_scales=state.scales is None or state.scales.is_known,
            needs_verification=is_best and verification.is_needed(setup, state),
            has_tied_integers=setup.stepper.on_host and neighbours.are_tied(setup, state),
            lacks_error_bars=is_best and gauss_newton.lacks_error_bars(setup, state),
            may_search_axes=has_axis_search
            and setup.has_rounds & is_first & is_settled(state.termination.status),
            needs_regression=regression.is_needed(setup, state),
        )


def next_phase(outcome: Outcome, facts: Facts) -> type[Phase[Any]] | None:
    """The phase that follows, or None if the round has ended."""
    match outcome:
        case Outcome.STARTED | Outcome.NEW_ROUND if facts.has_bayesian_search:
            return BayesianSearch
        case Outcome.NEW_ROUND if facts.has_multistart:
            return Multistart
        case Outcome.PROMISING if facts.may_descend:
            return TrustRegion
        case Outcome.MODEL_FAILED if facts.has_bayesian_search and facts.has_only_inequalities:
            return BayesianSearch
        case Outcome.SUSPECT:
            return Asymptote
        case Outcome.AT_REST if facts.needs_verification and facts.has_tied_integers:
            return Neighbours
        case Outcome.AT_REST | Outcome.NEIGHBOURS_TRIED:
            return _at_rest(facts)
        case _:
            return _local_search(facts)


def _local_search(facts: Facts) -> type[Phase[Any]]:
    """A model has the first try. Only the evolution needs the scales."""
    if facts.may_descend and not facts.knows_scales:
        return TrustRegion
    if facts.may_try_gauss_newton:
        return GaussNewton
    return Evolution if facts.knows_scales else ScaleEstimation


def _at_rest(facts: Facts) -> type[Phase[Any]] | None:
    if facts.needs_verification:
        return Verification
    if facts.lacks_error_bars:
        return GaussNewton
    if facts.may_search_axes:
        return CoordinateSearch
    return Regression if facts.needs_regression else None


def next_number(outcome: Count, facts: Facts) -> Count:
    """The place of `next_phase` in `PHASES`, or `END`.

    Under a trace it is looked up in a table of all the outcomes and the traced facts.
    """

    def number(outcome: Count, facts: Facts) -> int:
        phase = next_phase(Outcome(int(outcome)), facts)
        return END if phase is None else PHASES.index(phase)

    if library(outcome, facts) is np:
        return number(outcome, facts)
    traced = {name: fact for name, fact in facts._asdict().items() if isinstance(fact, jax.Array)}
    cases = list(itertools.product((False, True), repeat=len(traced)))
    table = [
        number(each, facts._replace(**dict(zip(traced, flags, strict=True))))
        for each in Outcome
        for flags in cases
    ]
    index = outcome
    for fact in traced.values():
        index = 2 * index + fact
    return jnp.take(np.array(table, np.int32), index, mode="clip")
