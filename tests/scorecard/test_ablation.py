"""A phase that is left out takes no steps, and the rest of the search still finds the answer."""

import collections

import numpy as np
import pytest

import gfoi_jax as gfoi
from benchmarks.scorecard import ablation
from benchmarks.scorecard.sides import ScorecardError
from gfoi_jax.strategy import transitions
from gfoi_jax.strategy.batches import Batches
from gfoi_jax.strategy.transitions import PHASES


def bowl(x):
    return np.sum((x - 1) ** 2)


def kink(x):
    return np.sum(np.abs(x - 1))


def decay(x):
    return 1 + np.sum(np.exp(-np.maximum(x, -50)))


def mixed(x):
    return gfoi.Evaluation(kink(x), constraints=x.sum() - 5)


def fit(x):
    return gfoi.Evaluation(residuals=np.tile(x - 1, 2))


# For each phase, an objective whose minimum is 0, options with which the phase runs, and how near
# to the minimum the search must come without it.
CASES = {
    "bayesian search": (bowl, {"bounds": (-2, 4), "max_evals": 60}, 1e-8),
    "multistart": (bowl, {"bounds": (-2, 4), "max_evals": 600}, 1e-8),
    "trust region": (bowl, {"bounds": (-2, 4), "max_evals": 600}, 1e-8),
    "neighbours": (mixed, {"integrality": [True, False]}, 1e-8),
    "verification": (kink, {"surrogate": False}, 1e-8),
    "gauss newton": (fit, {"surrogate": False}, 1e-8),
    "error bars": (fit, {}, 1e-8),
    "coordinate search": (bowl, {"max_evals": 600}, 1e-8),
}


@pytest.fixture
def batches(monkeypatch):
    """Counts the batches that each phase is told."""
    counts, tell = collections.Counter(), Batches.tell

    def counted(self, state, *args):
        is_at_rest = self.phase.name == "gauss newton" and not state.is_running
        counts["error bars" if is_at_rest else self.phase.name] += 1
        return tell(self, state, *args)

    monkeypatch.setattr(Batches, "tell", counted)
    return counts


def minimize(fun, **options):
    return gfoi.minimize(fun, np.zeros(2), jit=False, progress=False, **options)


def test_every_phase_has_a_rule_or_a_reason():
    assert {*ablation.RULES, *ablation.ESSENTIAL} >= {phase.name for phase in PHASES}


@pytest.mark.parametrize("name", CASES)
def test_a_search_finds_the_minimum_without_the_phase(name, batches):
    fun, options, tolerance = CASES[name]
    with ablation.without(name):
        result = minimize(fun, **options)
    assert batches[name] == 0
    assert result.fun <= tolerance
    assert result.success
    # A search that has lost its turn would end long before its budget.
    assert result.nfev > 0.8 * options.get("max_evals", 0)
    minimize(fun, **options)
    assert batches[name] > 0


def test_without_scale_estimation_one_batch_values_the_start(batches):
    with ablation.without("scale estimation"):
        result = minimize(kink, surrogate=False)
    assert batches["scale estimation"] == 1
    assert result.success
    assert result.fun < 1e-8
    batches.clear()
    minimize(kink, surrogate=False)
    assert batches["scale estimation"] > 1


def test_without_the_asymptote_test_a_minimum_at_infinity_goes_unnoticed(batches):
    with ablation.without("asymptote"):
        result = minimize(decay, surrogate=False)
    # The search ends where exp(−x) is lost in the rounding of 1. Its path decides the status.
    assert result.fun == pytest.approx(1, abs=1e-12)
    assert result.status in (gfoi.Status.IMPRECISE, gfoi.Status.STALLED)
    assert batches["asymptote"] == 0
    assert minimize(decay, surrogate=False).status == gfoi.Status.UNBOUNDED


@pytest.mark.filterwarnings("ignore:The objective is noisy")
def test_without_the_regression_the_evolution_uses_the_budget(batches):
    rng = np.random.default_rng(0)

    def noisy(x):
        return bowl(x) + 0.01 * rng.normal()

    with ablation.without("regression"):
        result = minimize(noisy, max_evals=600)
    assert batches["regression"] == 0
    assert bowl(result.x) < 0.01
    assert result.nfev > 500
    minimize(noisy, max_evals=600)
    assert batches["regression"] > 0


def test_without_the_trust_region_a_smooth_run_needs_more_evaluations():
    with ablation.without("trust region"):
        slow = minimize(bowl)
    quick = minimize(bowl)
    assert slow.success
    assert quick.success
    assert slow.nfev > 2 * quick.nfev


@pytest.mark.parametrize(
    ("name", "message"),
    [("evolution", "not possible: every search"), ("luck", "names no phase.*trust-region")],
)
def test_other_names_are_refused(name, message):
    with pytest.raises(ScorecardError, match=message), ablation.without(name):
        pass


def test_a_new_phase_is_refused_until_it_has_a_rule(monkeypatch):
    rounding = type("Rounding", (), {"name": "rounding"})
    monkeypatch.setattr(transitions, "PHASES", (*PHASES, rounding))
    with pytest.raises(ScorecardError, match="no rule yet"), ablation.without("rounding"):
        pass
