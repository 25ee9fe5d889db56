"""One batch of a survey, as a step of a run: its points, and what their values do to the search.

It works in JAX, and in NumPy with a leading axis of restarts.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.solver.axes import Axes
from gfoi_jax.solver.solver import Watched
from gfoi_jax.solver.stopping import Rules
from gfoi_jax.solver.survey import Survey
from gfoi_jax.space.constraints import outranks, screened
from gfoi_jax.step.objective import Outputs
from gfoi_jax.step.state import Info, State


class Probing(NamedTuple):
    """A survey's next batch.

    Attributes:
        others: A point, whose parts of other families all the probes share.
        seed: A random word, for the rows that are scattered.
    """

    axes: Axes
    survey: Survey
    others: PyTree
    seed: Any

    def points(self, rows: Any) -> PyTree:
        vectors = self.survey.vectors(rows, self.axes.limits, self.seed)
        return self.axes.points(vectors, self.others)

    def finished(
        self, watched: Watched, outputs: Outputs, rules: Rules
    ) -> tuple[Watched, Survey, Info]:
        """After the whole batch. The state must have `seen` all its points."""
        values, violations = screened(*outputs)
        xp, (state, watch) = library(values, watched), watched
        is_valid, least = values < np.inf, values.min(axis=-1)
        greatest = xp.where(is_valid, values, -np.inf).max(axis=-1)
        watch = watch._replace(
            least=xp.minimum(watch.least, least), greatest=xp.maximum(watch.greatest, greatest)
        )
        watch = rules.after_probes(watch, state)
        ones = xp.ones_like(least)
        info = Info(
            min_value=least,
            max_value=xp.maximum(greatest, least),
            gamma=xp.mean(self.survey.stds**2, axis=-1).astype(least.dtype),
            scale=ones,
            grad_norm=0 * ones,
            ess=is_valid.sum(axis=-1).astype(least.dtype),
            num_invalid=(~is_valid).sum(axis=-1, dtype=np.int32),
        )
        return Watched(state, watch), self.survey.told(values, violations, self.axes.limits), info


def seen(state: State, x: PyTree, outputs: Outputs) -> State:
    """The state with the best of these points, if that is better than its own."""
    values, violations = screened(*outputs)
    xp, violation = library(values, state), violations.min(axis=-1)
    values = xp.where(violations == violation[..., None], values, np.inf)
    value, row = values.min(axis=-1), xp.argmin(values, axis=-1)[..., None, None]
    packed = [xp.take_along_axis(a, row, axis=-2)[..., 0, :] for a in state.packing.pack(x)]
    is_better = (value < np.inf) & outranks(
        value, violation, state.best_value, state.best_violation
    )
    old = state.best_packed, state.best_value, state.best_violation
    packed, value, violation = arrays.where(is_better, (packed, value, violation), old)
    return state._replace(best_packed=packed, best_value=value, best_violation=violation)


def joined(blocks: list[Outputs]) -> Outputs:
    """The outputs of a batch that was evaluated in blocks."""
    axis = blocks[0].values.ndim - 1
    return jax.tree.map(lambda *each: library(each).concatenate(each, axis), *blocks)
