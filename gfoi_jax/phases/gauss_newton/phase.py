"""When a fit's slopes are measured, and what is passed on to the other phases.

The Gauss-Newton step opens a search that has residuals and no trust region. If it confirms its
answer, that answer is verified and has its error bars, and the round has ended with no evolution.
Otherwise the evolution starts where it would have without the step, since a descent that fails has
often been led into a valley with no bottom. The slopes are then measured again where the evolution
comes to rest. It works in NumPy and in JAX.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.models.covariance import covariance
from gfoi_jax.phases.base import Phase, Randomness
from gfoi_jax.phases.gauss_newton.descent import Descent, Outcome
from gfoi_jax.phases.gauss_newton.passes import Frame
from gfoi_jax.phases.requests import Rows
from gfoi_jax.phases.state import Fit, SearchState
from gfoi_jax.phases.status import Status
from gfoi_jax.phases.termination import first_status
from gfoi_jax.phases.verification import Verification
from gfoi_jax.space.constraints import Lagrangian
from gfoi_jax.step.state import Info
from gfoi_jax.trials.archive import Evaluated, disagree

# The Jacobian has d·m entries, and the covariance d². Larger fits get no step and no error bars.
MAX_FIT_SIZE = 256
# A start at 0 says nothing of a coordinate's scale, so its steps may grow this much beyond it.
_REACH_FROM_ZERO = 2.0**40
# A point that is lower than the confirmed centre by this many times the slack and the last step's
# gain shows a way down.
_MAX_SLACKS = 4


class Passes(NamedTuple):
    """A descent, and the part of its present pass that has been told.

    Attributes:
        table: A row of outputs for each point of the pass, of which `cursor` have been told.
            Both are None if every batch holds a whole pass.
        is_from_trial: Whether the descent began at an evaluated point, and not at `x0`.
    """

    descent: Descent
    frame: Frame
    table: Any
    cursor: Any
    is_from_trial: Any


@dataclasses.dataclass(frozen=True)
class PassRows(Rows):
    """The next rows of a pass, whose numbers are the `notes`. A mirror pass repeats its centre."""

    def shows_noise(self, evaluated: Evaluated) -> bool:
        descent = self.search.phase_state.descent
        if not (descent.planned.is_mirror and self.notes[0] == 0):
            return False
        return disagree(np.array([descent.slopes.outputs[:1], evaluated.outputs.values[:1]]))


class GaussNewton(Phase):
    """Its `phase_state` is a `Passes`.

    In `solve` it also stands in for `ErrorBars`, so that their code is compiled only once.
    """

    name = "gauss newton"
    reads_residuals = True

    def applies_to(self, search: SearchState) -> bool:
        return search.fit is not None and (
            self._can_descend(search) or not self.setup.stepper.on_host
        )

    def is_due(self, search: SearchState) -> Any:
        if self.setup.stepper.on_host:
            return self._opens(search)
        is_final = ~Verification(self.setup).is_due(search)
        return self._opens(search) | (self._lacks_error_bars(search) & is_final)

    def init(self, search: SearchState) -> SearchState:
        """Start at the best point, or at `x0` if there is none."""
        assert search.scales is not None
        axes, best, stepper = self.setup.axes(search), search.archive.best, self.setup.stepper
        xp, dtype = library(best.value), best.value.dtype
        may_move = search.termination.status == Status.RUNNING
        x = xp.where(best.value < np.inf, axes.ravel(best.x), search.scales.start).astype(dtype)
        equalities = xp.zeros(search.num_equalities, dtype)
        outputs = xp.concatenate([best.value[None], best.residuals, equalities]).astype(dtype)
        frame = self._frame(search, x, may_move)
        table = cursor = None
        if stepper.on_host or stepper.batch_size(search.step) < len(x) + 2:
            table, cursor = xp.zeros((len(x) + 2, len(outputs)), dtype), xp.zeros((), np.int32)
        descent = Descent.begin(x, outputs, may_move, frame)
        return search._replace(
            phase_state=Passes(descent, frame, table, cursor, best.value < np.inf)
        )

    def num_planned(self, search: SearchState) -> Any:
        """A Python call may be dear, so there a batch ends with its pass."""
        if not self._is_python:
            return None
        return len(self._wanted(search.phase_state)) - search.phase_state.cursor

    def ask(self, search: SearchState, randomness: Randomness) -> Rows:
        state, axes = search.phase_state, self.setup.axes(search)

        def at(numbers: Any) -> PyTree:
            vectors = state.descent.planned.vectors(numbers).astype(axes.limits[0].dtype)
            return axes.points(vectors, search.archive.best.x)

        def points(rows: Any) -> PyTree:
            return at(self._numbers(state, rows))

        def spares(rows: Any, seed: Any) -> PyTree:
            """Random rows past the end of the pass, which lie between the centre and the probe."""
            return at(len(state.descent.is_open) + 2 + int(seed) % 2**12 + rows)

        size = self.batch_size(search)
        numbers = self._numbers(state, np.arange(size, dtype=np.int32))
        return PassRows(self.setup, search, points, spares, numbers).head(size)

    def tell(
        self, search: SearchState, request: Rows, evaluated: Evaluated
    ) -> tuple[SearchState, Info]:
        state, outputs, loss = search.phase_state, evaluated.outputs, self.setup.loss
        xp, descent = library(state, outputs), state.descent
        values, residuals = outputs.values, outputs.residuals
        parts = [values[:, None], residuals, outputs.equalities(search.num_equalities)]
        table = xp.where((values < np.inf)[:, None], xp.concatenate(parts, axis=1), np.nan)

        def after_pass(table: Any) -> Descent:
            count, tolerances = residuals.shape[1], self.setup.tolerances
            new = descent.after_pass(table, count, state.frame, loss, tolerances)
            return control.cast_like(new, descent)

        if state.table is None:
            new = state._replace(descent=after_pass(table[: len(descent.is_open) + 2]))
        else:
            is_here = request.notes[: len(table)] == np.arange(len(state.table))[:, None]
            table = xp.where(
                is_here.any(axis=1)[:, None], table[is_here.argmax(axis=1)], state.table
            ).astype(state.table.dtype)
            cursor = state.cursor + len(values)
            is_over = cursor >= len(self._wanted(state))
            after = control.cond(is_over & ~self.done(search), lambda: after_pass(table), descent)
            cursor = (cursor * ~is_over).astype(np.int32)
            new = state._replace(descent=after, table=table, cursor=cursor)

        # The step knows only the residuals, so it cannot minimise a value with any other part.
        rounding = 64 * float(jnp.finfo(values.dtype).eps) * abs(values)
        is_foreign = descent.may_move & (abs(values - loss.value(residuals)) > rounding).any()
        outcome = first_status([(is_foreign, Outcome.GIVEN_UP)], new.descent.outcome)
        new = new._replace(descent=new.descent._replace(outcome=outcome))
        return self.observed(search._replace(phase_state=new), evaluated, descent.planned.offsets)

    def done(self, search: SearchState) -> Any:
        return search.phase_state.descent.outcome != Outcome.RUNNING

    def finish(self, search: SearchState) -> SearchState:
        assert search.verified is not None
        assert search.scales is not None
        descent, best, params = search.phase_state.descent, search.archive.best, search.step.params
        xp, value = library(best.value), descent.slopes.outputs[0]
        holds = descent.outcome == Outcome.CONFIRMED
        holds &= best.value >= value - _MAX_SLACKS * (descent.slack + descent.gain)
        fit = control.cast_like(self._fit(search), search.fit)
        verified = search.verified.confirmed(best.value - descent.slack)
        status = first_status([(holds, Status.CONVERGED)], search.termination.status)
        has_slopes = holds | ~descent.may_move
        centre = xp.where(holds, params.space.vector(best.x), params.centre)
        # Scale estimation starts the evolution at a point that beats `least`, which a given trial
        # should. If it has already run, the evolution's criteria must see only their own values.
        is_forgotten = ~has_slopes & (search.phase_state.is_from_trial | search.scales.is_known)
        least = xp.where(is_forgotten, np.inf, search.termination.least)
        return search._replace(
            step=search.step._replace(params=params._replace(centre=centre)),
            termination=search.termination._replace(status=status, least=least),
            verified=control.choose(holds, verified, search.verified),
            fit=control.choose(has_slopes, fit, search.fit),
        )

    @property
    def _is_python(self) -> bool:
        """Of the searches that have this phase, only those of a Python objective look for noise."""
        return self.setup.looks_for_noise

    def _can_descend(self, search: SearchState) -> bool:
        """The trust region does the same work in fewer calls, and also heeds constraints."""
        is_free = not isinstance(search.step.penalty, Lagrangian)
        is_real = not self.setup.axes(search).has_discrete_moves
        return search.starts_left is None and is_free and is_real

    def _opens(self, search: SearchState) -> Any:
        """Whether the first evolution is still to come. A host learns only from its first batch
        that there are residuals, so it may have estimated the scales by then."""
        assert search.verified is not None
        is_fresh = (search.step.count == 0) & (search.verified.num_runs == 0)
        is_fresh &= (search.num_finished[self.name] == 0) & search.may_evolve
        return is_fresh & (search.termination.status == Status.RUNNING) & self._can_descend(search)

    def _lacks_error_bars(self, search: SearchState) -> Any:
        """Whether the search has come to rest at a new answer."""
        assert search.fit is not None
        best, has_ended = search.archive.best, search.termination.status != Status.RUNNING
        is_known = search.fit.holds_at(self.setup.axes(search).ravel(best.x))
        return has_ended & (best.violation == 0) & (best.value < search.fit.value) & ~is_known

    def _frame(self, search: SearchState, x: Any, may_move: Any) -> Frame:
        assert search.scales is not None
        axes, xp = self.setup.axes(search), library(x)
        lower, upper = axes.limits
        granularity = axes.granularity(x)
        is_unknown = may_move & (search.scales.start == 0) & (granularity == 0) & ~axes.has_sigma
        fields = Frame(
            lower=lower,
            upper=upper,
            first=xp.where(axes.is_integer | (lower == upper), 0, search.scales.first),
            reach=xp.where(is_unknown, _REACH_FROM_ZERO, 1),
            resolution=axes.spacing(xp.ones_like(x)),
            granularity=granularity,
        )
        return Frame._make(field.astype(x.dtype) for field in fields)

    def _wanted(self, state: Passes) -> np.ndarray:
        """The rows of the pass to evaluate. Python calls skip those that would show nothing."""
        descent = state.descent
        if not self._is_python:
            return np.arange(len(descent.is_open) + 2, dtype=np.int32)
        return np.flatnonzero([descent.may_move, *descent.is_open, True]).astype(np.int32)

    def _numbers(self, state: Passes, rows: Any) -> Any:
        """For these rows of the next batch, their numbers in the pass."""
        if state.cursor is None:
            return rows
        places = state.cursor + rows
        if not self._is_python:
            return places
        # Rows past the last wanted one, which is the probe, count on from it.
        wanted = self._wanted(state)
        return wanted[np.minimum(places, len(wanted) - 1)] + np.maximum(places + 1 - len(wanted), 0)

    def _fit(self, search: SearchState) -> Fit:
        descent, frame = search.phase_state.descent, search.phase_state.frame
        slopes, best = descent.slopes, search.archive.best
        xp, end = library(slopes), 1 + len(best.residuals)
        # The unit of each coordinate is its step, which keeps the products within the floats.
        changes, normals = slopes.changes[:, 1:end], slopes.changes[:, end:].T
        stderr, correlations = covariance(
            changes, slopes.errors, normals, slopes.outputs[1:end], self.setup.loss
        )
        is_free, signs = frame.is_free, xp.sign(slopes.steps)
        stderr = xp.where(is_free, stderr * abs(slopes.steps), 0)
        correlations = xp.where(
            is_free & is_free[:, None], correlations * signs * signs[:, None], 0
        )
        has_failed = xp.isnan(slopes.errors).any()
        stderr, correlations = (xp.where(has_failed, np.nan, a) for a in (stderr, correlations))
        return Fit(slopes.centre, slopes.outputs[0], abs(slopes.steps), stderr, correlations)


class ErrorBars(GaussNewton):
    """On the host, the slopes at an answer that another phase has found."""

    name = "error bars"
    restarts = "best"
    is_traceable = False

    def applies_to(self, search: SearchState) -> bool:
        return search.fit is not None

    def is_due(self, search: SearchState) -> Any:
        return self._lacks_error_bars(search)
