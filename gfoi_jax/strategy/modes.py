"""`Modes`: several phases as one, so that a traced loop runs them with one copy of the objective.

A traced number, which all problems of a `vmap` share, switches each method to that of one phase.
Phases that have the same `ask`, `tell` and `done` are of one *kind*, and those methods are compiled
once for them all. The `phase_state` is a dictionary with a slot for each kind.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from gfoi_jax.core import control
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.base import Phase, Randomness
from gfoi_jax.phases.requests import Rows
from gfoi_jax.phases.state import SearchState
from gfoi_jax.step.state import Info
from gfoi_jax.strategy.strategy import Strategy
from gfoi_jax.trials.archive import Evaluated


class Modes(Phase):
    """The phase whose number is `mode`. Each of the phases must ask for `Rows`.

    Its `finish` is the strategy's, and so it also counts the phase as finished.
    """

    name = "modes"

    def __init__(self, strategy: Strategy, phases: list[Phase], mode: jax.Array) -> None:
        super().__init__(strategy.setup)
        methods = [(type(phase).ask, type(phase).tell, type(phase).done) for phase in phases]
        self._strategy = strategy
        self._phases = phases
        self._mode = mode
        # A kind goes by the number of its first phase.
        self._kinds = [methods.index(own) for own in methods]
        self.reads_residuals = any(phase.reads_residuals for phase in phases)

    def is_due(self, search: SearchState) -> Any:
        return self._chosen([phase.is_due(search) for phase in self._phases])

    def init(self, search: SearchState) -> SearchState:
        inits = [jax.jit(functools.partial(phase.init, search)) for phase in self._phases]
        shapes = {kind: inits[kind].eval_shape().phase_state for kind in self._kinds}
        blanks = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)

        def begun(number: int) -> SearchState:
            return _in_slot(self._kinds[number], inits[number](), blanks)

        return self._switch(begun, range(len(self._phases)))

    def ask(self, search: SearchState, randomness: Randomness) -> Rows:
        requests: dict[int, Any] = {
            kind: self._phases[kind].ask(_from_slot(kind, search), randomness)
            for kind in dict.fromkeys(self._kinds)
        }

        def points(rows: jax.Array) -> PyTree:
            return self._switch(lambda kind: requests[kind].make(rows), self._kinds)

        return Rows(self.setup, search, points, notes=requests)

    def tell(
        self, search: SearchState, request: Rows, evaluated: Evaluated
    ) -> tuple[SearchState, Info]:
        def told(kind: int) -> SearchState:
            own = _from_slot(kind, search)
            new, _ = self._phases[kind].tell(own, request.notes[kind], evaluated)
            return _in_slot(kind, control.cast_like(new, own), search.phase_state)

        return self._switch(told, self._kinds), Info.idle(search.step.scale)

    def done(self, search: SearchState) -> Any:
        flags = {k: self._phases[k].done(_from_slot(k, search)) for k in dict.fromkeys(self._kinds)}
        return self._chosen([flags[kind] for kind in self._kinds])

    def finish(self, search: SearchState) -> SearchState:
        def finished(number: int) -> SearchState:
            own = _from_slot(self._kinds[number], search)
            return self._strategy.finish(self._phases[number], own)

        return self._switch(finished, range(len(self._phases)))

    def _chosen(self, flags: list[Any]) -> Any:
        return jax.lax.select_n(self._mode, *map(jnp.asarray, flags))

    def _switch(self, function: Callable[[int], PyTree], arguments: Sequence[int]) -> PyTree:
        """`function(arguments[mode])`, which is compiled once for each distinct argument."""
        distinct = list(dict.fromkeys(arguments))
        branches = [jax.jit(functools.partial(function, own)) for own in distinct]
        return jax.lax.switch(jnp.array([*map(distinct.index, arguments)])[self._mode], branches)


def _from_slot(kind: int, search: SearchState) -> SearchState:
    return search._replace(phase_state=search.phase_state[kind])


def _in_slot(kind: int, search: SearchState, slots: dict[int, Any]) -> SearchState:
    return search._replace(phase_state=slots | {kind: search.phase_state})
