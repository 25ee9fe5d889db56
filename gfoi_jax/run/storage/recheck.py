"""Notice that `fun` or a constraint has changed, by evaluating a stored point again."""

from collections.abc import Callable

import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.run.evaluators.evaluator import Evaluator
from gfoi_jax.run.restarts.run import best_of
from gfoi_jax.run.storage.records import UnusableError
from gfoi_jax.run.study.study import Study
from gfoi_jax.trials.evaluation import NO_VALUE, Evaluations, OutputSizes, disagree, ranking

# A stored value may come from another device, precision or size of batch, and differ by this share.
SHARE_OF_ROUNDING = 1e-4
# The same for a constraint in float64, as a share of the point's size.
_SHARE_IN_FLOAT64 = 1e-10
# A sum is taken to be rounded by this many of its last bits.
_LAST_BITS = 32
# This many of the last steps show how much the values differ near the best point.
_RECENT_STEPS = 20


def refuse_changes_at(
    row: np.ndarray,
    evaluator: Evaluator,
    sizes: OutputSizes | None,
    difference: Callable[[Evaluations], str | None],
) -> None:
    """`difference` says in words how a new evaluation differs from the stored one, if it does.

    One call may fail by accident, and the stored run may have been too short to find its noise. So
    it takes two calls that agree with each other.
    """
    calls = []
    for _ in range(2):
        if (again := evaluator.evaluate_one(row)) is NO_VALUE or not (words := difference(again)):
            return
        calls.append(again)
    if not disagree(np.asarray(Evaluations.stacked(calls, sizes, 0.0).table())):
        raise UnusableError(
            f"is of a function or of data that have changed: at one of its points, {words}. To go "
            "on with the stored run, undo the change"
        )


def refuse_changes(study: Study, evaluator: Evaluator) -> None:
    """A noisy objective has no value to hold it to."""
    run, options = study.run, study.options
    if options.stepper.noisy or not run.nit or (stored := _stored_point(study)) is None:
        return
    row, value, violation = stored
    greatest = run.log.settled().records.info.max_value
    greatest = greatest[np.isfinite(greatest)]
    # Either run may be in float32, and the stored one has been widened if this one is not.
    with np.errstate(over="ignore"):
        is_single = np.array_equal(greatest, greatest.astype(np.float32))
    eps = float(np.finfo(np.float32 if is_single else np.float64).eps)
    slack = SHARE_OF_ROUNDING * abs(value)
    if len(greatest):
        # Near a minimum of 0 the value is all rounding. That is no more than the rounding of the
        # first values, nor than the last values differ by.
        recent = float(greatest[-_RECENT_STEPS * options.num_restarts :].max())
        slack += min(_LAST_BITS * eps * abs(float(greatest[0])), 4 * abs(recent - value))
    # A constraint's scale is not known, so the size of the point stands in for it. That size can be
    # far too large, so the share of it that counts as rounding is as small as the floats allow.
    share = SHARE_OF_ROUNDING if is_single else _SHARE_IN_FLOAT64
    violation_slack = SHARE_OF_ROUNDING * violation + share * np.abs(row).max(initial=1)

    def difference(again: Evaluations) -> str | None:
        if again.values < np.inf and again.sizes != run.output_sizes:
            raise UnusableError(f"has {run.output_sizes}, and this run {again.sizes}")
        new_value, new_violation = map(float, again.screened())
        if not abs(new_value - value) <= slack:
            return f"fun was {value:.7g} and is now {new_value:.7g}"
        if not abs(new_violation - violation) <= violation_slack:
            return f"constraints was broken by {violation:.7g} and is now by {new_violation:.7g}"
        return None

    refuse_changes_at(row, evaluator, run.output_sizes, difference)


def _stored_point(study: Study) -> tuple[np.ndarray, float, float] | None:
    """The row, the value and the violation of the best point that the run evaluated itself."""
    with study.options.searching():
        bests = study.run.bests().best
    best = arrays.row_of(bests, best_of(bests))
    (row,) = study.flattening.rows(arrays.stacked([best.x]))
    value, violation = best.value, best.violation
    logged, statuses = study.logged()
    rows, is_added = study.flattening.rows(logged.x), statuses == "added"
    # A value that was added may have been rounded.
    if (rows[is_added] == row).all(axis=1).any():
        values, violations = (np.where(is_added, np.inf, own) for own in logged.screened())
        n = ranking(values, violations)[0]
        row, value, violation = rows[n], values[n], violations[n]
    return (row, float(value), float(violation)) if np.isfinite(value) else None
