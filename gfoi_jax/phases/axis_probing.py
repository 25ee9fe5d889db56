"""What scale estimation and verification share: their batches are those of an `AxisProbes`."""

import dataclasses
import math
from typing import Any

import numpy as np

from gfoi_jax.core import arrays, control
from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.models.surrogate import Surrogate
from gfoi_jax.phases.base import Phase, Randomness
from gfoi_jax.phases.probing import AxisProbes
from gfoi_jax.phases.requests import Rows
from gfoi_jax.phases.state import SearchState
from gfoi_jax.step.state import Info
from gfoi_jax.trials.archive import Evaluated

# Rows from this number on lie past the end of any pass, so they are scattered about the centre.
_SPARE_ROWS = 2**30
# The lengths of the surrogate's steps in spare rows, as multiples of its step to the minimum.
_STEP_LENGTHS = (1.0, 0.3, 2.5, 0.08)


class AxisProbing(Phase):
    """A phase whose `phase_state` is an `AxisProbes`, and whose `finish` starts a local run."""

    def ask(self, search: SearchState, randomness: Randomness) -> Rows:
        probes: AxisProbes = search.phase_state
        axes, others = self.setup.axes(search), search.archive.best.x

        def points(rows: Any, seed: Any = randomness.seed) -> PyTree:
            return axes.points(probes.vectors(rows, seed), others)

        def spares(seed: Any) -> PyTree:
            return points(_SPARE_ROWS + np.arange(request.size, dtype=np.int32), seed)

        request = Rows(self.setup, search, points, spares, num_copies=probes.num_copies)
        return self._with_injected(search, request)

    def tell(
        self, search: SearchState, request: Rows, evaluated: Evaluated
    ) -> tuple[SearchState, Info]:
        # This very batch may have shown the objective to be noisy.
        probes: AxisProbes = search.phase_state._replace(is_noisy=bool(self.setup.stepper.noisy))
        if search.controller is not None:
            # The controller notes whether the best point so far is one that the surrogate chose.
            values, before = evaluated.outputs.values, request.search.archive.best
            xp = library(values)
            row = xp.argmin(xp.where(values < np.inf, values, np.inf))
            is_injected = False if request.notes is None else request.notes[row]
            has_won = xp.where(values[row] < before.value, is_injected, search.controller.has_won)
            search = search._replace(controller=search.controller._replace(has_won=has_won))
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

    def _with_injected(self, search: SearchState, request: Rows) -> Rows:
        """At a start, the batch's spare rows take steps towards the surrogate's minimum.

        Those rows would be evaluated anyway, and the scorecard's fits are solved sooner this way.
        """
        newest = search.archive.newest
        if newest is None or newest.is_constrained:
            return request
        places = np.arange(request.size, dtype=np.int32) - search.phase_state.first_spare
        has_room = (places[-1] >= 0) & (newest.count > 0) & ~search.phase_state.is_answer
        if (found := control.optional(has_room, lambda: self._towards_minimum(search))) is None:
            return request
        (vectors, is_sound), xp, layout = found, library(places), search.step.params.space.layout
        is_injected = is_sound & (places >= 0) & (places < len(vectors))
        vectors = vectors[xp.clip(places, 0, len(vectors) - 1)]

        def points(rows: Any) -> PyTree:
            return arrays.where(
                is_injected[rows], layout.unravel(vectors[rows]), request.make(rows)
            )

        return dataclasses.replace(request, make=points, notes=is_injected)

    def _towards_minimum(self, search: SearchState) -> tuple[Any, Any]:
        """A raveled point for each of `_STEP_LENGTHS`, and whether the points can be used."""
        assert search.archive.newest is not None
        assert search.controller is not None
        scales, space = search.phase_state.scales, search.step.params.space.unfolded()
        xp = library(scales)
        surrogate = Surrogate.fit(search.archive.newest, space, xp.diag(scales))
        eigen = surrogate.decomposed()
        step = eigen.least_within(math.sqrt(len(scales)) * search.controller.trust_radius)
        length = xp.sqrt((step * step).sum())
        # A shorter step is the minimum of a smaller trust region, and a longer one extrapolates.
        steps = [m * step if m >= 1 else eigen.least_within(m * length) for m in _STEP_LENGTHS]
        vectors = space.lowered(surrogate.vector_at(xp.stack(steps)).astype(scales.dtype))
        return vectors, surrogate.is_sound & xp.isfinite(vectors).all()
