"""`Phase`: one part of the strategy. It plans points and learns from them, and never calls the
objective. The strategy runs it like this, on the host or under a trace:

    state, own = phase.start(state)
    while not own.is_done:
        plan = phase.plan(state, own, context)
        state, own = phase.learn(state, own, plan, evaluate(plan))
    state, outcome = phase.finish(state, own)

`state` is the search's, and `own` is what the phase keeps for itself. All four methods are pure.
A phase of the local search takes its array library from its inputs, so that one source runs on
NumPy and on JAX.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from gfoi_jax.core.arrays import Array, Count, Flag
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.state import SearchState, Setup
from gfoi_jax.sampling import PointSet, keys
from gfoi_jax.step.state import Info
from gfoi_jax.trials.evaluation import Evaluations


class PhaseState(Protocol):
    """What a phase keeps between its plans. It is a pytree, which a checkpoint stores.

    If the phase is traced, and its plans are not one step each, `max_rows` must bound their length.
    """

    @property
    def is_done(self) -> Flag: ...


Own = TypeVar("Own", bound=PhaseState)


class PendingTrials(NamedTuple):
    """The stack of points `x` that are being evaluated, and how many more may be asked for."""

    x: PyTree
    evals_left: float


class Context(NamedTuple):
    """What a plan may depend on, besides the states.

    Attributes:
        phase_key: A key that stays the same until the phase finishes.
        step: The number of steps that the phase has taken.
        key: This step's own key, which is `fold_in(phase_key, step)`.
        point_set: The evolution's random points, if a compiled loop has drawn them ahead.
        pending: It is None unless the phase `is_sequential`.
    """

    phase_key: keys.Key
    step: Count
    key: keys.Key
    point_set: PointSet | None = None
    pending: PendingTrials | None = None

    @property
    def seed(self) -> Array:
        """A random word that stays the same until the phase finishes."""
        return keys.to_data(self.phase_key)[-1]

    @property
    def step_seed(self) -> Array:
        """A random word of this step's own."""
        return keys.to_data(self.key)[-1]


@dataclasses.dataclass(frozen=True)
class Plan:
    """The points whose values a phase needs before it can go on.

    There may be any number of them, since `strategy/batches.py` cuts them into batches.

    Attributes:
        points: Gives the stack of points for a vector of row numbers. Those from `count` on only
            fill a batch.
        count: The number of points.
        stds: About how far they spread in each coordinate, for the history.
        spares: Gives more points that are worth evaluating while these are still out, for row
            numbers and a fresh context. If it is None, the search distribution draws them.
        is_filled: Whether the last batch is filled up to a whole step. The local search's are,
            so that it takes the same path on the host as under a trace.
        num_copies: The first so many rows hold one point, to look for noise.
        key: The key for a noisy objective. If it is None, all plans share one, so that their
            values compare.
        takes_substitutes: Whether the phase can learn from its earlier plans' points, in place of
            those of this one that are late. `is_substituted` says that this has happened.
        notes: Anything that `plan` wants `learn` to have.
    """

    points: Callable[[Array], PyTree]
    count: Count
    stds: Array
    spares: Callable[[np.ndarray, Context], PyTree] | None = None
    is_filled: bool = True
    num_copies: Count = 0
    key: keys.Key | None = None
    takes_substitutes: bool = False
    is_substituted: bool = False
    notes: Any = None


class Update(NamedTuple, Generic[Own]):
    """The two states. Only the evolution gives an `info`, which describes its step."""

    state: SearchState
    own: Own
    info: Info | None = None


class Phase(abc.ABC, Generic[Own]):
    """One phase. `strategy/transitions.py` says when it runs.

    Attributes:
        name: What the transitions and checkpoints call it.
        needs_residuals: Whether it reads every point's residuals. If not, a compiled batch keeps
            only those of its best point.
        is_sequential: Whether it chooses each point in view of all others, told or pending. It then
            hears of each value at once, and each of its batches counts as a step.
    """

    name: ClassVar[str]
    needs_residuals: ClassVar[bool] = False
    is_sequential: ClassVar[bool] = False

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    @abc.abstractmethod
    def start(self, state: SearchState) -> Update[Own]:
        """Begin the phase."""

    @abc.abstractmethod
    def plan(self, state: SearchState, own: Own, context: Context) -> Any:
        """The next `Plan`, or for the evolution a `Generation`. The same inputs give the same."""

    @abc.abstractmethod
    def learn(
        self, state: SearchState, own: Own, plan: Any, evaluations: Evaluations
    ) -> Update[Own]:
        """Learn from the plan's points, which the archive already holds.

        Under a trace there may be more rows than were planned, which are to be ignored. Only a plan
        that takes substitutes can count on `evaluations.x`.
        """

    @abc.abstractmethod
    def finish(self, state: SearchState, own: Own) -> tuple[SearchState, Count]:
        """Pass on what the phase has found, and give its `Outcome`."""

    def learn_unplanned(
        self, state: SearchState, own: Own, evaluations: Evaluations, may_replan: bool
    ) -> Update[Own]:
        """A phase on the host may also use spares, and trials that were late or added.

        Its present plan must stay as it is, unless it `may_replan`, since none of that is out.
        """
        return Update(state, own)
