"""Try each neighbouring integer, with the reals solved again for it.

Where constraints tie reals to integers, a move of one integer alone breaks a constraint, and the
evolution cannot see past that. So before such an answer is verified, each integer is moved by one
in turn, and a descent over the reals follows. A gain starts the tour again from the new answer. It
is written for NumPy alone.
"""

from typing import Any, NamedTuple

import numpy as np

from gfoi_jax.core import control
from gfoi_jax.phases.base import Phase, Randomness
from gfoi_jax.phases.requests import Rows
from gfoi_jax.phases.state import SearchState
from gfoi_jax.phases.trust_region.descent import Descent, Stage
from gfoi_jax.phases.trust_region.phase import TrustRegion
from gfoi_jax.phases.verification import Verification
from gfoi_jax.step.state import Info
from gfoi_jax.trials.archive import Evaluated

# A neighbour is given up after this many fits for each real coordinate and one more.
_MAX_FITS = 12


class Tour(NamedTuple):
    """Move number 2·i lowers coordinate i, and move 2·i + 1 raises it.

    Attributes:
        centre: The answer whose neighbours are being tried, as a vector of `Axes`.
        move: The move that `descent` began with.
        num_left: How many other moves are still to be tried.
    """

    descent: Descent
    centre: Any
    move: Any
    num_left: Any
    is_done: Any


class Neighbours(Phase):
    """Its `phase_state` is a `Tour`. The trust region takes the steps of each descent."""

    name = "neighbours"
    restarts = "best"
    is_traceable = False
    reads_residuals = True

    def applies_to(self, search: SearchState) -> bool:
        if (newest := search.archive.newest) is None:
            return False
        is_integer = self.setup.axes(search).is_integer
        is_mixed = is_integer.any() and not is_integer.all()
        return bool(is_mixed) and newest.is_constrained and search.verified is not None

    def is_due(self, search: SearchState) -> Any:
        return Verification(self.setup).is_due(search)

    def init(self, search: SearchState) -> SearchState:
        x = self.setup.axes(search).ravel(search.archive.best.x)
        tour = Tour(self._descent(search, x), x, np.int32(-1), np.int32(2 * len(x)), np.False_)
        return search._replace(phase_state=self._at_next_move(search, tour))

    def num_planned(self, search: SearchState) -> Any:
        return TrustRegion(self.setup).num_planned(_within(search))

    def ask(self, search: SearchState, randomness: Randomness) -> Rows:
        return TrustRegion(self.setup).ask(_within(search), randomness)

    def tell(
        self, search: SearchState, request: Rows, evaluated: Evaluated
    ) -> tuple[SearchState, Info]:
        new, info = TrustRegion(self.setup).tell(_within(search), request, evaluated)
        descent, axes = new.phase_state, self.setup.axes(search)
        tour = search.phase_state._replace(descent=descent)
        is_long = descent.num_fits > _MAX_FITS * (1 + (~axes.is_integer).sum())
        # The probes are left out, since verification follows.
        if not tour.is_done and (descent.stage >= Stage.PROBES or is_long):
            x = axes.ravel(search.archive.best.x)
            if (x != tour.centre)[axes.is_integer].any():  # A move that gained is tried again.
                tour = tour._replace(centre=x, move=tour.move - 1, num_left=2 * len(x))
            tour = self._at_next_move(search, tour)
        return new._replace(phase_state=control.cast_like(tour, search.phase_state)), info

    def done(self, search: SearchState) -> Any:
        return search.phase_state.is_done

    def _at_next_move(self, search: SearchState, tour: Tour) -> Tour:
        """Begin the descent from the next neighbour that lies within the bounds."""
        axes, layout = self.setup.axes(search), search.step.params.space.layout
        for count in range(1, tour.num_left + 1):
            axis, is_up = divmod(move := (tour.move + count) % (2 * len(tour.centre)), 2)
            x = tour.centre.copy()
            x[axis] += (2 * is_up - 1) * axes.granularity(x)[axis]
            x = layout.snapped(np.clip(x, *axes.limits))
            if axes.is_integer[axis] and x[axis] != tour.centre[axis]:
                left = np.int32(tour.num_left - count)
                return tour._replace(descent=self._descent(search, x), move=move, num_left=left)
        return tour._replace(descent=tour.descent.ended(), is_done=np.True_)

    def _descent(self, search: SearchState, x: Any) -> Descent:
        assert search.scales is not None
        prior = search.scales.first * ~self.setup.axes(search).is_integer
        return TrustRegion(self.setup).descent_from(search, x, prior)


def _within(search: SearchState) -> SearchState:
    """The search as the trust region would have it."""
    return search._replace(phase_state=search.phase_state.descent)
