"""`Modes`: several phases as one, so that a traced loop runs them with one copy of the objective.

A traced number, which all problems of a `vmap` share, switches each method to that of one phase.
Phases that have the same `plan` and `learn` are of one *kind*, and those methods are compiled once
for them all. The search's `progress` is a dictionary with a slot for each kind.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from gfoi_jax.core import control
from gfoi_jax.core.arrays import Array
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.base import Context
from gfoi_jax.phases.state import SearchState
from gfoi_jax.step.state import Info
from gfoi_jax.strategy.batches import Batches, Progress, Rows
from gfoi_jax.trials.evaluation import Evaluations


class Modes:
    """It has the methods of `Batches`, and acts as the one whose number is `mode`."""

    def __init__(self, each: list[Batches], mode: jax.Array) -> None:
        methods = [(type(one.phase).plan, type(one.phase).learn) for one in each]
        self._each = each
        self._mode = mode
        # A kind goes by the number of its first phase.
        self._kinds = [methods.index(own) for own in methods]
        self.needs_residuals = any(one.needs_residuals for one in each)

    def begin(self, state: SearchState) -> SearchState:
        begins = [jax.jit(functools.partial(one.begin, state)) for one in self._each]
        shapes = {kind: begins[kind].eval_shape().progress for kind in self._kinds}
        blanks = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)

        def begun(number: int) -> SearchState:
            return _in_slot(self._kinds[number], begins[number](), blanks)

        return self._switch(begun, range(len(self._each)))

    def is_done(self, state: SearchState) -> jax.Array:
        flags = {kind: progress.own.is_done for kind, progress in state.progress.items()}
        return jax.lax.select_n(self._mode, *(flags[kind] for kind in self._kinds))

    def ask(self, state: SearchState, context: Context) -> Rows:
        """The notes of its plan are each kind's own batch."""
        batches: dict[int, Any] = {
            kind: self._each[kind].ask(_from_slot(kind, state), context) for kind in state.progress
        }

        def points(rows: Array) -> PyTree:
            return self._switch(lambda kind: batches[kind].points(rows), self._kinds)

        plan = dataclasses.replace(batches[0].plan, points=points, notes=batches)
        return dataclasses.replace(batches[0], plan=plan, first=0)

    def tell(
        self, state: SearchState, batch: Any, evaluations: Evaluations
    ) -> tuple[SearchState, Info]:
        def told(kind: int) -> SearchState:
            old = _from_slot(kind, state)
            new, _ = self._each[kind].tell(old, batch.plan.notes[kind], evaluations)
            return _in_slot(kind, control.cast_like(new, old), state.progress)

        return self._switch(told, self._kinds), Info.idle(state.step.scale)

    def finish(self, state: SearchState) -> SearchState:
        def finished(number: int) -> SearchState:
            return self._each[number].finish(_from_slot(self._kinds[number], state))

        return self._switch(finished, range(len(self._each)))

    def _switch(self, function: Callable[[int], PyTree], arguments: Sequence[int]) -> PyTree:
        """`function(arguments[mode])`, which is compiled once for each distinct argument."""
        distinct = list(dict.fromkeys(arguments))
        branches = [jax.jit(functools.partial(function, own)) for own in distinct]
        return jax.lax.switch(jnp.array([*map(distinct.index, arguments)])[self._mode], branches)


def _from_slot(kind: int, state: SearchState) -> SearchState:
    return state._replace(progress=state.progress[kind])


def _in_slot(kind: int, state: SearchState, slots: dict[int, Progress]) -> SearchState:
    return state._replace(progress=slots | {kind: state.progress})
