"""Measure a fit's error bars, by central differences of its residuals about the answer.

Each coordinate gets a pair of points. No one step suits all units, so the pair also shows how good
its own step was: by how much the residuals bend along it, and by how little they change. A
coordinate whose step was poor, or whose call failed, gets another pair in the next pass. It works
in NumPy and in JAX.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import dot, library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.models.covariance import covariance
from gfoi_jax.phases.base import Phase, Randomness
from gfoi_jax.phases.requests import Rows
from gfoi_jax.phases.state import Fit, SearchState
from gfoi_jax.phases.status import Status
from gfoi_jax.step.state import Info
from gfoi_jax.trials.archive import Evaluated

# The Jacobian has d·m entries, and the covariance d². Larger fits get no error bars.
MAX_SIZE = 256
_MAX_PASSES = 6
# A pair is good if its slope's relative error is under this power of the floats' precision.
_GOOD = 0.45
# From one pass to the next, a step changes by at most this factor.
_MAX_CHANGE = 2.0**12


class Differences(NamedTuple):
    """The state between two batches. Each coordinate has two rows of `changes`.

    Attributes:
        centre: The answer as a vector of `Axes`, with its `value` and its `residuals`.
        steps: For each coordinate, the step of its latest pair. It is 0 if it cannot move.
        changes: At each point of the pairs, the change of the residuals, and then the equalities.
        is_open: The coordinates that get a pair in this pass, of whose points `cursor` are told.
        slopes: For each coordinate, the slopes from its best pair so far, with their `errors`.
    """

    centre: Any
    value: Any
    residuals: Any
    steps: Any
    changes: Any
    is_open: Any
    cursor: Any
    num_passes: Any
    slopes: Any
    errors: Any

    def offsets(self, limits: tuple[Any, Any]) -> Any:
        """Each pair's two moves, as the floats make them. Beside a bound both go inwards."""
        xp, x, steps = library(self.centre), self.centre[:, None], self.steps[:, None]
        lower, upper = (limit[:, None] for limit in limits)
        moves = steps * np.array([1, -1], np.int8)
        return xp.where((x + moves < lower) | (x + moves > upper), x - 2 * moves, x + moves) - x

    def slots(self, rows: Any) -> tuple[Any, Any]:
        """For these rows of the next batch, their rows of `changes`, and how often the pass has
        been gone through before them. Only the first time counts, and the rest fill the batch."""
        xp, count = library(self.is_open, rows), 2 * self.is_open.sum(dtype=np.int32)
        laps, places = divmod(self.cursor + rows, xp.maximum(count, 1))
        return 2 * xp.argsort(~self.is_open, stable=True)[places // 2] + places % 2, laps

    def after_pass(self, limits: tuple[Any, Any]) -> "Differences":
        """Keep each coordinate's best slopes, and plan a better step where one is needed."""
        xp, count = library(self.centre), len(self.residuals)
        eps, (a, b) = float(jnp.finfo(self.centre.dtype).eps), self.offsets(limits).T[..., None]
        first, second = self.changes[::2], self.changes[1::2]
        # The parabola through the centre and the pair. An equality's value there is not known.
        bends = (first / a - second / b)[:, :count] / (a - b)
        slopes = (first - second) / (a - b)
        slopes = xp.concatenate([slopes[:, :count] - (a + b) * bends, slopes[:, count:]], axis=1)

        sizes, is_valid = abs(slopes[:, :count]), xp.isfinite(slopes).all(axis=1)
        # The residuals are rounded like the terms that make them up.
        terms = abs(self.residuals) + dot(abs(self.centre), xp.where(is_valid[:, None], sizes, 0))
        rounding = eps * terms.max() / (self.steps * sizes.max(axis=1))
        truncation = xp.nan_to_num(self.steps * abs(bends).max(axis=1) / sizes.max(axis=1)) ** 2
        errors = xp.where(is_valid, xp.fmin(rounding + truncation, 1), np.inf)
        is_better = self.is_open & is_valid & (errors <= self.errors)
        errors = xp.where(is_better, errors, self.errors)

        # This factor balances the two errors. After a call that failed, the step is halved.
        factors = xp.clip((rounding / truncation) ** (1 / 3), 1 / _MAX_CHANGE, _MAX_CHANGE)
        factors = xp.where(is_valid & ~xp.isnan(factors), factors, 1 / 2)
        steps = xp.minimum(factors * self.steps, (limits[1] - limits[0]) / 4)
        is_open = self.is_open & (errors > eps**_GOOD) & (self.num_passes + 1 < _MAX_PASSES)
        return self._replace(
            steps=xp.where(is_open, steps, self.steps),
            is_open=is_open,
            cursor=0,
            num_passes=self.num_passes + 1,
            slopes=xp.where(is_better[:, None], slopes, self.slopes),
            errors=errors,
        )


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
        steps = xp.minimum(eps ** (1 / 3) * search.scales.extent(x), (upper - lower) / 4)
        steps = xp.where(axes.is_integer, 0, steps).astype(x.dtype)
        width, zero = len(best.residuals) + search.num_equalities, xp.zeros((), np.int32)
        differences = Differences(
            centre=x,
            value=best.value,
            residuals=best.residuals,
            steps=steps,
            changes=xp.zeros((2 * len(x), width), x.dtype),
            is_open=steps > 0,
            cursor=zero,
            num_passes=zero,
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
        # A coordinate that changed no residual at any step has slopes of exactly 0.
        errors = xp.where(state.slopes[:, :count].any(axis=1), state.errors, 0)
        found = covariance(state.slopes[:, :count], errors, held, state.residuals, self.setup.loss)
        stderr, correlations = (xp.where(is_measured, part, np.nan) for part in found)
        return search._replace(
            fit=Fit(state.centre, state.value, state.steps, stderr, correlations)
        )
