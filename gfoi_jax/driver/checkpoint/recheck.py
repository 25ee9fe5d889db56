"""Notice that `fun` or `constraints` has changed, by evaluating the stored best point again."""

import jax
import numpy as np

from gfoi_jax.driver.lockstep import Evaluator
from gfoi_jax.driver.snapshot import Snapshot
from gfoi_jax.solver import verdict

# A stored value may come from another device, precision or size of batch.
_SHARE, _ROUNDING = 1e-4, 32 * float(np.finfo(np.float32).eps)
_RECENT_STEPS = 20


def changed_value(run: Snapshot, evaluator: Evaluator, key: jax.Array) -> str | None:
    """What differs, in words, or None. A noisy objective has no value to hold it to."""
    standing = run.standing()
    best = standing.best
    stored, stored_violation = float(standing.value[best]), float(standing.violation[best])
    if run.rules.noisy or not np.isfinite(stored):
        return None
    x = jax.tree.map(lambda leaf: leaf[best, None], standing.x)
    (value,), (violation,) = verdict.averaged(evaluator.draws(x, key[None]))

    # Near a minimum of 0 the value is all rounding. That is no more than the rounding of the first
    # values, nor than the last ones differ by.
    info = run.log.records.info
    first, recent = info.max_value[0, best], info.max_value[-_RECENT_STEPS:, best].max()
    slack = _SHARE * abs(stored) + min(_ROUNDING * abs(first), 4 * abs(recent - stored))
    if not abs(value - stored) <= slack:
        return f"fun was {stored:.7g} and is now {value:.7g}"
    size = max(float(np.abs(leaf).max(initial=1)) for leaf in jax.tree.leaves(x))
    if not abs(violation - stored_violation) <= _SHARE * (stored_violation + size):
        return f"constraints was broken by {stored_violation:.7g} and is now by {violation:.7g}"
    return None
