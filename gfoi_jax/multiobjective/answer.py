"""Make the `Front` of a run from its archive."""

import numpy as np

from gfoi_jax.multiobjective.evaluations import VectorEvaluations
from gfoi_jax.multiobjective.front import Front
from gfoi_jax.multiobjective.ledger import Ledger
from gfoi_jax.phases.status import Status

# A front of this few points is one if its values differ by no more than this many of their last
# digits, or if both its points and its values differ by no more than this share of their scales.
_FEW, _ROUNDING, _NEGLIGIBLE = 32, 16, 1e-7
# With fewer evaluations, a lone point says nothing about the objectives.
_TELLING_EVALS = 100
# A front runs off to infinity if it reaches this many times a variable's scale from the start.
_FAR = 1e20
_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.BUDGET: "The budget is spent. A larger one gives more points, and may give better ones.",
    Status.STALLED: "The search finds hardly any points that it has not evaluated.",
    Status.UNBOUNDED: "The front seems to run off to infinity. Add bounds or constraints.",
    Status.CALLBACK: "The callback asked to stop.",
    Status.INTERRUPTED: "The run was interrupted.",
    Status.NO_VALID_VALUE: "No call gave finite objectives. Check fun, and start where it works.",
    Status.INFEASIBLE: (
        "No point met the constraints, and the least violation was {:.3g}. Check that they must be "
        "≤ 0, start from a feasible point, or raise max_evals."
    ),
}


def front_of(ledger: Ledger, status: Status) -> Front:
    """`status` says why the run ended. If it ended by itself, what it found may matter more."""
    best, variables = ledger.archive.best(), ledger.variables
    violation = np.inf if best is None else best.violations[0]
    rows = np.empty((0, len(variables.start)))
    values = np.empty((0, ledger.output_sizes.residuals if ledger.output_sizes else 0))
    verdict = Status.INFEASIBLE if violation < np.inf else Status.NO_VALID_VALUE
    if best is not None and violation == 0:
        with ledger.options.searching():
            order, vectors = (
                np.argsort(best.values[:, 0], stable=True),
                variables.vectors(best.rows),
            )
            if _is_one_point(best, vectors, ledger):
                order = order[[best.size // 2]]
            is_far = variables.remoteness(best.rows).max() > _FAR
        rows, values, verdict = (
            best.rows[order],
            best.values[order],
            Status.UNBOUNDED if is_far else status,
        )
    status = verdict if status in (Status.BUDGET, Status.STALLED) else status
    message = _MESSAGES[status].format(violation)
    if len(rows) == 1 and status == Status.BUDGET and ledger.nfev >= _TELLING_EVALS:
        message += " One point was best in every objective, so they may not conflict."
    if status == Status.NO_VALID_VALUE and ledger.options.checkpoint is not None:
        message += (
            " The calls in the checkpoint count towards the budget. After you correct fun, raise "
            "max_evals or pass another checkpoint."
        )
    return Front(variables.points(rows), values, ledger.nfev, status, message)


def _is_one_point(best: VectorEvaluations, vectors: np.ndarray, ledger: Ledger) -> bool:
    """Objectives with one minimum in common leave a few points next to it, of which none happens
    to dominate the others. A true front fills up with points, however small it is."""
    ranges, ideal = np.ptp(best.values, axis=0), best.values.min(axis=0)
    is_rounding = ranges <= _ROUNDING * np.finfo(vectors.dtype).eps * abs(ideal)
    is_level = is_rounding | (ranges <= _NEGLIGIBLE * abs(ledger.archive.first_values - ideal))
    widths = _NEGLIGIBLE * ledger.variables.prior * ~ledger.variables.is_integer
    is_narrow = (np.ptp(vectors, axis=0) <= widths).all()
    return best.size <= _FEW and (is_rounding.all() or (is_level.all() and is_narrow))
