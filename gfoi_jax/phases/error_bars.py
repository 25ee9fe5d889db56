"""Measure a fit's error bars, from the slopes of its residuals about the answer.

`differences.py` measures the slopes, and `models/covariance.py` turns them into standard errors. It
works in NumPy and in JAX.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.models.covariance import covariance
from gfoi_jax.phases.base import Phase, Randomness
from gfoi_jax.phases.differences import Differences, Pairs
from gfoi_jax.phases.requests import Rows
from gfoi_jax.phases.state import Fit, SearchState
from gfoi_jax.phases.status import Status
from gfoi_jax.step.state import Info
from gfoi_jax.trials.archive import Evaluated

# The Jacobian has d·m entries, and the covariance d². Larger fits get no error bars.
MAX_SIZE = 256


class ErrorBars(Phase):
    """It runs when a search has come to rest at a new answer. Its state is a `Differences`."""

    name = "error bars"
    restarts = "best"
    reads_residuals = True

    def applies_to(self, search: SearchState) -> bool:
        return search.fit is not None

    def is_due(self, search: SearchState) -> Any:
        assert search.fit is not None
        best, has_ended = search.archive.best, search.termination.status != Status.RUNNING
        is_known = search.fit.holds_at(self.setup.axes(search).ravel(best.x))
        return has_ended & (best.violation == 0) & (best.value < search.fit.value) & ~is_known

    def init(self, search: SearchState) -> SearchState:
        assert search.scales is not None
        axes, best = self.setup.axes(search), search.archive.best
        x, (lower, upper) = axes.ravel(best.x).astype(best.value.dtype), axes.limits
        xp, eps = library(x), float(jnp.finfo(x.dtype).eps)
        extent = (search.scales.extent(x) * ~axes.is_integer).astype(x.dtype)
        longest = xp.minimum(extent, (upper - lower) / 4).astype(x.dtype)
        steps = xp.minimum(eps ** (1 / 3) * extent, longest)
        width, zero = len(best.residuals) + search.num_equalities, xp.zeros((), np.int32)
        differences = Differences(
            centre=x,
            value=best.value,
            residuals=best.residuals,
            steps=steps,
            longest=longest,
            sides=xp.zeros(len(x), np.int32),
            changes=xp.zeros((2 * len(x), width), x.dtype),
            is_open=steps > 0,
            cursor=zero,
            num_passes=zero,
            last=Pairs(steps, 0 * steps + np.inf, 0 * steps),
            noise=0 * steps,
            is_even=steps < 0,
            slopes=xp.zeros((len(x), width), x.dtype),
            errors=xp.where(steps > 0, np.inf, 0).astype(x.dtype),
        )
        return search._replace(phase_state=differences)

    def num_planned(self, search: SearchState) -> Any:
        return 2 * search.phase_state.is_open.sum() - search.phase_state.cursor

    def ask(self, search: SearchState, randomness: Randomness) -> Rows:
        state, axes = search.phase_state, self.setup.axes(search)

        def points(rows: Any) -> PyTree:
            slots, laps = state.slots(rows)
            moves = state.offsets(axes.limits).ravel()[slots] / (1 + laps).astype(state.steps.dtype)
            is_moved = slots[:, None] // 2 == np.arange(len(state.centre))
            vectors = state.centre + is_moved * moves[:, None]
            return axes.points(vectors.astype(axes.limits[0].dtype), search.archive.best.x)

        def spares(rows: Any, seed: Any) -> PyTree:
            return points(2 * len(state.centre) + int(seed) % 2**16 + rows)

        return Rows(self.setup, search, points, spares).head(self.batch_size(search))

    def tell(
        self, search: SearchState, request: Rows, evaluated: Evaluated
    ) -> tuple[SearchState, Info]:
        old, outputs = search.phase_state, evaluated.outputs
        xp, limits = library(old, outputs), self.setup.axes(search).limits
        parts = [outputs.residuals - old.residuals, outputs.equalities(search.num_equalities)]
        changes = xp.where(
            (outputs.values < np.inf)[:, None], xp.concatenate(parts, axis=1), np.nan
        )
        slots, laps = old.slots(np.arange(len(changes), dtype=np.int32))
        is_here = (slots == np.arange(len(old.changes))[:, None]) & (laps == 0)
        changes = xp.where(
            is_here.any(axis=1)[:, None], changes[is_here.argmax(axis=1)], old.changes
        )
        new = control.cast_like(old._replace(changes=changes, cursor=old.cursor + len(slots)), old)
        is_over = (new.cursor >= 2 * new.is_open.sum()) & new.is_open.any()
        new = control.cond(is_over, lambda: control.cast_like(new.after_pass(limits), old), new)
        return self.observed(search._replace(phase_state=new), evaluated, new.steps)

    def done(self, search: SearchState) -> Any:
        return ~search.phase_state.is_open.any()

    def finish(self, search: SearchState) -> SearchState:
        state = search.phase_state
        xp, count = library(state), len(state.residuals)
        is_fixed, is_measured = state.steps == 0, (state.errors < np.inf).all()
        held = xp.concatenate(
            [xp.diag(is_fixed).astype(state.steps.dtype), state.slopes[:, count:].T]
        )
        # A coordinate has no slope if no step has changed a residual, or only as x² does at 0.
        slopes = state.slopes[:, :count] * ~(state.is_even & (state.errors >= 1))[:, None]
        errors = xp.where(slopes.any(axis=1), state.errors, 0)
        found = covariance(slopes, errors, held, state.residuals, self.setup.loss)
        stderr, correlations = (xp.where(is_measured, part, np.nan) for part in found)
        return search._replace(
            fit=Fit(state.centre, state.value, state.steps, stderr, correlations)
        )
