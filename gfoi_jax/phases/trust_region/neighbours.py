"""Try each neighbouring integer, with the reals solved again for it.

Where constraints tie reals to integers, a move of one integer alone breaks a constraint, and the
evolution cannot see past that. So before such an answer is verified, each integer is moved by one
in turn, and a descent over the reals follows. A gain starts the tour again from the new answer.
"""

from typing import NamedTuple

import numpy as np

from gfoi_jax.phases.base import Context, Phase, Plan, Update
from gfoi_jax.phases.state import SearchState, Setup
from gfoi_jax.phases.status import Outcome
from gfoi_jax.phases.trust_region.descent import DescentStage, TrustRegionState
from gfoi_jax.phases.trust_region.phase import TrustRegion
from gfoi_jax.trials.evaluation import Evaluations

# A neighbour is given up after this many fits times n + 1, for n real coordinates.
_MAX_FITS = 12


class Tour(NamedTuple):
    """Move number 2·i lowers coordinate i, and move 2·i + 1 raises it.

    Attributes:
        centre: The answer whose neighbours are being tried, as a vector of `Axes`.
        move: The move that `descent` began with.
        num_left: How many other moves are still to be tried.
    """

    descent: TrustRegionState
    centre: np.ndarray
    move: int
    num_left: int
    is_done: bool


def are_tied(setup: Setup, state: SearchState) -> bool:
    """Whether the search has a model, and constraints that may tie its reals to its integers."""
    # Only a search with a model keeps its newest points.
    if (newest := state.archive.newest) is None or not newest.is_constrained:
        return False
    is_integer = setup.axes(state).is_integer
    return bool(is_integer.any() and not is_integer.all())


class Neighbours(Phase[Tour]):
    """The trust region takes the steps of each descent."""

    name = "neighbours"
    needs_residuals = True

    def start(self, state: SearchState) -> Update[Tour]:
        x = np.asarray(self.setup.axes(state).ravel(state.archive.best.x))
        tour = Tour(self._descent(state, x), x, move=-1, num_left=2 * len(x), is_done=False)
        return Update(state, self._at_next_move(state, tour))

    def plan(self, state: SearchState, tour: Tour, context: Context) -> Plan:
        return TrustRegion(self.setup).plan(state, tour.descent, context)

    def learn(
        self, state: SearchState, tour: Tour, plan: Plan, evaluations: Evaluations
    ) -> Update[Tour]:
        state, descent, _ = TrustRegion(self.setup).learn(state, tour.descent, plan, evaluations)
        axes = self.setup.axes(state)
        is_long = descent.num_fits > _MAX_FITS * (1 + (~axes.is_integer).sum())
        # The probes are left out, since verification follows.
        if descent.stage < DescentStage.PROBES and not is_long:
            return Update(state, tour._replace(descent=descent))
        x = np.asarray(axes.ravel(state.archive.best.x))
        if (x != tour.centre)[axes.is_integer].any():  # A move that gained is tried again.
            tour = tour._replace(centre=x, move=tour.move - 1, num_left=2 * len(x))
        return Update(state, self._at_next_move(state, tour))

    def finish(self, state: SearchState, tour: Tour) -> tuple[SearchState, Outcome]:
        return state, Outcome.NEIGHBOURS_TRIED

    def _at_next_move(self, state: SearchState, tour: Tour) -> Tour:
        """Begin the descent from the next neighbour that lies within the bounds."""
        axes = self.setup.axes(state)
        layout = state.step.params.space.layout
        for count in range(1, tour.num_left + 1):
            move = (tour.move + count) % (2 * len(tour.centre))
            axis, is_up = divmod(move, 2)
            x = tour.centre.copy()
            x[axis] += (2 * is_up - 1) * axes.granularity(x)[axis]
            x = layout.snapped(np.clip(x, *axes.limits))
            if axes.is_integer[axis] and x[axis] != tour.centre[axis]:
                left = tour.num_left - count
                return tour._replace(descent=self._descent(state, x), move=move, num_left=left)
        return tour._replace(is_done=True)

    def _descent(self, state: SearchState, x: np.ndarray) -> TrustRegionState:
        assert state.scales is not None
        # A scale of 0 fixes a coordinate, so the descent moves only the reals.
        prior = state.scales.first * ~self.setup.axes(state).is_integer
        return TrustRegion(self.setup).descent_from(state, x, prior)
