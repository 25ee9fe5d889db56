"""Run the strategy under a trace, with an objective that JAX can compile.

`solve` traces all of it, and `minimize` compiles `step` into its chunks. Each phase has a loop of
its own, because under `vmap` a `lax.switch` over the phases would run every one at every step.
All problems of a `vmap` are thus in the same phase. Those that do not need it, or are done with it,
retire until a later phase needs them (`core/retiring.py`).

Neighbours in the cycle that have the same `ask`, `tell` and `done` share one loop, which is then
compiled once. No two of them may ever be due together.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gfoi_jax.core import control, retiring
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.base import Phase, Randomness
from gfoi_jax.phases.state import SearchState
from gfoi_jax.phases.status import is_decisive
from gfoi_jax.step.objective import Evaluate
from gfoi_jax.step.state import Info
from gfoi_jax.strategy import streams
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
    setup = strategy.setup
    phases = [phase for phase in strategy.phases(search) if phase.is_traceable]
    groups = [list(group) for _, group in itertools.groupby(phases, _stepping_methods)]

    def may_step(now: Progress) -> Any:
        return (now.nit < limit) & ~is_decisive(setup.status(now.search))

    def run_group(group: list[Phase], flags: list[Any], before: Progress, key: Any) -> Progress:
        """Run the phase of the group whose flag is set. They all take the same steps."""
        first, is_due = group[0], jnp.stack(flags).any()

        def goes_on(now: Progress) -> Any:
            return is_due & may_step(now) & ~first.done(now.search)

        def randomness_of(index: jax.Array) -> Randomness:
            return first.draw_ahead(before.search, streams.randomness(key, index))

        def one_step(now: Progress, randomness: Randomness) -> Progress:
            return Progress(
                step(strategy, first, now.search, randomness, objective)[0], now.nit + 1
            )

        search = group[-1].init(before.search)
        for phase, flag in zip(group[:-1], flags[:-1], strict=True):
            search = control.cond(flag, functools.partial(phase.init, before.search), search)
        begun = before._replace(search=search)
        if first.is_brief:
            search, nit = control.while_loop(
                lambda now, _: goes_on(now), lambda now, n: one_step(now, randomness_of(n)), begun
            )
        else:
            search, nit = retiring.while_loop(goes_on, one_step, begun, randomness_of)
        # A phase that was cut short is not finished, and the search ends as it stands.
        is_done = first.done(search) & ~is_decisive(setup.status(search))
        ended = search._replace(phase_state=None)
        for phase, flag in zip(group, flags, strict=True):
            finish = functools.partial(strategy.finish, phase, search)
            ended = control.cond(is_done & flag, finish, ended)
        return Progress(ended, nit)

    def one_cycle(now: Progress, cycle: jax.Array) -> Progress:
        key = streams.phase_key(key_data, setup.key_impl, cycle)
        for group in groups:
            flags = [phase.is_due(now.search) & may_step(now) for phase in group]
            run_it = functools.partial(run_group, group, flags, now, key)
            cond = retiring.cond if group[0].is_brief else control.cond
            now = cond(jnp.stack(flags).any(), run_it, now)
        return now

    def is_any_due(now: Progress, _: jax.Array) -> Any:
        return may_step(now) & jnp.stack([phase.is_due(now.search) for phase in phases]).any()

    return control.while_loop(is_any_due, one_cycle, Progress(search, jnp.int32(0)))


def _stepping_methods(phase: Phase) -> tuple[Any, ...]:
    return type(phase).ask, type(phase).tell, type(phase).done
