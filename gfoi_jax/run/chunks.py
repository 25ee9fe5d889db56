"""A chunk of steps as one compiled program: a phase's steps for all restarts, in one loop.

The loop applies the strategy's own `traced.step`, vmapped over the restarts. It ends after a given
number of steps, or as soon as the phase is done, so the way that a run is cut into chunks cannot
change its result. A restart that is done retires, and costs no more evaluations.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from gfoi_jax.core import devices, retiring, stretches
from gfoi_jax.core.pytree import Node, PyTree, count, static
from gfoi_jax.phases.base import Randomness
from gfoi_jax.phases.state import SearchState
from gfoi_jax.phases.status import is_decisive
from gfoi_jax.run.history import Record
from gfoi_jax.run.traced_objective import TracedObjective
from gfoi_jax.step import loop
from gfoi_jax.step.state import Info
from gfoi_jax.step.stepper import Stepper
from gfoi_jax.strategy import streams, traced
from gfoi_jax.strategy.strategy import Strategy

MAX_STEPS = 8_192
# The most numbers that a program's records may hold. With many restarts it takes fewer steps.
_MAX_NUMBERS = 2**18


class Restarts(NamedTuple):
    """Each restart's state, the words of its key for the phase, and whether it takes part."""

    searches: SearchState
    key_data: Any
    is_active: Any


class Chunk(NamedTuple):
    """The stacked states after the steps, and whether the phase is over.

    Attributes:
        records: Its arrays are shaped rows × restarts. The steps fill the rows from `first_row`.
        took_part: In the same shape, whether the restart evaluated a batch in that step.
    """

    searches: SearchState
    records: Record
    took_part: jax.Array
    first_row: jax.Array
    num_steps: jax.Array
    is_over: jax.Array


class _Progress(NamedTuple):
    searches: SearchState
    num_steps: jax.Array


class Program(Node):
    """All that stays fixed in a chunk. `phase` is the name of the phase that it runs."""

    strategy: Strategy
    objective: TracedObjective
    phase: str = static()
    record_mean: bool = static()


def on_one_device(stepper: Stepper, num_restarts: int) -> Stepper:
    """The step as a device takes it: with no mesh, if the device has whole restarts to itself."""
    return stepper._replace(mesh=None) if _shares_restarts(stepper.mesh, num_restarts) else stepper


def advance(program: Program, restarts: Restarts, first: jax.Array, limit: jax.Array) -> Chunk:
    """Take at most `limit` steps, from step number `first` of the phase."""
    mesh, num_restarts = program.strategy.setup.stepper.mesh, len(restarts.is_active)
    size = num_restarts * (len(Info._fields) + 1)
    size += program.record_mean * count(restarts.searches.archive.best.packed)
    num_stretches = max(1, min(_MAX_NUMBERS // size, MAX_STEPS) // stretches.LENGTH)
    work = _own_restarts if _shares_restarts(mesh, num_restarts) else _steps
    inputs = program, restarts, first, limit
    return devices.on_each(mesh, functools.partial(work, num_stretches), *inputs)


def _shares_restarts(mesh: Mesh | None, num_restarts: int) -> bool:
    return mesh is not None and num_restarts >= mesh.size


def _own_restarts(
    num_stretches: int, program: Program, restarts: Restarts, first: jax.Array, limit: jax.Array
) -> Chunk:
    """Each device steps whole restarts. Until the chunk ends, only their flags cross over."""
    setup, num_restarts = program.strategy.setup, len(restarts.is_active)
    mesh = setup.stepper.mesh
    assert mesh is not None
    join = functools.partial(devices.joined, mesh, num_restarts)
    alone = Strategy(setup._replace(stepper=on_one_device(setup.stepper, num_restarts)))
    program, restarts = program._replace(strategy=alone), devices.own_rows(mesh, restarts)
    chunk = _steps(num_stretches, program, restarts, first, limit, join)
    records, took_part = join((chunk.records, chunk.took_part), axis=1)
    return chunk._replace(searches=join(chunk.searches), records=records, took_part=took_part)


def _steps(
    num_stretches: int,
    program: Program,
    restarts: Restarts,
    first: jax.Array,
    limit: jax.Array,
    with_others: Callable[[jax.Array], jax.Array] = lambda flags: flags,
) -> Chunk:
    """Step some restarts. `with_others` adds the flags of the restarts on other devices."""
    strategy, (searches, key_data, is_active) = program.strategy, restarts
    phase, first = strategy.phase(program.phase), jnp.int32(first)
    phase_keys = jax.random.wrap_key_data(key_data, impl=strategy.setup.key_impl)

    def record(search: SearchState, info: Info) -> Record:
        return Record(info, search.step.mean if program.record_mean else None)

    def sitting_out(search: SearchState) -> tuple[Record, jax.Array]:
        return record(search, Info.idle(search.step.scale)), jnp.array(False)

    def step_one(search: SearchState, randomness: Randomness, is_active: jax.Array) -> PyTree:
        def stepped() -> PyTree:
            new, info = traced.step(strategy, phase, search, randomness, program.objective)
            return new, (record(new, info), jnp.array(True))

        if phase.restarts == "all" or len(key_data) == 1:
            return stepped()
        is_running = is_active & ~phase.done(search)
        return retiring.only_where(is_running, stepped, (search, sitting_out(search)))

    def step(now: _Progress, randomness: Randomness) -> tuple[_Progress, PyTree]:
        searches, records = _over_restarts(step_one, now.searches, randomness, is_active)
        return _Progress(searches, now.num_steps + 1), records

    def is_over(searches: SearchState) -> jax.Array:
        def flag(search: SearchState, is_active: jax.Array) -> jax.Array:
            """2 if this restart ends the run, 1 if it is done with the phase, and otherwise 0."""
            is_done = phase.done(search) | ~is_active
            return jnp.where(is_decisive(strategy.setup.status(search)), 2, is_done)

        flags = with_others(_over_restarts(flag, searches, is_active).astype(jnp.int32))
        return (flags == 2).any() | (flags > 0).all()

    def goes_on(now: _Progress) -> jax.Array:
        return (now.num_steps < limit) & ~is_over(now.searches)

    def randomness_of(index: jax.Array) -> Randomness:
        def of_one(search: SearchState, phase_key: jax.Array) -> Randomness:
            return phase.draw_ahead(search, streams.randomness(phase_key, index))

        return _over_restarts(of_one, searches, phase_keys)

    def stretch(now: _Progress, _: jax.Array) -> tuple[_Progress, PyTree]:
        # Stretches begin at the same steps however the run is cut, so that they round alike.
        skip = (first + now.num_steps) % stretches.LENGTH
        inputs = stretches.inputs(randomness_of, first + now.num_steps - skip)
        blank = _over_restarts(sitting_out, searches)
        return stretches.run(goes_on, step, now, inputs, blank, skip)

    last, each = loop.iterate(stretch, _Progress(searches, jnp.int32(0)), num_stretches, goes_on)
    records, took_part = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), each)
    first_row = first % stretches.LENGTH
    return Chunk(
        last.searches, records, took_part, first_row, last.num_steps, is_over(last.searches)
    )


def _over_restarts(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """`jax.vmap(function)(*trees)`. One restart goes unbatched, which keeps `cond` a branch."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.vmap(function)(*trees)
    result = function(*jax.tree.map(lambda leaf: leaf[0], trees))
    return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result)
