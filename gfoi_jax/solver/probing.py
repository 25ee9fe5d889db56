"""One batch of a survey, as a step of a run: its points, and what their values do to the search.

It works in JAX, and in NumPy with a leading axis of restarts.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.solver.axes import Axes
from gfoi_jax.solver.stopping import Rules, Watch, Watched
from gfoi_jax.solver.survey import Survey
from gfoi_jax.space.constraints import outranks, screened
from gfoi_jax.step.objective import Outputs
from gfoi_jax.step.state import Info, State
from gfoi_jax.surrogate import guide
from gfoi_jax.surrogate.archive import as_table
from gfoi_jax.surrogate.guide import Memory


class Probing(NamedTuple):
    """A survey's next batch.

    Attributes:
        others: A point, whose parts of other families all the probes share.
        seed: A random word, for the rows that are scattered.
        proposals: If there is a model, a raveled point for each row, and whether the row takes it.
    """

    axes: Axes
    survey: Survey
    others: PyTree
    seed: Any
    proposals: tuple[Any, Any] | None

    @classmethod
    def of(cls, axes: Axes, survey: Survey, watched: Watched, seed: Any, size: int) -> Self:
        """For a batch of this size."""
        state, _, memory = watched
        if memory is None:
            return cls(axes, survey, state.best_x, seed, None)
        xp, shape = library(survey), (*survey.is_check.shape, size)
        proposals = xp.zeros((*shape, survey.centre.shape[-1]), survey.centre.dtype)
        proposals = proposals, xp.zeros(shape, bool)
        if not memory.archive.is_constrained:
            first, propose = survey.first_spare, functools.partial(guide.in_survey, size=size)
            inputs = memory, state.params.space, survey.stds, first
            is_due = (first < size) & ~survey.is_check & (memory.archive.count > 0)
            proposals = arrays.where_needed(is_due, lambda: _each(propose, *inputs), proposals)
        return cls(axes, survey, state.best_x, seed, proposals)

    def points(self, rows: Any) -> PyTree:
        vectors = self.survey.vectors(rows, self.axes.limits, self.seed)
        if self.proposals is not None:
            own, is_taken = self.proposals
            vectors = library(vectors).where(is_taken[..., rows, None], own[..., rows, :], vectors)
        return self.axes.points(vectors, self.others)

    def finished(
        self, watched: Watched, outputs: Outputs, rules: Rules
    ) -> tuple[Watched, Survey, Info]:
        """After the whole batch. The state must have `seen` all its points."""
        (values, violations), (state, watch, memory) = screened(*outputs), watched

        def surveyed() -> Memory:
            assert memory is not None
            assert self.proposals is not None
            x = self.axes.params.space.layout.ravel(self.points(np.arange(values.shape[-1])))
            return _each(guide.surveyed, memory, x, as_table(outputs), self.proposals[1])

        # A check begins with an empty model.
        memory = memory and arrays.where_needed(~self.survey.is_check, surveyed, memory)
        watch, info = noted(watch, state, values, rules, self.survey.stds)
        survey = self.survey.told(values, violations, self.axes.limits)
        return Watched(state, watch, memory), survey, info


def noted(watch: Watch, state: State, values: Any, rules: Rules, stds: Any) -> tuple[Watch, Info]:
    """What the rules and the history make of a batch that the family did not draw. Its
    `values` are screened."""
    xp = library(values, watch)
    is_valid, least = values < np.inf, values.min(axis=-1)
    greatest = xp.where(is_valid, values, -np.inf).max(axis=-1)
    watch = watch._replace(
        least=xp.minimum(watch.least, least), greatest=xp.maximum(watch.greatest, greatest)
    )
    ones = xp.ones_like(least)
    info = Info(
        min_value=least,
        max_value=xp.maximum(greatest, least),
        gamma=xp.mean(stds**2, axis=-1).astype(least.dtype),
        scale=ones,
        grad_norm=0 * ones,
        ess=is_valid.sum(axis=-1).astype(least.dtype),
        num_invalid=(~is_valid).sum(axis=-1, dtype=np.int32),
    )
    return rules.after_probes(watch, state), info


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


def _each(function: Callable[..., PyTree], memory: Memory, *trees: PyTree) -> PyTree:
    """The model works on one search, and the host has a leading axis of them."""
    if memory.reach.ndim:
        return arrays.over_rows(function, memory, *trees)
    return function(memory, *trees)
