"""Notice that `fun` or a constraint has changed, by evaluating the stored best point again."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.run.lockstep import best_of
from gfoi_jax.run.per_restart import row_of
from gfoi_jax.run.storage.records import UnusableError
from gfoi_jax.run.study import Study
from gfoi_jax.trials.evaluation import Measured

# Evaluates a flattened point. It gives None if the call failed.
Measure: TypeAlias = Callable[[np.ndarray], Measured | None]

# A stored value may come from another device, precision or size of batch.
_SHARE, _ROUNDING = 1e-4, 32 * float(np.finfo(np.float32).eps)
_SHARE_IN_FLOAT64 = 1e-10
_RECENT_STEPS = 20


def change(study: Study, measure: Measure) -> str | None:
    """What differs, in words, or None. A noisy objective has no value to hold it to."""
    run, plan = study.run, study.plan
    with plan.searching():
        bests = run.standings().best
    best = row_of(bests, winner := best_of(bests))
    if plan.stepper.noisy or not np.isfinite(best.value) or not run.nit:
        return None
    row = study.flattening.rows(arrays.stacked([best.x]))[0]
    if (measured := measure(row)) is None:
        return None
    if measured.value < np.inf and measured.widths != run.widths:
        raise UnusableError(f"has {run.widths}, and this run {measured.widths}")
    value, violation = measured.outputs(plan.problem.objective.equality_tol).screened()

    # Near a minimum of 0 the value is all rounding. That is no more than the rounding of the first
    # values, nor than the last values differ by.
    greatest = run.log.settled().records.info.max_value[:, winner]
    first, recent = greatest[0], greatest[-_RECENT_STEPS:].max()
    slack = _SHARE * abs(best.value) + min(_ROUNDING * abs(first), 4 * abs(recent - best.value))
    if not abs(value - best.value) <= slack:
        return f"fun was {best.value:.7g} and is now {value:.7g}"
    # A constraint's scale is not known, so the size of the point stands in for it. That size can be
    # far too large, so the share of it that counts as rounding is as small as the floats allow.
    share = _SHARE if best.value.dtype == np.float32 else _SHARE_IN_FLOAT64
    slack = _SHARE * best.violation + share * np.abs(row).max(initial=1)
    if not abs(violation - best.violation) <= slack:
        return f"constraints was broken by {best.violation:.7g} and is now by {violation:.7g}"
    return None
