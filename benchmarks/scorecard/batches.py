"""Compiled batches: `jit(vmap(solve))` with no settings, in float32.

A batch shows nothing until it returns. So a problem meets its targets at the evaluation at which it
stops, and only those that its answer meets.
"""

import jax
import numpy as np

from benchmarks.problems.known_minima import KINDS
from benchmarks.scorecard.outcome import FIRST_SEED, GAPS, Outcome

# The budgets over which a score is averaged, in evaluations for each variable.
BUDGETS = np.geomspace(100, 10_000, 200)
# A success may leave this share of the start's gap, which is far more than float32's rounding.
MAX_GAP = 1e-4


def solved(name, count):
    """The outcomes of this many problems of one kind."""
    kind = KINDS[name]
    batch = kind.batch(count, FIRST_SEED)

    with jax.enable_x64(False):
        keys = jax.random.split(jax.random.key(FIRST_SEED), count)
        found = jax.device_get(jax.jit(jax.vmap(kind.solve))(batch, keys))
    each = [{field: rows[n].astype(float) for field, rows in batch.items()} for n in range(count)]
    results = zip(each, found.x.astype(float), found.nfev, found.success, strict=True)
    return [judged(kind, *result) for result in results]


def judged(kind, data, x, evaluations, success):
    """A success is false if `x` is infeasible, or is short of the minimum and in its basin.

    It is in that basin if the loss falls all along the straight way to the known answer, as it
    does on a convex problem. A fit that ends in another minimum only loses its score.
    """
    if not kind.is_feasible(x, data):
        return Outcome(0, evaluations, success, success)
    least = kind.value(data["answer"], data)
    # A start that breaks the constraint can lie under the minimum, so its mirror image counts too.
    starts = [data["x0"], 2 * data["answer"] - data["x0"]] if kind.constraint else [data["x0"]]
    scale = max(kind.value(start, data) for start in starts) - least
    way = np.array([kind.value(point, data) for point in np.linspace(x, data["answer"], 100)])
    gap = (way[0] - least) / scale
    score = np.mean(gap <= GAPS) * np.mean(evaluations <= len(x) * BUDGETS)
    is_false = success and gap > MAX_GAP and np.all(np.diff(way) < 0)
    return Outcome(score, evaluations, success, is_false)
