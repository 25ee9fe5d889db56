"""Leave one part out of the strategy, by patching the package in this process.

Other phases wait for what a phase passes on. So each has a rule here, which leaves the rest of the
search whole. Where the package has searches without the part, the rule makes every search one of
those.

The rules name the package's internals only in strings, since a commit may lack them.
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


def _denied(*facts):
    """The transitions are told that these facts do not hold."""

    def next_phase(original, outcome, known):
        return original(outcome, known._replace(**dict.fromkeys(facts, False)))

    return _wrapped("strategy.transitions.next_phase", next_phase)


def _ended_at_once(phase, finish):
    """The phase is done before its first batch, and passes on what `finish(state)` gives."""
    kind = pkgutil.resolve_name(f"gfoi_jax.phases.{phase}")
    start = kind.start

    def done_at_start(self, state):
        new = start(self, state)
        is_done = state.is_running | True
        # The probes have a flag, and the asymptote test ends at a rise beyond the answer.
        has_flag = not hasattr(new.own, "stays_level")
        fields = {"is_done": is_done} if has_flag else {"stays_level": ~is_done}
        return new._replace(own=new.own._replace(**fields))

    def finished(self, state, own):
        return finish(state), pkgutil.resolve_name("gfoi_jax.phases.status.Outcome").AT_REST

    return mock.patch.multiple(kind, start=done_at_start, finish=finished)


def _no_trust_region():
    """The evolution takes its place, and keeps its surrogate. `pareto` makes no descents."""

    def with_first_survey(original, setup, state):
        return original(setup, state._replace(starts_left=None))

    return _wrapped("phases.global_search.surveying.with_first_survey", with_first_survey)


def _no_multistart():
    """Later rounds start as they do without a box."""

    def scope_of(original, options):
        scope = original(options)
        return type(scope).LOCAL if scope.name == "MULTISTART" else scope

    return _wrapped("run.options.options.scope_of", scope_of)


def _no_scale_estimation():
    """No axis is probed, as if each had a `sigma`. One batch remains, which values the start."""
    return mock.patch("gfoi_jax.phases.scale_estimation.is_affordable", return_value=False)


def _no_verification():
    """An answer gets the status with which its local run ended. No asymptote is then suspected."""

    def accepted(state):
        verified = state.verified._replace(
            num_runs=state.verified.num_runs + 1,
            value=state.archive.best.value,
            provisional=state.termination.status,
            status=state.termination.status,
        )
        return state._replace(verified=verified)

    return _ended_at_once("verification.Verification", accepted)


def _no_asymptote():
    """A suspect answer gets the status that verification has withheld."""

    def cleared(state):
        verified = state.verified._replace(
            status=state.verified.provisional, is_runaway=state.verified.is_runaway & False
        )
        return state._replace(verified=verified)

    return _ended_at_once("asymptote.Asymptote", cleared)


@contextlib.contextmanager
def _no_regression():
    """The evolution uses up the budget, and its centre is the answer, as with other families."""

    def with_noise(original, strategy, state):
        return original(strategy, state)._replace(evidence=None)

    with (
        _wrapped("strategy.strategy.Strategy.with_noise", with_noise),
        mock.patch("gfoi_jax.run.options.options.is_adaptive_gaussian", return_value=False),
    ):
        yield


def _no_surrogate():
    """The evolution's quadratic model is never fitted. The trust region stays."""
    return mock.patch("gfoi_jax.models.controller.Controller.is_due", return_value=np.False_)


RULES = {
    "asymptote": _no_asymptote,
    # No budget counts as small, so a search in a box gets the multistart.
    "bayesian search": lambda: mock.patch("gfoi_jax.run.options.scope.SMALL_BUDGET", 0),
    "multistart": _no_multistart,
    "trust region": _no_trust_region,
    "gauss newton": lambda: _denied("may_try_gauss_newton"),
    "scale estimation": _no_scale_estimation,
    "neighbours": lambda: _denied("has_tied_integers"),
    "verification": _no_verification,
    "error bars": lambda: _denied("lacks_error_bars"),
    "coordinate search": lambda: _denied("may_search_axes"),
    "regression": _no_regression,
    "surrogate": _no_surrogate,
    # The first transform is the identity.
    "box cox": lambda: mock.patch("gfoi_jax.models.box_cox.Transformed.likeliest", return_value=0),
    "surrogate generations": lambda: mock.patch("gfoi_jax.models.controller.MAX_GENERATIONS", 0),
    "reshaping": lambda: mock.patch("gfoi_jax.models.surrogate._RESHAPING", 0.0),
    "crawling runs": lambda: mock.patch("gfoi_jax.phases.termination._CRAWL_GAIN", 0),
    "straying": lambda: mock.patch("gfoi_jax.phases.evolution._ASTRAY", np.inf),
    "hopeless runs": lambda: mock.patch("gfoi_jax.phases.termination._HOPELESS", 0),
}


def phase_name(words):
    """A name as the strategy spells it, from "trust-region", "trust_region" or "Trust region"."""
    return words.lower().replace("-", " ").replace("_", " ")


@contextlib.contextmanager
def without(name):
    """Leave out the part of this name. Programs that were compiled before still have it."""
    from gfoi_jax.strategy.transitions import PHASES

    names = {phase.name for phase in PHASES} | RULES.keys()
    choices = ", ".join(known.replace(" ", "-") for known in RULES)
    if name not in names:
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
    with RULES[name]():
        yield
