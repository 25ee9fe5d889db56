"""When a fit's slopes are measured, and what is passed on to the other phases.

The Gauss-Newton step opens a search that has residuals and no trust region. If it confirms its
answer, that answer is verified and has its error bars, and the round has ended with no evolution.
Otherwise the evolution starts where it would have without the step, since a descent that fails has
often been led into a valley with no bottom. The slopes are then measured again where the evolution
comes to rest. It works in NumPy and in JAX.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import Array, Count, Flag, absolute, library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.models.covariance import covariance
from gfoi_jax.phases.base import Context, Phase, Plan, Update
from gfoi_jax.phases.gauss_newton.descent import Iteration, Verdict
from gfoi_jax.phases.gauss_newton.passes import Coordinates
from gfoi_jax.phases.state import Fit, SearchState, Setup
from gfoi_jax.phases.status import Outcome, Status, first_case
from gfoi_jax.trials.evaluation import Evaluations

# The Jacobian has d·m entries, and the covariance d². Larger fits get no step and no error bars.
MAX_FIT_SIZE = 256
# A start at 0 says nothing of a coordinate's scale, so its steps may grow this much beyond it.
_REACH_FROM_ZERO = 2.0**40
# A point that is lower than the confirmed centre by this many times the slack and the last step's
# gain shows a way down.
_MAX_SLACKS = 4


class Passes(NamedTuple):
    """A descent. `is_from_trial` says that it began at an evaluated point, and not at `x0`."""

    descent: Iteration
    coordinates: Coordinates
    is_from_trial: Flag

    @property
    def is_done(self) -> Flag:
        return self.descent.verdict != Verdict.RUNNING

    @property
    def max_rows(self) -> int:
        return len(self.descent.is_open) + 2


def may_open(setup: Setup, state: SearchState) -> Flag:
    """Whether Gauss-Newton steps should be tried before the first evolution.

    A trust region does the same work in fewer calls, and also heeds constraints.
    """
    if state.fit is None or state.verified is None or state.starts_left is not None:
        return False
    if state.output_sizes.columns is not None or setup.axes(state).has_discrete_moves:
        return False
    is_fresh = (state.step.count == 0) & (state.verified.num_runs == 0)
    return is_fresh & (state.num_finished[GaussNewton.name] == 0)


def lacks_error_bars(setup: Setup, state: SearchState) -> Flag:
    """Whether the search is a fit, with a feasible answer whose slopes have not been measured."""
    if state.fit is None:
        return False
    best = state.archive.best
    is_known = state.fit.holds_at(setup.axes(state).ravel(best.x))
    return (best.violation == 0) & (best.value < state.fit.value) & ~is_known


class GaussNewton(Phase[Passes]):
    """It descends while the search is running. At rest, it only measures the slopes."""

    name = "gauss newton"
    needs_residuals = True

    def start(self, state: SearchState) -> Update[Passes]:
        """Start at the best point, or at `x0` if there is none."""
        assert state.scales is not None
        axes, best = self.setup.axes(state), state.archive.best
        xp, dtype = library(best.value), best.value.dtype
        x = xp.where(best.value < np.inf, axes.ravel(best.x), state.scales.start).astype(dtype)
        equalities = xp.zeros(state.output_sizes.equalities, dtype)
        outputs = xp.concatenate([best.value[None], best.residuals, equalities]).astype(dtype)
        coordinates = self._frame(state, x, state.is_running)
        descent = Iteration.begin(x, outputs, state.is_running, coordinates)
        return Update(state, Passes(descent, coordinates, best.value < np.inf))

    def plan(self, state: SearchState, own: Passes, context: Context) -> Plan:
        """One pass. A Python call may be dear, so it skips the rows that would show nothing."""
        axes, descent = self.setup.axes(state), own.descent
        size = own.max_rows
        wanted = None
        if self.setup.is_python:
            wanted = np.flatnonzero(np.r_[descent.may_move, descent.is_open, True]).astype(np.int32)

        def at(numbers: Array) -> PyTree:
            vectors = descent.planned.vectors(numbers).astype(axes.limits[0].dtype)
            return axes.points(vectors, state.archive.best.x)

        def points(rows: Array) -> PyTree:
            return at(
                rows
                if wanted is None
                else np.append(wanted, size + np.arange(int(rows[-1]) + 1))[rows]
            )

        def spares(rows: np.ndarray, context: Context) -> PyTree:
            """Random rows past the end of the pass, which lie between the centre and the probe."""
            return at(size + int(context.step_seed) % 2**12 + rows)

        count = size if wanted is None else len(wanted)
        stds = descent.planned.offsets
        return Plan(points, count, stds, spares=spares, is_filled=wanted is None, notes=wanted)

    def learn(
        self, state: SearchState, own: Passes, plan: Plan, evaluations: Evaluations
    ) -> Update[Passes]:
        values, residuals, equalities = (
            evaluations.values,
            evaluations.residuals,
            evaluations.equalities,
        )
        assert residuals is not None
        xp, loss = library(own, evaluations), self.setup.loss
        parts = [values[:, None], residuals, *([] if equalities is None else [equalities])]
        table = xp.where((values < np.inf)[:, None], xp.concatenate(parts, axis=1), np.nan)
        if (wanted := plan.notes) is not None:
            table, told = np.zeros((own.max_rows, table.shape[1])), table
            table[wanted] = told
        descent = own.descent.after_pass(
            table, residuals.shape[1], own.coordinates, loss, self.setup.tolerances
        )
        # The step knows only the residuals, so it cannot minimise a value with any other part.
        rounding = 64 * float(jnp.finfo(values.dtype).eps) * xp.abs(values)
        is_foreign = descent.may_move & (absolute(values - loss.value(residuals)) > rounding).any()
        descent = descent._replace(
            verdict=first_case([(is_foreign, Verdict.GIVEN_UP)], descent.verdict)
        )
        return Update(state, own._replace(descent=control.cast_like(descent, own.descent)))

    def finish(self, state: SearchState, own: Passes) -> tuple[SearchState, Count]:
        assert state.verified is not None
        assert state.scales is not None
        descent, best, params = own.descent, state.archive.best, state.step.params
        xp, value = library(best.value), descent.slopes.outputs[0]
        holds = descent.verdict == Verdict.CONFIRMED
        holds &= best.value >= value - _MAX_SLACKS * (descent.slack + descent.gain)
        fit = control.cast_like(self._fit(state, own), state.fit)
        verified = state.verified.confirmed(best.value - descent.slack)
        status = first_case([(holds, Status.CONVERGED)], state.termination.status)
        has_slopes = holds | ~descent.may_move
        centre = xp.where(holds, params.space.vector(best.x), params.centre)
        # Scale estimation starts the evolution at a point that beats `least`, which a given trial
        # should. If it has already run, the evolution's criteria must see only their own values.
        is_forgotten = ~has_slopes & (own.is_from_trial | state.scales.is_known)
        least = xp.where(is_forgotten, np.inf, state.termination.least)
        state = state._replace(
            step=state.step._replace(params=params._replace(centre=centre)),
            termination=state.termination._replace(status=status, least=least),
            verified=control.choose(holds, verified, state.verified),
            fit=control.choose(has_slopes, fit, state.fit),
        )
        return state, first_case([(has_slopes, Outcome.AT_REST)], Outcome.MODEL_FAILED)

    def _frame(self, state: SearchState, x: Array, may_move: Array) -> Coordinates:
        assert state.scales is not None
        axes, xp = self.setup.axes(state), library(x)
        lower, upper = axes.limits
        granularity = axes.granularity(x)
        is_unknown = may_move & (state.scales.start == 0) & (granularity == 0) & ~axes.has_sigma
        fields = Coordinates(
            lower=lower,
            upper=upper,
            first=xp.where(axes.is_integer | (lower == upper), 0, state.scales.first),
            reach=xp.where(is_unknown, _REACH_FROM_ZERO, 1),
            resolution=axes.spacing(xp.ones_like(x)),
            granularity=granularity,
        )
        return Coordinates._make(field.astype(x.dtype) for field in fields)

    def _fit(self, state: SearchState, own: Passes) -> Fit:
        descent, coordinates = own.descent, own.coordinates
        slopes = descent.slopes
        xp, end = library(slopes), 1 + state.output_sizes.residuals
        # The unit of each coordinate is its step, which keeps the products within the floats.
        changes, normals = slopes.changes[:, 1:end], slopes.changes[:, end:].T
        stderr, correlations = covariance(
            changes, slopes.errors, normals, slopes.outputs[1:end], self.setup.loss
        )
        is_free, signs = coordinates.is_free, xp.sign(slopes.steps)
        stderr = xp.where(is_free, stderr * absolute(slopes.steps), 0)
        correlations = xp.where(
            is_free & is_free[:, None], correlations * signs * signs[:, None], 0
        )
        has_failed = xp.isnan(slopes.errors).any()
        stderr, correlations = (xp.where(has_failed, np.nan, a) for a in (stderr, correlations))
        return Fit(slopes.centre, slopes.outputs[0], absolute(slopes.steps), stderr, correlations)
