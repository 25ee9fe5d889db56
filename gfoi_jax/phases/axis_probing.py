"""What scale estimation and verification share: their batches are those of an `AxisProbes`."""

from typing import Any

from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.base import Phase, Randomness
from gfoi_jax.phases.probing import AxisProbes
from gfoi_jax.phases.requests import FIRST_SPARE_ROW, Rows
from gfoi_jax.phases.state import SearchState
from gfoi_jax.step.state import Info
from gfoi_jax.trials.archive import Evaluated


class AxisProbing(Phase):
    """A phase whose `phase_state` is an `AxisProbes`, and whose `finish` starts a local run."""

    def ask(self, search: SearchState, randomness: Randomness) -> Rows:
        probes: AxisProbes = search.phase_state
        axes, others = self.setup.axes(search), search.archive.best.x

        def points(rows: Any, seed: Any = randomness.seed) -> PyTree:
            return axes.points(probes.vectors(rows, seed), others)

        def spares(rows: Any, seed: Any) -> PyTree:
            return points(FIRST_SPARE_ROW + rows, seed)

        return Rows(self.setup, search, points, spares, num_copies=probes.num_copies)

    def tell(
        self, search: SearchState, request: Rows, evaluated: Evaluated
    ) -> tuple[SearchState, Info]:
        # This very batch may have shown the objective to be noisy.
        probes: AxisProbes = search.phase_state._replace(is_noisy=bool(self.setup.stepper.noisy))
        search, info = self.observed(search, evaluated, probes.scales)
        return search._replace(phase_state=probes.told(evaluated.outputs)), info

    def done(self, search: SearchState) -> Any:
        return search.phase_state.is_done

    def usable_scales(self, search: SearchState) -> Any:
        """The scales that the probes found, as standard deviations that fit within the bounds."""
        scales, widest = search.phase_state.scales, self.setup.axes(search).widest
        xp = library(scales, widest)
        return xp.where(scales > 0, xp.minimum(scales, widest), 0)

    def with_local_run(self, search: SearchState, params: Any) -> SearchState:
        """Start a local run of the evolution from this distribution."""
        step = search.step._replace(params=params, count=0 * search.step.count)
        return search._replace(step=step, termination=search.termination.restarted())
