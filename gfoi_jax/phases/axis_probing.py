"""What scale estimation and verification share: their plans are the passes of an `AxisProbes`."""

from typing import Any

import numpy as np

from gfoi_jax.core.arrays import Array, library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.base import Context, Phase, Plan, Update
from gfoi_jax.phases.probing import AxisProbes
from gfoi_jax.phases.state import SearchState
from gfoi_jax.trials.evaluation import Evaluations


class AxisProbing(Phase[AxisProbes]):
    """A phase that probes along each axis, and then starts a local run."""

    def plan(self, state: SearchState, probes: AxisProbes, context: Context) -> Plan:
        axes = self.setup.axes(state)

        def points(rows: Array, seed: Array = context.seed) -> PyTree:
            return axes.points(probes.vectors(rows, seed), state.archive.best.x)

        def spares(rows: np.ndarray, context: Context) -> PyTree:
            return points(probes.max_rows + rows, context.step_seed)

        return Plan(
            points,
            probes.num_rows,
            probes.scales,
            spares=spares,
            num_copies=probes.num_copies,
        )

    def learn(
        self, state: SearchState, probes: AxisProbes, plan: Plan, evaluations: Evaluations
    ) -> Update[AxisProbes]:
        # This very pass may have shown the objective to be noisy.
        probes = probes._replace(is_noisy=bool(self.setup.stepper.noisy))
        return Update(state, probes.after_pass(evaluations))

    def usable_scales(self, state: SearchState, probes: AxisProbes) -> Array:
        """The scales that the probes found, as standard deviations that fit within the bounds."""
        scales, widest = probes.scales, self.setup.axes(state).widest
        xp = library(scales, widest)
        return xp.where(scales > 0, xp.minimum(scales, widest), 0)

    def with_local_run(self, state: SearchState, params: Any) -> SearchState:
        """Start a local run of the evolution from this distribution."""
        step = state.step._replace(params=params, count=0 * state.step.count)
        return state._replace(step=step, termination=state.termination.restarted())
