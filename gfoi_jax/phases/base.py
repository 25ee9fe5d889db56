"""The `Phase` protocol. A phase asks for points and is told their values, and never calls the
objective. The strategy runs it like this, on the host or under a trace:

    if phase.is_due(search):
        search = phase.init(search)
        while not phase.done(search):
            request = phase.ask(search, randomness)
            search, info = phase.tell(search, request, evaluate(request))
        search = phase.finish(search)

All methods are pure functions of one search. They take their array library from their inputs, so
the same source runs on NumPy and on JAX.
"""

import abc
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from gfoi_jax.core.arrays import library
from gfoi_jax.phases.requests import Request
from gfoi_jax.phases.state import SearchState, Setup
from gfoi_jax.sampling import PointSet, keys
from gfoi_jax.step.state import Info
from gfoi_jax.trials.archive import Evaluated


class Randomness(NamedTuple):
    """The random keys for one step of a phase.

    Attributes:
        phase_key: A key that stays the same until the phase finishes.
        step: The number of steps that the phase has taken since its `init`.
        key: This step's own key, which is `fold_in(phase_key, step)`.
        point_set: The step's random points, if `Phase.draw_ahead` has made them.
    """

    phase_key: Any
    step: Any
    key: Any
    point_set: PointSet | None = None

    @property
    def seed(self) -> Any:
        """A random word that stays the same until the phase finishes."""
        return keys.to_data(self.phase_key)[-1]


class Phase(abc.ABC):
    """One phase of the strategy. It keeps its own state in `search.phase_state`.

    Attributes:
        name: What checkpoints and `search.num_finished` call it.
        restarts: Which of `minimize`'s restarts take part once it is due for one of them: "all",
            those for which it is "due", or only the "best" restart, if it is due for that one.
            A restart leaves the phase when it is done, but with "all" it waits for the others.
        is_traceable: Whether it runs under JAX. If not, `solve` leaves it out. With many restarts,
            `is_due` is traced all the same, unless only the best of them takes part.
        is_brief: Whether it takes about as few steps for one problem as for another. It must then
            ask for `Rows`, since in `solve` all such phases share one loop. Under `vmap`, problems
            retire only before and after it.
        is_last: Whether it uses up the budget, so that any further rounds must come before it.
        reads_residuals: Whether it needs every point's residuals. If not, a compiled batch keeps
            only those of its best point.
        heeds_pending: Whether it chooses each point in view of all others, told or pending. It then
            hears of each value at once, and each of its batches counts as a step.
    """

    name: ClassVar[str]
    restarts: Literal["all", "due", "best"] = "due"
    is_traceable: ClassVar[bool] = True
    is_brief: ClassVar[bool] = True
    is_last: ClassVar[bool] = False
    reads_residuals: bool = False
    heeds_pending: ClassVar[bool] = False

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    def applies_to(self, search: SearchState) -> bool:
        """Whether a search of this structure can ever need the phase. It must read no array."""
        return True

    @abc.abstractmethod
    def is_due(self, search: SearchState) -> Any:
        """Whether the phase should begin now."""

    @abc.abstractmethod
    def init(self, search: SearchState) -> SearchState:
        """Begin the phase, by setting `phase_state`."""

    def num_planned(self, search: SearchState) -> Any:
        """How many points the phase can ask for before it needs their values. None, the default,
        means that the phase asks for whole steps. A phase gives None either always or never."""
        return None

    def batch_size(self, search: SearchState) -> int:
        """The size of the next batch. A step is N evaluations, in as many batches as that takes.

        A vectorized objective, or a `num_samples` of the user's, gets whole steps. Under a trace
        the size is fixed, and is 1 or N.
        """
        stepper, planned = self.setup.stepper, self.num_planned(search)
        if planned is None or (stepper.has_fixed_batches and not self.setup.has_free_batches):
            return stepper.batch_size(search.step)
        return max(int(planned), 1) if library(planned) is np else 1

    def draw_ahead(self, search: SearchState, randomness: Randomness) -> Randomness:
        """Draw what a later step's `ask` would. A compiled loop does so for several at once."""
        return randomness

    @abc.abstractmethod
    def ask(self, search: SearchState, randomness: Randomness) -> Request:
        """The next batch. The same inputs give the same batch."""

    @abc.abstractmethod
    def tell(
        self, search: SearchState, request: Any, evaluated: Evaluated
    ) -> tuple[SearchState, Info]:
        """Learn from the batch, which the archive already holds. The info goes into the history.

        A phase that takes "all" restarts may be told more batches after it is done.
        """

    def overheard(self, search: SearchState, evaluated: Evaluated) -> SearchState:
        """Learn from evaluations that no batch was waiting for, such as spares. For the host."""
        return search

    @abc.abstractmethod
    def done(self, search: SearchState) -> Any:
        """Whether the phase needs no more batches."""

    def finish(self, search: SearchState) -> SearchState:
        """Pass what the phase has found on to the rest of the state."""
        return search

    def observed(
        self, search: SearchState, evaluated: Evaluated, stds: Any
    ) -> tuple[SearchState, Info]:
        """For the `tell` of a phase that places its own points, with a spread of about `stds`: note
        the range of the values, and describe the batch as if it were a step."""
        values, _ = evaluated.outputs.screened()
        xp, is_valid, least = library(values, stds), values < np.inf, values.min()
        one = xp.ones_like(least)
        info = Info(
            min_value=least,
            max_value=xp.maximum(xp.where(is_valid, values, -np.inf).max(), least),
            gamma=xp.mean(stds**2).astype(least.dtype),
            scale=one,
            grad_norm=0 * one,
            ess=is_valid.sum().astype(least.dtype),
            num_invalid=(~is_valid).sum(dtype=np.int32),
        )
        return search._replace(termination=search.termination.including(info)), info
