"""`Setup`, which is all that stays fixed in a round, and `SearchState`, which is all that changes.

Both describe one search. `solve` traces them, and `minimize` holds a state for each restart.
"""

import enum
from typing import Any, NamedTuple, Self, cast

import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import Array, Count, Flag, Real, library
from gfoi_jax.core.pytree import Node, static
from gfoi_jax.models.controller import Controller
from gfoi_jax.phases.axes import Axes
from gfoi_jax.phases.status import Outcome, Status, first_case
from gfoi_jax.phases.termination import Criteria, Termination
from gfoi_jax.phases.tolerances import Precision, Tolerances
from gfoi_jax.space.constraints import Lagrangian
from gfoi_jax.step.state import State
from gfoi_jax.step.stepper import Stepper
from gfoi_jax.trials.archive import Archive
from gfoi_jax.trials.evaluation import OutputSizes
from gfoi_jax.trials.loss import Loss
from gfoi_jax.trials.survey import Survey


class Scope(enum.Enum):
    """Which phase of `global_search/` a search has, if any. `run/options/scope.py` has the rule."""

    LOCAL, MULTISTART, BAYESIAN = range(3)


class Baseline(NamedTuple):
    """The loss at the start, which a noisy search must not end above.

    Attributes:
        value: The mean of `count` independent draws, or +inf if the start is not feasible or valid.
        deviation: Their standard deviation, or 0 if there is only one.
    """

    value: Array
    deviation: Array
    count: Array  # type: ignore[assignment]

    def stderr(self, noise: Array) -> Array:
        """So few draws can agree by luck. So their deviation counts as at least this `noise`."""
        return library(self, noise).maximum(self.deviation, noise) / self.count**0.5


class Scales(NamedTuple):
    """Where the adaptive coordinates began, as vectors of `Axes`.

    Attributes:
        start: This round's `x0`.
        prior: The standard deviations that `sigma`, `x0` and the bounds suggest.
        first: The standard deviations of the first local run, once `is_known`.
        is_known: Whether scale estimation has finished.
        baseline: The loss at the first `x0`.
    """

    start: Array
    prior: Array
    first: Array
    is_known: Flag
    baseline: Baseline

    def extent(self, x: Array) -> Array:
        """The greater of each coordinate's size and its first scale."""
        return library(x, self.first).maximum(abs(x), self.first)


class Verified(NamedTuple):
    """How far the answer has been verified.

    Attributes:
        num_runs: The local runs of this round that began as a verification.
        widening: The factor by which the next verification widens the search. It is 0 if the last
            one did not come back to the answer.
        provisional: The status that the answer will get if the present verification confirms it.
        value: An answer needs no verification unless it is lower than this.
        status: The status of such an answer. It is RUNNING while `is_runaway` is to be tested.
        is_runaway: For each coordinate, whether the minimum may lie at infinity along it.
        roughness: The size of the repeatable noise that the probes found there, or 0.
        centre: The answer of the latest verification, as a vector of `Axes`.
        slack: The width of that verification's band.
        goes_beyond: Whether the asymptote test has asked for a verification that starts beyond
            the answer.
    """

    num_runs: Array
    widening: Array
    provisional: Count
    value: Array
    status: Count
    is_runaway: Array
    roughness: Array
    centre: Array
    slack: Array
    goes_beyond: Array

    @classmethod
    def start(cls, like: Array, start: Array, widening: float) -> Self:
        """Nothing is verified yet. `like` is a value of the loss, and `start` a vector."""
        xp = library(like)
        zero, inf = xp.zeros((), np.int32), xp.full_like(like, np.inf)
        running = zero + np.int32(Status.RUNNING)
        return cls(
            num_runs=zero,
            widening=xp.full_like(like, widening),
            provisional=running,
            value=inf,
            status=running,
            is_runaway=xp.zeros(len(start), bool),
            roughness=xp.zeros_like(like),
            centre=start,
            slack=xp.zeros_like(like),
            goes_beyond=xp.zeros((), bool),
        )

    @property
    def outcome(self) -> Count:
        """That of a local search which has ended. The status of a suspect answer is withheld."""
        is_suspect = (self.status == Status.RUNNING) & (self.value < np.inf)
        return first_case([(is_suspect, Outcome.SUSPECT)], Outcome.AT_REST)

    def confirmed(self, value: Array) -> "Verified":
        """For a phase that confirms its own answer. Only one under this value needs verifying."""
        xp, is_lower = library(self, value), value < self.value
        new = self._replace(
            num_runs=self.num_runs + 1,
            value=xp.minimum(value, self.value),
            status=xp.where(is_lower, Status.CONVERGED, self.status),
            is_runaway=self.is_runaway & ~is_lower,
        )
        return control.cast_like(new, self)


class NoiseState(NamedTuple):
    """What a noisy search of the default family has shown so far.

    Attributes:
        noise: The latest measure of the noise, or 0. It is the change of the best point's value
            when that was evaluated again, until the regression has a standard deviation.
        earlier: The params with which the best of the earlier rounds ended. It is None unless
            there can be rounds.
        tested: If calls have failed lately, the last centre that gave values, which is then the
            answer. Otherwise it is NaN, and the answer is the newest centre.
        status: The regression's verdict on its centre: CONVERGED if that is a minimum as far as the
            data can show, FLAT if they show nothing but noise, and otherwise UNCONFIRMED.
            It is RUNNING before the first fit.
        is_enough: Whether the regression should end, if the run has no budget.
        is_final: Whether it should end in any case, at the target or at the floats' precision.
    """

    noise: Array
    earlier: Any
    tested: Array
    status: Count
    is_enough: Array
    is_final: Array

    @classmethod
    def start(cls, like: Array, centre: Array, earlier: Any) -> Self:
        """Nothing has been shown. `like` is a value of the loss, and `centre` a raveled point."""
        xp = library(like)
        status, false = xp.asarray(Status.RUNNING, np.int32), xp.zeros((), bool)
        return cls(xp.zeros_like(like), earlier, xp.full_like(centre, np.nan), status, false, false)

    def has_ended(self, has_noisy_budget: bool) -> Array:
        return self.is_final | (self.is_enough & (not has_noisy_budget))


class Fit(NamedTuple):
    """The error bars of a fit, in the variables of `Axes`.

    Attributes:
        x: Where they were measured. The loss there has this `value`, which is +inf until then.
        steps: The steps of the differences that measured them.
        stderr: The standard errors, with their `correlations`.
    """

    x: Array
    value: Array
    steps: Array
    stderr: Array
    correlations: Array

    @classmethod
    def start(cls, like: Array, size: int) -> Self:
        """Nothing is measured yet. `like` is a value of the loss."""
        xp = library(like)
        unknown = xp.full((size, size), np.nan, like.dtype)
        return cls(unknown[0], xp.full_like(like, np.inf), unknown[0], unknown[0], unknown)

    def holds_at(self, x: Array) -> Array:
        """Whether `x` is the same answer, to within a few steps or a small share of its error."""
        return (abs(x - self.x) <= library(self, x).fmax(8 * self.steps, self.stderr / 16)).all()


class BayesianState(NamedTuple):
    """What the Bayesian search carries from one of its turns to the next.

    Attributes:
        start: The point `x0`.
        logs: The logarithms of the Gaussian processes' hyperparameters.
        num_new: The evaluations since those were tuned.
        num_proposals: The points that it has asked for, in all rounds.
    """

    start: Array
    logs: np.ndarray
    num_new: Count
    num_proposals: Count


class SearchState(NamedTuple):
    """One search, between two batches.

    Attributes:
        step: The state of the one step: the search distribution, its count of steps in this local
            run, and the constraints' multipliers. It keeps no best point, since the archive does.
        archive: The real evaluations.
        termination: What the termination criteria remember.
        precision: The state of `xtol` and `ftol`, or None if neither was given.
        scales: None unless the family has adaptive coordinates.
        verified: None unless answers are verified, which needs those coordinates and no noise.
        evidence: It takes the place of `verified` if the default family has a noisy objective.
        has_repeated: Whether the evolution has evaluated a point again, to look for noise. It is
            None unless the search looks for noise that was not declared.
        controller: The surrogate controller's state, or None if there is no surrogate.
        starts_left: How many more rounds may begin with the trust region. It is None if the search
            has no such phase.
        fit: None unless the objective returns residuals, and their error bars can be measured.
        survey: The evaluations of all rounds. It is None if the scope is local.
        beliefs: None unless the scope is Bayesian.
        num_finished: For each phase's name, how often that phase has finished, in all rounds.
        outcome: The `Outcome` of the last of them.
        progress: What the present phase keeps between its batches. It is None between phases.
    """

    step: State
    archive: Archive
    termination: Termination
    precision: Precision | None
    scales: Scales | None
    verified: Verified | None
    evidence: NoiseState | None
    has_repeated: Flag | None
    controller: Controller | None
    starts_left: Count | None
    fit: Fit | None
    survey: Survey | None
    beliefs: BayesianState | None
    num_finished: dict[str, Count]
    outcome: Count
    progress: Any = None

    @property
    def output_sizes(self) -> OutputSizes:
        penalty, residuals = self.step.penalty, self.archive.best.residuals
        num_residuals = 0 if residuals is None else len(residuals)
        if not isinstance(penalty, Lagrangian):
            return OutputSizes(0, 0, num_residuals)
        # An equality has two multipliers, one for each side of its band.
        num_constraints = len(penalty.multipliers) - 2 * penalty.num_equalities
        return OutputSizes(num_constraints, penalty.num_equalities, num_residuals)

    @property
    def has_only_inequalities(self) -> bool:
        """Whether there are no residuals and no equalities, neither of which a survey keeps."""
        return not (self.output_sizes.equalities or self.output_sizes.residuals)

    @property
    def is_running(self) -> Array:
        """Whether the local search has yet to come to rest."""
        return cast(Array, self.termination.status == Status.RUNNING)


class Setup(Node):
    """The options of a round. Its numbers are leaves, so that new ones compile nothing.

    Attributes:
        tolerances: `xtol` and `ftol`, or None.
        target: The value that is good enough, or −inf.
        has_rounds: Whether a search that has ended is followed by another round.
        probes_start: Whether the budget has room for scale estimation to probe every axis.
        probe_key: The words of the one noise key that all probes share.
        has_noisy_budget: Whether the search is noisy, and is to use up a budget that the user set.
        looks_for_noise: Whether the objective may be noisy, although it was not declared so.
        is_python: Whether the objective is called in Python, where a call may be dear.
        has_fixed_batches: Whether every batch must be whole, since the objective or the user
            counts on its size.
        scope: How the search looks over its box.
        loss: How residuals add up to the value.
        key_impl: The name of JAX's generator for all keys.
    """

    stepper: Stepper
    criteria: Criteria
    tolerances: Tolerances | None
    target: Real
    has_rounds: Flag
    key_impl: Any = static()
    has_surrogate: bool = static()
    probes_start: Flag = True
    probe_key: Any = None
    equality_tol: float = static(default=0.0)
    loss: Loss = static(default=Loss())
    looks_for_noise: bool = static(default=False)
    has_noisy_budget: bool = static(default=False)
    is_python: bool = static(default=False)
    has_fixed_batches: bool = static(default=False)
    scope: Scope = static(default=Scope.LOCAL)

    @property
    def num_copies_of_start(self) -> int:
        """One lucky draw could meet a target, so there the start is repeated to look for noise."""
        return 1 + (self.looks_for_noise and bool(self.target > -np.inf))

    def batch_size(self, state: SearchState) -> int:
        """N, the number of evaluations in a step."""
        return self.stepper.batch_size(state.step)

    def axes(self, state: SearchState) -> Axes:
        return Axes(self.stepper.family, state.step.params)

    def status(self, state: SearchState) -> Array:
        """The termination's status, unless the best point has ended the run by itself.

        One noisy value can reach the target by luck, so there it does not count.
        """
        best = state.archive.best
        is_reached = (best.value <= self.target) & (best.violation == 0) & (not self.stepper.noisy)
        cases = [(best.value == -np.inf, Status.UNBOUNDED), (is_reached, Status.TARGET)]
        return first_case(cases, state.termination.status)
