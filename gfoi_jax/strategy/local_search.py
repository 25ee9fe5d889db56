"""The local search as one pure program: the strategy under a trace, with a compiled objective.

    while the search wants a phase:
        the evolution, in stretches of steps
        each brief phase, in one loop
        with noise, the regression

Compiling takes time in proportion to the loops and to the copies of the objective. So the brief
phases are modes of one loop (`modes.py`), which differ only in the points that they ask for and
in what they learn. Under `vmap`, all problems are in the same phase, so that they can share its
random numbers. Those that do not want it, or are done with it, retire until a later phase needs
them (`core/retiring.py`).

The loops share one trace of the objective, and XLA compiles it once for each size of block.
`solve` is `run`, and `minimize` compiles `step` into its chunks.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gfoi_jax.core import arrays, batching, control, lanes, retiring
from gfoi_jax.core.arrays import Array, Count
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.asymptote import Asymptote
from gfoi_jax.phases.base import Context, Phase
from gfoi_jax.phases.evolution import Evolution
from gfoi_jax.phases.gauss_newton.phase import GaussNewton
from gfoi_jax.phases.regression.phase import Regression
from gfoi_jax.phases.scale_estimation import ScaleEstimation
from gfoi_jax.phases.state import SearchState
from gfoi_jax.phases.status import is_decisive
from gfoi_jax.phases.verification import Verification
from gfoi_jax.step.objective import Evaluate
from gfoi_jax.step.state import Info
from gfoi_jax.strategy import streams, transitions
from gfoi_jax.strategy.batches import Batches
from gfoi_jax.strategy.modes import Modes
from gfoi_jax.strategy.strategy import Strategy
from gfoi_jax.trials.archive import Best

# The phases that JAX can trace. A brief one takes about as few steps for one problem as for
# another, so problems retire only before and after it.
LONG: tuple[type[Phase[Any]], ...] = (Evolution, Regression)
BRIEF: tuple[type[Phase[Any]], ...] = (Asymptote, GaussNewton, ScaleEstimation, Verification)


class Stepped(NamedTuple):
    """A search, and the number of steps that it has taken in all phases."""

    state: SearchState
    nit: jax.Array


def context_ahead(
    strategy: Strategy, phase: str, state: SearchState, key: jax.Array, index: Count
) -> Context:
    """The context of a later step. A compiled loop draws the points of several steps at once."""
    context = streams.context(key, index)
    if phase != Evolution.name:
        return context
    return context._replace(point_set=strategy.setup.stepper.draw_ahead(state.step, context.key))


def step(
    strategy: Strategy,
    batches: Batches | Modes,
    state: SearchState,
    context: Context,
    objective: Evaluate,
) -> tuple[SearchState, Info]:
    """One step of a phase: ask, evaluate and tell, for each of the step's batches."""

    def one_batch(state: SearchState, _: None = None) -> tuple[SearchState, Info]:
        batch, archive = batches.ask(state, context), state.archive

        def visit(x: PyTree) -> tuple[Best, PyTree]:
            evaluations = objective(x, batch.noise_key)._replace(x=x)
            residuals = evaluations.residuals if batches.needs_residuals else None
            kept = evaluations._replace(x=archive.newest and x, residuals=residuals)
            return Best.among(evaluations, archive.best.packing), kept

        best, evaluations = batch.fold(visit, archive.best)
        recorded = strategy.record(state, evaluations, best, batch.size)
        new, info = batches.tell(recorded, batch, evaluations)
        return control.cast_like(new, state), info

    if (num_batches := strategy.setup.stepper.batches_per_step) == 1:
        return one_batch(state)
    state, infos = jax.lax.scan(one_batch, state, length=num_batches)
    return state, arrays.row_of(infos, -1)


def run(
    strategy: Strategy, state: SearchState, key_data: Array, limit: Count, objective: Evaluate
) -> Stepped:
    """Go from phase to phase until the search has ended, or has taken `limit` steps."""
    phases = strategy.phases(state)
    brief = [phase for phase in phases if phase in BRIEF]
    driver = _Driver(strategy, lanes.opaque(objective), limit)

    def one_cycle(loop: tuple[Stepped, jax.Array]) -> tuple[Stepped, jax.Array]:
        now, cycle = loop
        key = streams.phase_key(key_data, strategy.setup.key_impl, cycle)
        # A search that has scales to find skips the evolution in its first cycle.
        now = driver.long_phase(Evolution, now, key)
        now = driver.brief_phases(brief, now, key) if brief else now
        now = driver.long_phase(Regression, now, key) if Regression in phases else now
        return now, cycle + 1

    def goes_on(loop: tuple[Stepped, jax.Array]) -> jax.Array:
        return batching.for_any(driver.wanted(loop[0]) != transitions.END)

    first = batching.per_problem(Stepped(state, jnp.int32(0)), (strategy, objective, key_data))
    return jax.lax.while_loop(goes_on, jax.jit(one_cycle), (first, jnp.int32(0)))[0]


class _Driver(NamedTuple):
    """Runs phases, for the problems that want them. `key` is that of the present cycle."""

    strategy: Strategy
    objective: Evaluate
    limit: Count

    def wanted(self, now: Stepped) -> jax.Array:
        number = self.strategy.next_number(now.state)
        return jnp.where(self._may_step(now), number, transitions.END)

    def long_phase(self, phase: type[Phase[Any]], before: Stepped, key: jax.Array) -> Stepped:
        """Problems retire from it after each stretch of steps."""
        batches = self.strategy.batches(phase.name)
        is_wanted = arrays.once(self.wanted(before) == transitions.PHASES.index(phase))
        last = retiring.while_loop(
            lambda now: is_wanted & self._goes_on(batches, now),
            functools.partial(self._step, batches),
            before._replace(state=batches.begin(before.state)),
            functools.partial(context_ahead, self.strategy, phase.name, before.state, key),
        )
        return control.choose(is_wanted, self._ended(batches, last), before)

    def brief_phases(
        self, phases: list[type[Phase[Any]]], first: Stepped, key: jax.Array
    ) -> Stepped:
        each = [self.strategy.batches(phase.name) for phase in phases]
        numbers = jnp.array([*map(transitions.PHASES.index, phases)])

        def one_phase(mode: jax.Array, before: Stepped) -> Stepped:
            modes = Modes(each, mode)

            def whole() -> Stepped:
                last = control.while_loop(
                    lambda now, _: self._goes_on(modes, now),
                    lambda now, index: self._step(modes, now, streams.context(key, index)),
                    before._replace(state=modes.begin(before.state)),
                )
                return self._ended(modes, last)

            return retiring.cond(self.wanted(before) == numbers[mode], whole, before)

        return jax.lax.fori_loop(0, len(phases), jax.jit(one_phase), first)

    def _step(self, batches: Batches | Modes, now: Stepped, context: Context) -> Stepped:
        state, _ = step(self.strategy, batches, now.state, context, self.objective)
        return Stepped(state, now.nit + 1)

    def _may_step(self, now: Stepped) -> Array:
        return (now.nit < self.limit) & ~is_decisive(self.strategy.setup.status(now.state))

    def _goes_on(self, batches: Batches | Modes, now: Stepped) -> Array:
        return self._may_step(now) & ~batches.is_done(now.state)

    def _ended(self, batches: Batches | Modes, last: Stepped) -> Stepped:
        """A phase that was cut short is not finished, and the search ends as it stands."""
        state = last.state
        is_done = batches.is_done(state) & ~is_decisive(self.strategy.setup.status(state))
        as_it_stands = state._replace(progress=None)
        ended = control.choose(arrays.once(is_done), batches.finish(state), as_it_stands)
        return last._replace(state=ended)
