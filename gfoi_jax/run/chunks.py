"""A chunk of steps as one compiled program: a phase's steps for all restarts, in one loop.

The loop applies the strategy's own `traced.step`, vmapped over the restarts. It ends after a given
number of steps, or as soon as the phase is done, so the way that a run is cut into chunks cannot
change its result.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from gfoi_jax.core import devices
from gfoi_jax.core.pytree import Node, PyTree, count, static
from gfoi_jax.phases.base import Randomness
from gfoi_jax.phases.state import SearchState
from gfoi_jax.phases.status import is_decisive
from gfoi_jax.run.history import Record
from gfoi_jax.run.traced_objective import TracedObjective
from gfoi_jax.step import loop
from gfoi_jax.step.state import Info
from gfoi_jax.step.stepper import Stepper
from gfoi_jax.strategy import traced
from gfoi_jax.strategy.strategy import Strategy

MAX_STEPS = 8_192
# The most numbers that a program's records may hold. With many restarts it takes fewer steps.
_MAX_NUMBERS = 2**18


class Chunk(NamedTuple):
    """The stacked states after the steps, their records, and whether the phase is over."""

    searches: SearchState
    records: Record
    num_steps: jax.Array
    is_over: jax.Array


class Program(Node):
    """All that stays fixed in a chunk. `phase` is the name of the phase that it runs."""

    strategy: Strategy
    objective: TracedObjective
    phase: str = static()
    record_mean: bool = static()


def on_one_device(stepper: Stepper, num_restarts: int) -> Stepper:
    """The step as a device takes it: with no mesh, if the device has whole restarts to itself."""
    return stepper._replace(mesh=None) if _shares_restarts(stepper.mesh, num_restarts) else stepper


def advance(
    program: Program, searches: SearchState, key_data: jax.Array, first: jax.Array, limit: jax.Array
) -> Chunk:
    """Take at most `limit` steps, from step number `first` of the phase.

    `searches` are stacked, and `key_data` has the words of each restart's key for the phase.
    """
    mesh, num_restarts = program.strategy.setup.stepper.mesh, len(key_data)
    size = num_restarts * len(Info._fields) + program.record_mean * count(
        searches.archive.best.packed
    )
    length = int(np.clip(_MAX_NUMBERS // size, 1, MAX_STEPS))
    work = _own_restarts if _shares_restarts(mesh, num_restarts) else _steps
    inputs = program, searches, key_data, first, limit
    return devices.on_each(mesh, functools.partial(work, length), *inputs)


def _shares_restarts(mesh: Mesh | None, num_restarts: int) -> bool:
    return mesh is not None and num_restarts >= mesh.size


def _own_restarts(
    length: int,
    program: Program,
    searches: SearchState,
    key_data: jax.Array,
    first: jax.Array,
    limit: jax.Array,
) -> Chunk:
    """Each device steps whole restarts. Until the chunk ends, only their flags cross over."""
    setup, num_restarts = program.strategy.setup, len(key_data)
    mesh = setup.stepper.mesh
    assert mesh is not None
    join = functools.partial(devices.joined, mesh, num_restarts)
    alone = Strategy(setup._replace(stepper=on_one_device(setup.stepper, num_restarts)))
    searches, key_data = devices.own_rows(mesh, (searches, key_data))
    chunk = _steps(length, program._replace(strategy=alone), searches, key_data, first, limit, join)
    return chunk._replace(searches=join(chunk.searches), records=join(chunk.records, axis=1))


def _steps(
    length: int,
    program: Program,
    searches: SearchState,
    key_data: jax.Array,
    first: jax.Array,
    limit: jax.Array,
    with_others: Callable[[jax.Array], jax.Array] = lambda flags: flags,
) -> Chunk:
    """Step some restarts. `with_others` adds the flags of the restarts on other devices."""
    strategy, first = program.strategy, jnp.int32(first)
    phase = strategy.phase(program.phase)
    phase_keys = jax.random.wrap_key_data(key_data, impl=strategy.setup.key_impl)
    # Making all the steps' keys at once is much faster than making one in each turn of the loop.
    step_keys = jax.vmap(loop.step_keys, (0, None, None), 1)(phase_keys, first, length)

    def step(carry: tuple[SearchState, jax.Array], index: jax.Array) -> tuple[Any, Record]:
        searches, taken = carry

        def one(search: SearchState, phase_key: jax.Array, key: jax.Array) -> tuple[Any, Record]:
            randomness = Randomness(phase_key, first + taken, key)
            search, info = traced.step(strategy, phase, search, randomness, program.objective)
            return search, Record(info, search.step.mean if program.record_mean else None)

        searches, records = _over_restarts(one, searches, phase_keys, loop.at(step_keys, index))
        return (searches, taken + 1), records

    def is_over(searches: SearchState) -> jax.Array:
        def flag(search: SearchState) -> jax.Array:
            """2 if this restart ends the run, 1 if it is done with the phase, and otherwise 0."""
            return jnp.where(is_decisive(strategy.setup.status(search)), 2, phase.done(search))

        flags = with_others(_over_restarts(flag, searches).astype(jnp.int32))
        return (flags == 2).any() | (flags > 0).all()

    (searches, taken), records = loop.iterate(
        step, (searches, jnp.int32(0)), length, lambda c: (c[1] < limit) & ~is_over(c[0])
    )
    return Chunk(searches, records, taken, is_over(searches))


def _over_restarts(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """`jax.vmap(function)(*trees)`. One restart goes unbatched, which keeps `cond` a branch."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.vmap(function)(*trees)
    result = function(*jax.tree.map(lambda leaf: leaf[0], trees))
    return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result)
