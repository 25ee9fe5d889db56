"""`Setup`, which is all that stays fixed in a round, and `SearchState`, which is all that changes.

Both describe one search. `solve` traces them, and `minimize` holds a state for each restart.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import Node, static
from gfoi_jax.models.controller import Controller
from gfoi_jax.phases.axes import Axes
from gfoi_jax.phases.status import Status
from gfoi_jax.phases.termination import Criteria, Termination, first_status
from gfoi_jax.phases.tolerances import Precision, Tolerances
from gfoi_jax.step.state import State
from gfoi_jax.step.stepper import Stepper
from gfoi_jax.trials.archive import Archive


class Scales(NamedTuple):
    """Where the adaptive coordinates began, as vectors of `Axes`.

    Attributes:
        start: This round's `x0`.
        prior: The standard deviations that `sigma`, `x0` and the bounds suggest.
        first: The standard deviations of the first local run, once `is_known`.
        is_known: Whether scale estimation has finished.
    """

    start: Any
    prior: Any
    first: Any
    is_known: Any

    def extent(self, x: Any) -> Any:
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
    """

    num_runs: Any
    widening: Any
    provisional: Any
    value: Any
    status: Any
    is_runaway: Any

    @classmethod
    def start(cls, like: Any, size: int, widening: float) -> Self:
        """Nothing is verified yet. `like` is a value of the loss."""
        xp = library(like)
        zero, inf = xp.zeros((), np.int32), xp.full_like(like, np.inf)
        running = zero + np.int32(Status.RUNNING)
        return cls(zero, xp.full_like(like, widening), running, inf, running, xp.zeros(size, bool))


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
        controller: The surrogate controller's state, or None if there is no surrogate.
        num_finished: For each phase's name, how often that phase has finished, in all rounds.
        phase_state: What the present phase keeps between its batches. It is None between phases.
    """

    step: State
    archive: Archive
    termination: Termination
    precision: Precision | None
    scales: Scales | None
    verified: Verified | None
    controller: Controller | None
    num_finished: dict[str, Any]
    phase_state: Any = None


class Setup(Node):
    """The options of a round. Its numbers are leaves, so that new ones compile nothing.

    Attributes:
        tolerances: `xtol` and `ftol`, or None.
        target: The value that is good enough, or −inf.
        has_rounds: Whether a search that has ended is followed by another round.
        probe_key: The words of the one noise key that all phases but the evolution use.
        key_impl: The name of JAX's generator for all keys.
    """

    stepper: Stepper
    criteria: Criteria
    tolerances: Tolerances | None
    target: Any
    has_rounds: Any
    key_impl: Any = static()
    has_surrogate: bool = static()
    probe_key: Any = None

    def axes(self, search: SearchState) -> Axes:
        return Axes(self.stepper.family, search.step.params)

    def status(self, search: SearchState) -> Any:
        """The termination's status, unless the best point has ended the run by itself.

        One noisy value can reach the target by luck, so there it does not count.
        """
        best = search.archive.best
        is_reached = (best.value <= self.target) & (best.violation == 0) & (not self.stepper.noisy)
        cases = [(best.value == -np.inf, Status.UNBOUNDED), (is_reached, Status.TARGET)]
        return first_status(cases, search.termination.status)
