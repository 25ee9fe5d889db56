"""Leave one phase out of the strategy, by patching the package in this process.

It is not enough to drop a phase from `PHASES`, because other phases wait for what it passes on. So
each phase has a rule here, which leaves the rest of the search whole. Where the package has
searches without the phase, the rule makes every search one of those.

The rules import the package's internals only when they are used, since a commit may lack them.
"""

import contextlib
import pkgutil
from unittest import mock

import numpy as np

from benchmarks.scorecard.sides import ScorecardError

# The phases that cannot be left out, and why.
ESSENTIAL = {"evolution": "every search falls back on it, and verification runs it"}


def _wrapped(target, wrapper):
    """A patch that calls `wrapper(original, ...)` in place of a function or a method."""
    original = pkgutil.resolve_name(f"gfoi_jax.{target}")

    def replacement(*args):
        return wrapper(original, *args)

    return mock.patch(f"gfoi_jax.{target}", replacement)


def _never(phase):
    """For a phase that nothing waits for."""
    return mock.patch.multiple(phase, applies_to=lambda self, search: False)


def _ended_at_once(phase, finish):
    """The phase is done before its first batch, and passes on what `finish(search)` gives."""
    return mock.patch.multiple(
        phase, done=lambda self, search: np.True_, finish=lambda self, search: finish(search)
    )


def _no_trust_region(phase):
    """The evolution takes its turns, and keeps its surrogate. `pareto` makes no descents."""

    def with_first_turn(original, setup, search):
        return original(setup, search._replace(starts_left=None))

    return _wrapped("phases.global_search.turns.with_first_turn", with_first_turn)


def _no_gauss_newton(phase):
    """The evolution opens every fit. The error bars are still measured."""
    return mock.patch.object(phase, "_can_descend", return_value=False)


def _no_bayesian_search(phase):
    """No budget counts as small, so a search in a box gets the multistart."""
    return mock.patch("gfoi_jax.strategy.scope.SMALL_BUDGET", 0)


def _no_multistart(phase):
    """Later rounds start as they do without a box."""
    from gfoi_jax.phases.state import Scope

    def scope_of(original, *args):
        scope = original(*args)
        return Scope.LOCAL if scope == Scope.MULTISTART else scope

    return _wrapped("run.plan.scope_of", scope_of)


def _no_scale_estimation(phase):
    """No axis is probed, as if each had a `sigma`. One batch remains, which values the start."""

    def __init__(self, setup):
        self.setup = setup._replace(probes_start=False)

    return mock.patch.object(phase, "__init__", __init__)


def _no_verification(phase):
    """An answer gets the status with which its local run ended. No asymptote is then suspected."""

    def accepted(search):
        verified = search.verified._replace(
            num_runs=search.verified.num_runs + 1,
            value=search.archive.best.value,
            provisional=search.termination.status,
            status=search.termination.status,
        )
        return search._replace(verified=verified)

    return _ended_at_once(phase, accepted)


def _no_asymptote(phase):
    """A suspect answer gets the status that verification has withheld."""

    def cleared(search):
        verified = search.verified._replace(
            status=search.verified.provisional, is_runaway=search.verified.is_runaway & False
        )
        return search._replace(verified=verified)

    return _ended_at_once(phase, cleared)


@contextlib.contextmanager
def _no_regression(phase):
    """The evolution uses up the budget, and its centre is the answer, as with other families."""

    def with_noise(original, strategy, search):
        return original(strategy, search)._replace(evidence=None)

    with (
        _wrapped("strategy.strategy.Strategy.with_noise", with_noise),
        mock.patch("gfoi_jax.strategy.goal.is_adaptive_gaussian", return_value=False),
    ):
        yield


RULES = {
    "asymptote": _no_asymptote,
    "bayesian search": _no_bayesian_search,
    "multistart": _no_multistart,
    "trust region": _no_trust_region,
    "gauss newton": _no_gauss_newton,
    "scale estimation": _no_scale_estimation,
    "neighbours": _never,
    "verification": _no_verification,
    "error bars": _never,
    "coordinate search": _never,
    "regression": _no_regression,
}


def phase_name(words):
    """A name as the strategy spells it, from "trust-region", "trust_region" or "Trust region"."""
    return words.lower().replace("-", " ").replace("_", " ")


@contextlib.contextmanager
def without(name):
    """Leave out the phase of this name. Programs that were compiled before still have it."""
    from gfoi_jax.strategy.strategy import PHASES

    phases = {phase.name: phase for phase in PHASES}
    choices = ", ".join(known.replace(" ", "-") for known in phases if known in RULES)
    if name not in phases:
        raise ScorecardError(f"--without {name!r} names no phase. Choose from: {choices}.")
    if name in ESSENTIAL:
        raise ScorecardError(
            f"--without {name!r} is not possible: {ESSENTIAL[name]}. Choose from: {choices}."
        )
    if name not in RULES:
        raise ScorecardError(
            f"--without {name!r} has no rule yet. Add one to RULES in "
            "benchmarks/scorecard/ablation.py."
        )
    with RULES[name](phases[name]):
        yield
