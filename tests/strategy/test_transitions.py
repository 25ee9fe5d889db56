"""The order of the phases, as a table. Nothing is evaluated, and nothing is compiled."""

import itertools

import jax
import numpy as np
import pytest

from gfoi_jax.phases.status import Outcome
from gfoi_jax.strategy.transitions import END, PHASES, Facts, next_number, next_phase

# The last outcome, the facts that differ from their defaults, and the next phase.
TABLE = [
    ("STARTED", "", "evolution"),
    ("STARTED", "knows_scales", "scale estimation"),
    ("STARTED", "knows_scales may_descend", "trust region"),
    ("STARTED", "knows_scales may_try_gauss_newton", "gauss newton"),
    ("STARTED", "knows_scales may_descend has_bayesian_search", "bayesian search"),
    ("STARTED", "knows_scales may_descend has_multistart", "trust region"),
    ("NEW_ROUND", "", "evolution"),
    ("NEW_ROUND", "may_descend", "evolution"),
    ("NEW_ROUND", "knows_scales may_descend", "trust region"),
    ("NEW_ROUND", "has_multistart may_descend", "multistart"),
    ("NEW_ROUND", "has_bayesian_search", "bayesian search"),
    ("PROMISING", "may_descend has_multistart", "trust region"),
    ("PROMISING", "has_multistart", "evolution"),
    ("PROMISING", "has_multistart knows_scales", "scale estimation"),
    ("MODEL_FAILED", "knows_scales", "scale estimation"),
    ("MODEL_FAILED", "has_multistart", "evolution"),
    ("MODEL_FAILED", "has_bayesian_search may_descend", "bayesian search"),
    ("MODEL_FAILED", "has_bayesian_search has_only_inequalities", "evolution"),
    ("READY", "", "evolution"),
    ("READY", "has_bayesian_search may_descend", "evolution"),
    ("READY", "may_try_gauss_newton", "gauss newton"),
    ("READY", "knows_scales may_descend", "trust region"),
    ("SUSPECT", "needs_verification lacks_error_bars", "asymptote"),
    ("AT_REST", "", None),
    ("AT_REST", "has_tied_integers has_bayesian_search may_descend", None),
    ("AT_REST", "needs_verification lacks_error_bars may_search_axes", "verification"),
    ("AT_REST", "needs_verification has_tied_integers", "neighbours"),
    ("NEIGHBOURS_TRIED", "needs_verification has_tied_integers", "verification"),
    ("AT_REST", "lacks_error_bars may_search_axes", "gauss newton"),
    ("AT_REST", "may_search_axes", "coordinate search"),
    ("AT_REST", "needs_regression", "regression"),
]


@pytest.mark.parametrize(("outcome", "flipped", "expected"), TABLE)
def test_the_next_phase(outcome, flipped, expected):
    facts = Facts(**{name: not Facts._field_defaults[name] for name in flipped.split()})
    phase = next_phase(Outcome[outcome], facts)
    assert (phase and phase.name) == expected


def test_the_table_reaches_every_phase_from_every_outcome():
    assert {row[2] for row in TABLE} == {None, *(phase.name for phase in PHASES)}
    assert {row[0] for row in TABLE} == set(Outcome.__members__)


def test_only_a_search_at_rest_ends_and_never_with_an_unverified_answer():
    for flags in itertools.product((False, True), repeat=len(Facts._fields)):
        facts = Facts(*flags)
        for outcome in Outcome:
            if next_number(outcome, facts) == END:
                assert outcome in (Outcome.AT_REST, Outcome.NEIGHBOURS_TRIED)
                assert not facts.needs_verification


def test_traced_facts_give_the_same_phases():
    rng = np.random.default_rng(0)
    outcomes, flags = rng.integers(len(Outcome), size=200), rng.random((4, 200)) < 0.5

    def number(outcome, a, b, c, d):
        facts = Facts(may_descend=a, knows_scales=b, needs_verification=c, lacks_error_bars=d)
        return next_number(outcome, facts)

    assert jax.vmap(number)(outcomes, *flags).tolist() == [*map(number, outcomes, *flags)]
