"""Notice that `fun` or a constraint has changed, by evaluating the stored best point again."""

import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.arrays import row_of
from gfoi_jax.run.evaluators.evaluator import Evaluator
from gfoi_jax.run.restarts.run import best_of
from gfoi_jax.run.storage.records import UnusableError
from gfoi_jax.run.study.study import Study
from gfoi_jax.trials.archive import Best
from gfoi_jax.trials.evaluation import NO_VALUE, Evaluations, disagree

# A stored value may come from another device, precision or size of batch, and differ by this share.
SHARE_OF_ROUNDING = 1e-4
# The same for a constraint in float64, as a share of the point's size.
_SHARE_IN_FLOAT64 = 1e-10
# The rounding of a sum in float32.
_ROUNDING = 32 * float(np.finfo(np.float32).eps)
# This many of the last steps show how much the values differ near the best point.
_RECENT_STEPS = 20


def changed(difference: str) -> UnusableError:
    """The refusal of a file whose stored evaluation differs from a new one."""
    return UnusableError(
        f"is of a function or of data that have changed: at one of its points, {difference}. To go "
        "on with the stored run, undo the change"
    )


def refuse_changes(study: Study, evaluator: Evaluator) -> None:
    """A noisy objective has no value to hold it to."""
    run, options = study.run, study.options
    with options.searching():
        bests = run.bests().best
    best = row_of(bests, winner := best_of(bests))
    if options.stepper.noisy or not np.isfinite(best.value) or not run.nit:
        return
    row = study.flattening.rows(arrays.stacked([best.x]))[0]
    if (again := evaluator.evaluate_one(row)) is NO_VALUE:
        return
    if again.values < np.inf and again.sizes != run.output_sizes:
        raise UnusableError(f"has {run.output_sizes}, and this run {again.sizes}")
    if (difference := _difference(study, winner, best, row, again)) is None:
        return
    # The stored run may have been too short to find its noise.
    both = Evaluations.stacked([again, evaluator.evaluate_one(row)], run.output_sizes, 0.0)
    if not disagree(np.asarray(both.table())):
        raise changed(difference)


def _difference(
    study: Study, winner: int, best: Best, row: np.ndarray, again: Evaluations
) -> str | None:
    """How a new evaluation of the winning restart's best point differs, in words, or None."""
    value, violation = again.screened()

    # Near a minimum of 0 the value is all rounding. That is no more than the rounding of the first
    # values, nor than the last values differ by.
    greatest = study.run.log.settled().records.info.max_value[:, winner]
    first, recent = greatest[0], greatest[-_RECENT_STEPS:].max()
    slack = SHARE_OF_ROUNDING * np.abs(best.value) + min(
        _ROUNDING * abs(first), 4 * abs(recent - best.value)
    )
    if not np.abs(value - best.value) <= slack:
        return f"fun was {best.value:.7g} and is now {value:.7g}"
    # A constraint's scale is not known, so the size of the point stands in for it. That size can be
    # far too large, so the share of it that counts as rounding is as small as the floats allow.
    share = SHARE_OF_ROUNDING if best.value.dtype == np.float32 else _SHARE_IN_FLOAT64
    slack = SHARE_OF_ROUNDING * best.violation + share * np.abs(row).max(initial=1)
    if not np.abs(violation - best.violation) <= slack:
        return f"constraints was broken by {best.violation:.7g} and is now by {violation:.7g}"
    return None
