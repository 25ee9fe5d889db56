"""A chunk of steps as one compiled program: a phase's steps for all restarts, in one loop.

The loop applies the strategy's own `local_search.step`, vmapped over the restarts. It ends after a
given number of steps, or as soon as the phase is done, so the way that a run is cut into chunks
cannot change its result.

Each restart takes a stretch of steps by itself, and one that is done retires at the end of
it. If one of them ends the whole run, the stretch is taken again, as far as that step.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from gfoi_jax.core import arrays, devices, lanes, retiring, stretches
from gfoi_jax.core.pytree import Node, PyTree, count, select, static
from gfoi_jax.phases.base import Context
from gfoi_jax.phases.state import SearchState
from gfoi_jax.phases.status import is_decisive
from gfoi_jax.run.evaluators.traced_objective import TracedObjective
from gfoi_jax.run.restarts.history import Record
from gfoi_jax.step.state import Info
from gfoi_jax.step.stepper import Stepper
from gfoi_jax.strategy import local_search
from gfoi_jax.strategy.strategy import Strategy

# A call has room for the records of at most this many steps, and for about this many numbers.
_MAX_ROWS, _MAX_NUMBERS = 8_192, 2**18
# With many restarts it still has room for this many steps, if they fit into this many numbers.
_FEW_ROWS, _MAX_NUMBERS_IN_FEW = 64, 2**21
# The greatest int32, which no count of steps reaches.
_NEVER = 2**31 - 1


class StackedRestarts(NamedTuple):
    """Each restart's state, the words of its key for the phase, and whether it takes part.

    Attributes:
        is_in_cohort: Whether it took part when the present stretch began. Those keep their places
            in the blocks of `core/retiring.py` until it ends, since a batch of another size may
            round differently.
    """

    searches: SearchState
    key_data: Any
    is_active: Any
    is_in_cohort: Any


class Span(NamedTuple):
    """The steps that a call may take: at most `limit`, from step number `first` of the phase.

    Attributes:
        stride: The call records its steps number `lead`, `lead + stride` and so on, and its last.
    """

    first: Any
    limit: Any
    stride: Any
    lead: Any

    def row(self, step: Any) -> Any:
        """Where the call's step of this number is recorded, unless a later one takes its place."""
        return (step - self.lead + self.stride - 1) // self.stride


class ChunkResult(NamedTuple):
    """The restarts after the steps, and whether the phase is over.

    Attributes:
        records: Its arrays are shaped rows × restarts. `Span.row` says which steps they hold.
        num_taken: For each restart, the number of steps in which it evaluated a batch. They are
            the first ones.
    """

    searches: SearchState
    is_in_cohort: jax.Array
    records: Record
    num_taken: jax.Array
    is_over: jax.Array


class _Progress(NamedTuple):
    """One restart or all, with the steps that have been taken in this call."""

    searches: SearchState
    num_steps: jax.Array


class _Loop(NamedTuple):
    """What the loop of stretches carries. `limit` falls if a restart ends the run."""

    chunk: ChunkResult
    num_steps: jax.Array
    limit: jax.Array


class ChunkProgram(Node):
    """All that stays fixed in a chunk. `phase` is the name of the phase that it runs."""

    strategy: Strategy
    objective: TracedObjective
    phase: str = static()
    record_mean: bool = static()


def on_one_device(stepper: Stepper, num_restarts: int) -> Stepper:
    """The step as a device takes it: with no mesh, if the device has whole restarts to itself."""
    return stepper._replace(mesh=None) if _shares_restarts(stepper.mesh, num_restarts) else stepper


def advance(program: ChunkProgram, restarts: StackedRestarts, span: jax.Array) -> ChunkResult:
    """Take the steps of a `Span`, given as a vector, or as many as there is room to record."""
    mesh, num_restarts = program.strategy.setup.stepper.mesh, len(restarts.is_active)
    size = num_restarts * (len(Info._fields) + 1)
    size += program.record_mean * count(restarts.searches.archive.best.packed)
    least = max(min(_MAX_NUMBERS_IN_FEW // size, _FEW_ROWS), stretches.LENGTH)
    num_rows = max(min(_MAX_NUMBERS // size, _MAX_ROWS), least)
    work = _own_restarts if _shares_restarts(mesh, num_restarts) else _steps
    return devices.on_each(mesh, functools.partial(work, num_rows), program, restarts, Span(*span))


def _shares_restarts(mesh: Mesh | None, num_restarts: int) -> bool:
    return mesh is not None and num_restarts >= mesh.size


def _own_restarts(
    num_rows: int, program: ChunkProgram, restarts: StackedRestarts, span: Span
) -> ChunkResult:
    """Each device steps whole restarts. Until the chunk ends, only their flags cross over."""
    setup, num_restarts = program.strategy.setup, len(restarts.is_active)
    mesh = setup.stepper.mesh
    assert mesh is not None
    join = functools.partial(devices.joined, mesh, num_restarts)
    alone = Strategy(setup._replace(stepper=on_one_device(setup.stepper, num_restarts)))
    program, restarts = program._replace(strategy=alone), devices.own_rows(mesh, restarts)
    chunk = _steps(num_rows, program, restarts, span, join)
    searches, is_in_cohort, num_taken = join((chunk.searches, chunk.is_in_cohort, chunk.num_taken))
    return ChunkResult(
        searches, is_in_cohort, join(chunk.records, axis=1), num_taken, chunk.is_over
    )


def _steps(
    num_rows: int,
    program: ChunkProgram,
    restarts: StackedRestarts,
    span: Span,
    with_others: Callable[[PyTree], PyTree] = lambda flags: flags,
) -> ChunkResult:
    """Step some restarts. `with_others` adds the flags of the restarts on other devices."""
    strategy, is_active = program.strategy, restarts.is_active
    batches = strategy.batches(program.phase)
    objective = lanes.opaque(program.objective)
    phase_keys = jax.random.wrap_key_data(restarts.key_data, impl=strategy.setup.key_impl)
    turns = jnp.arange(stretches.LENGTH, dtype=np.int32)

    def record(state: SearchState, info: Info) -> Record:
        return Record(info, state.step.mean if program.record_mean else None)

    def idle(state: SearchState) -> Record:
        return record(state, Info.idle(state.step.scale))

    def step(state: SearchState, context: Context) -> tuple[SearchState, Record]:
        new, info = local_search.step(strategy, batches, state, context, objective)
        return new, record(new, info)

    def context_of(state: SearchState, phase_key: jax.Array, index: jax.Array) -> Context:
        return local_search.context_ahead(strategy, program.phase, state, phase_key, index)

    def decides(state: SearchState) -> Any:
        return is_decisive(strategy.setup.status(state))

    def is_over(searches: SearchState) -> jax.Array:
        def flag(state: SearchState, is_active: jax.Array) -> jax.Array:
            """2 if this restart ends the run, 1 if it is done with the phase, and otherwise 0."""
            return jnp.where(decides(state), 2, batches.is_done(state) | ~is_active)

        flags = with_others(_over_restarts(flag, searches, is_active).astype(jnp.int32))
        return (flags == 2).any() | (flags > 0).all()

    def alone(loop: _Loop, start: jax.Array, skip: jax.Array) -> tuple[_Loop, Record]:
        """A stretch of the only restart, which needs no blocks."""

        def goes_on(now: _Progress) -> jax.Array:
            return (now.num_steps < loop.limit) & ~is_over(now.searches)

        def step_all(now: _Progress, context: Context) -> tuple[_Progress, Record]:
            searches, records = _over_restarts(step, now.searches, context)
            return _Progress(searches, now.num_steps + 1), records

        def input_of(index: jax.Array) -> Context:
            of_one = functools.partial(context_of, index=index)
            return _over_restarts(of_one, restarts.searches, phase_keys)

        first = _Progress(loop.chunk.searches, loop.num_steps)
        inputs = stretches.inputs(input_of, start)
        last, records = stretches.run(goes_on, step_all, first, inputs, blank, skip)
        num_taken = jnp.broadcast_to(last.num_steps, is_active.shape)
        chunk = loop.chunk._replace(searches=last.searches, num_taken=num_taken)
        return _Loop(chunk, last.num_steps, loop.limit), records

    def apart(loop: _Loop, start: jax.Array, skip: jax.Array) -> tuple[_Loop, Record]:
        """A stretch in which each restart stops by itself. Those that have retired cost nothing."""

        def step_one(now: _Progress, context: Context) -> tuple[_Progress, Record]:
            state, record = step(now.searches, context)
            return _Progress(state, now.num_steps + 1), record

        def of_one(old: _Progress, key: jax.Array, is_active: Any, is_in_cohort: Any) -> PyTree:
            def goes_on(now: _Progress) -> jax.Array:
                has_ended = batches.is_done(now.searches) | decides(now.searches)
                return is_active & (now.num_steps < loop.limit) & ~has_ended

            def stepped() -> tuple[_Progress, Record]:
                input_of = functools.partial(context_of, old.searches, key)
                inputs = stretches.inputs(input_of, start)
                return stretches.run(goes_on, step_one, old, inputs, idle(old.searches), skip)

            is_in_cohort = jnp.where(skip > 0, is_in_cohort, goes_on(old))
            unused = _zeros(stretches.LENGTH, idle(old.searches))
            new, records = retiring.only_where(is_in_cohort, stepped, (old, unused))
            took_part = loop.num_steps - skip + turns < new.num_steps
            rest = jax.vmap(lambda _: idle(new.searches))(turns)
            last_step = jnp.where(decides(new.searches), new.num_steps, _NEVER)
            return new, is_in_cohort, last_step, arrays.where(took_part, records, rest)

        old = _Progress(loop.chunk.searches, loop.chunk.num_taken)
        each = jax.vmap(of_one, out_axes=(0, 0, 0, 1))
        new, is_in_cohort, last_steps, records = each(
            old, phase_keys, is_active, loop.chunk.is_in_cohort
        )
        # No restart may go beyond the step in which one has ended the run. If any has, the stretch
        # is void, and the loop takes it again with the lower limit.
        counts, last_steps = with_others((new.num_steps, last_steps))
        limit = jnp.minimum(loop.limit, last_steps.min())
        has_overshot = counts.max() > limit
        searches, num_taken = select(has_overshot, old, new)
        chunk = loop.chunk._replace(
            searches=searches, is_in_cohort=is_in_cohort, num_taken=num_taken
        )
        return _Loop(chunk, jnp.where(has_overshot, loop.num_steps, counts.max()), limit), records

    def stretch(old: _Loop) -> _Loop:
        # Stretches begin at the same steps however the run is cut, so that they round alike.
        skip = (span.first + old.num_steps) % stretches.LENGTH
        take = alone if len(is_active) == 1 else apart
        new, records = take(old, span.first + old.num_steps - skip, skip)
        steps = old.num_steps - skip + turns
        is_last_of_row = (span.row(steps) < span.row(steps + 1)) | (steps == new.num_steps - 1)
        is_kept = (turns >= skip) & (steps < new.num_steps) & is_last_of_row
        rows = jnp.where(is_kept, span.row(steps), num_rows + turns)

        def noted(past: jax.Array, entries: jax.Array) -> jax.Array:
            return past.at[rows].set(entries, mode="drop", unique_indices=True)

        records = jax.tree.map(noted, old.chunk.records, records)
        chunk = new.chunk._replace(records=records, is_over=is_over(new.chunk.searches))
        return new._replace(chunk=chunk)

    def has_more(loop: _Loop) -> jax.Array:
        return (loop.num_steps < loop.limit) & ~loop.chunk.is_over

    searches, blank = restarts.searches, _over_restarts(idle, restarts.searches)
    num_taken = jnp.zeros(is_active.shape, np.int32)
    first = ChunkResult(
        searches, restarts.is_in_cohort, _zeros(num_rows, blank), num_taken, is_over(searches)
    )
    limit = jnp.minimum(span.limit, span.lead + 1 + (num_rows - 1) * span.stride)
    return jax.lax.while_loop(has_more, stretch, _Loop(first, jnp.int32(0), limit)).chunk


def _zeros(num_rows: int, like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((num_rows, *leaf.shape), leaf.dtype), like)


def _over_restarts(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """`jax.vmap(function)(*trees)`. One restart goes unbatched, which keeps `cond` a branch."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.vmap(function)(*trees)
    result = function(*jax.tree.map(lambda leaf: leaf[0], trees))
    return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result)
