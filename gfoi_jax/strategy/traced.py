"""The local search as one pure program: the strategy under a trace, with a compiled objective.

    while any phase is due:
        the evolution, in stretches of steps
        each brief phase that is due, in one loop
        with noise, the regression

Compiling takes time in proportion to the loops and to the copies of the objective. So the brief
phases are modes of one loop (`modes.py`), which differ only in the points that they ask for and
in what they learn. Under `vmap`, all problems are in the same phase, so that they can share its
random numbers. Those that do not need it, or are done with it, retire until a later phase needs
them (`core/retiring.py`).

The loops share one trace of the objective, and XLA compiles it once for each size of block.
`solve` is `run`, and `minimize` compiles `step` into its chunks.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gfoi_jax.core import arrays, batching, control, lanes, retiring
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.base import Phase, Randomness
from gfoi_jax.phases.state import SearchState
from gfoi_jax.phases.status import is_decisive
from gfoi_jax.step.objective import Evaluate
from gfoi_jax.step.state import Info
from gfoi_jax.strategy import streams
from gfoi_jax.strategy.modes import Modes
from gfoi_jax.strategy.strategy import Strategy
from gfoi_jax.trials.archive import Best, Evaluated


class Progress(NamedTuple):
    """A search, and the number of steps that it has taken in all phases."""

    search: SearchState
    nit: jax.Array


def step(
    strategy: Strategy,
    phase: Phase,
    search: SearchState,
    randomness: Randomness,
    objective: Evaluate,
) -> tuple[SearchState, Info]:
    """One step of a phase: ask, evaluate and tell, for each of the step's batches."""

    def one_batch(search: SearchState, _: None = None) -> tuple[SearchState, Info]:
        request, archive = phase.ask(search, randomness), search.archive

        def visit(x: PyTree) -> tuple[Best, PyTree]:
            outputs = objective(x, request.noise_key)
            kept = outputs if phase.reads_residuals else outputs._replace(residuals=None)
            return Best.among(x, outputs, archive.best.packing), (archive.newest and x, kept)

        best, (x, outputs) = request.fold(visit, archive.best)
        new, info = strategy.tell(phase, search, request, Evaluated(x, outputs, best, request.size))
        return control.cast_like(new, search), info

    stepper = strategy.setup.stepper
    num_parts = stepper.batch_size(search.step) // phase.batch_size(search)
    if (num_batches := stepper.batches_per_step * num_parts) == 1:
        return one_batch(search)
    search, infos = jax.lax.scan(one_batch, search, length=num_batches)
    return search, infos.merged() if num_parts > 1 else jax.tree.map(lambda a: a[-1], infos)


def run(
    strategy: Strategy, search: SearchState, key_data: Any, limit: Any, objective: Evaluate
) -> Progress:
    """Go round the cycle of phases until none is due, for at most `limit` steps."""
    phases = [phase for phase in strategy.phases(search) if phase.is_traceable]
    evolution, *others = [phase for phase in phases if not phase.is_brief]
    brief = [phase for phase in phases if phase.is_brief]
    driver = _Driver(strategy, lanes.opaque(objective), limit)

    def one_cycle(loop: tuple[Progress, jax.Array]) -> tuple[Progress, jax.Array]:
        now, cycle = loop
        key = streams.phase_key(key_data, strategy.setup.key_impl, cycle)
        # A search that has scales to find skips the evolution in its first cycle.
        now = driver.long_phase(evolution, now, key)
        now = driver.brief_phases(brief, now, key) if brief else now
        for phase in others:
            now = driver.long_phase(phase, now, key)
        return now, cycle + 1

    def is_any_due(loop: tuple[Progress, jax.Array]) -> jax.Array:
        flags = [driver.is_due(phase, loop[0]) for phase in phases]
        return batching.for_any(functools.reduce(jnp.logical_or, flags))

    first = batching.per_problem(Progress(search, jnp.int32(0)), (strategy, objective, key_data))
    return jax.lax.while_loop(is_any_due, jax.jit(one_cycle), (first, jnp.int32(0)))[0]


class _Driver(NamedTuple):
    """Runs phases, for the problems for which they are due. `key` is that of the present cycle."""

    strategy: Strategy
    objective: Evaluate
    limit: Any

    def is_due(self, phase: Phase, now: Progress) -> Any:
        return phase.is_due(now.search) & self._may_step(now)

    def long_phase(self, phase: Phase, before: Progress, key: Any) -> Progress:
        """Problems retire from it after each stretch of steps."""
        is_due = self.is_due(phase, before)

        def goes_on(now: Progress) -> Any:
            return is_due & self._goes_on(phase, now)

        def randomness_of(index: jax.Array) -> Randomness:
            return phase.draw_ahead(before.search, streams.randomness(key, index))

        begun = before._replace(search=phase.init(before.search))
        one_step = functools.partial(self._step, phase)
        last = retiring.while_loop(goes_on, one_step, begun, randomness_of)
        ended = self._ended(phase, last, functools.partial(self.strategy.finish, phase))
        return control.choose(is_due, ended, before)

    def brief_phases(self, phases: list[Phase], first: Progress, key: Any) -> Progress:
        """Run each phase in turn. Problems retire only before and after it."""

        def one_phase(mode: jax.Array, before: Progress) -> Progress:
            phase = Modes(self.strategy, phases, mode)

            def whole() -> Progress:
                last = control.while_loop(
                    lambda now, _: self._goes_on(phase, now),
                    lambda now, index: self._step(phase, now, streams.randomness(key, index)),
                    before._replace(search=phase.init(before.search)),
                )
                return self._ended(phase, last, phase.finish)

            return retiring.cond(self.is_due(phase, before), whole, before)

        return jax.lax.fori_loop(0, len(phases), jax.jit(one_phase), first)

    def _step(self, phase: Phase, now: Progress, randomness: Randomness) -> Progress:
        search, _ = step(self.strategy, phase, now.search, randomness, self.objective)
        return Progress(search, now.nit + 1)

    def _may_step(self, now: Progress) -> Any:
        return (now.nit < self.limit) & ~is_decisive(self.strategy.setup.status(now.search))

    def _goes_on(self, phase: Phase, now: Progress) -> Any:
        return self._may_step(now) & ~phase.done(now.search)

    def _ended(
        self, phase: Phase, last: Progress, finish: Callable[[SearchState], SearchState]
    ) -> Progress:
        """A phase that was cut short is not finished, and the search ends as it stands."""
        search = last.search
        is_done = phase.done(search) & ~is_decisive(self.strategy.setup.status(search))
        as_it_stands = search._replace(phase_state=None)
        ended = control.choose(arrays.once(is_done), finish(search), as_it_stands)
        return last._replace(search=ended)
