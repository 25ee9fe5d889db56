"""Step with an objective that JAX can trace: a whole stretch of steps is one compiled loop."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import jax
import numpy as np
from jax.sharding import Mesh

from gfoi_jax.core import devices, programs
from gfoi_jax.core.pytree import PyTree, count
from gfoi_jax.driver.history import Record
from gfoi_jax.driver.lockstep import Carry, Lockstep, Stretch, over_restarts
from gfoi_jax.driver.python_calls import refuse_tracers
from gfoi_jax.solver import verdict
from gfoi_jax.solver.stopping import is_over
from gfoi_jax.solver.traced import TracedObjective, Traces
from gfoi_jax.space.constraints import Columns
from gfoi_jax.step import loop
from gfoi_jax.step.objective import Outputs
from gfoi_jax.step.state import State
from gfoi_jax.step.stepper import Stepper

_MAX_STEPS = 8_192
# With many restarts, or large means, stretches are shorter: their records hold this many numbers.
_MAX_NUMBERS = 2**18
# With padding, ranking takes a time in proportion to the capacity for each candidate.
_MAX_CAPACITY = 8_192


@dataclasses.dataclass(frozen=True)
class CompiledSteps:
    """An `Evaluator`.

    Attributes:
        like: One restart's abstract state.
        takes_blocks: Whether it is harmless to evaluate a batch a few candidates at a time.
        first_chunk: The most candidates that the first round evaluates at a time.
    """

    traces: Traces
    like: State
    columns: Columns | None
    takes_blocks: bool
    first_chunk: int
    # A compiled step can take microseconds.
    callback_steps: int = 10
    num_made: int = 0

    @classmethod
    def of(cls, traces: Traces, stepper: Stepper, like: State, num_restarts: int) -> Self:
        sizes = _on_one_device(stepper, num_restarts).chunk_sizes(like)
        refuse_tracers(first := traces.for_stacks(sizes))
        # An accelerator would idle on a few candidates, and a vectorized function is owed them all.
        takes_blocks = devices.is_cpu() and stepper.mesh is None and not stepper.vectorized
        return cls(traces, like, first.columns, takes_blocks, max(sizes))

    def block_size(self, stepper: Stepper, size: int) -> int:
        return self.first_chunk if self.takes_blocks else max(stepper.chunk_sizes(self.like))

    def probe(self, x: PyTree, noise_key: jax.Array) -> Outputs:
        objective = self.traces.for_stacks([jax.tree.leaves(x)[0].shape[1]])
        return jax.device_get(programs.run(_probe, objective, x, noise_key))

    def max_capacity(self, least: int, num_variates: int) -> int:
        return _MAX_CAPACITY * self.takes_blocks

    def advance(self, lockstep: Lockstep, carry: Carry, limit: int) -> Stretch:
        stepper = _on_one_device(lockstep.stepper, len(carry.key_data))
        objective = self.traces.for_stacks(stepper.chunk_sizes(self.like))
        limit = min(limit, _MAX_STEPS)
        carry, records, taken = programs.run(_advance, lockstep, objective, carry, limit)
        taken = int(taken)
        if lockstep.stepper.mesh is not None:
            # Each process then has the run to itself, and can look at it without the others.
            carry = jax.device_get(carry)
        records = jax.tree.map(lambda leaf: np.asarray(leaf)[:taken], records)
        return Stretch(carry, records if taken else None)

    def draws(self, x: PyTree, noise_keys: jax.Array) -> Outputs:
        objective = self.traces.for_stacks([len(jax.tree.leaves(x)[0])])
        return programs.run(verdict.draws, objective, x, noise_keys)


def _probe(objective: TracedObjective, x: PyTree, noise_key: jax.Array) -> Outputs:
    return over_restarts(lambda x: objective(x, noise_key), x)


def _shares_restarts(mesh: Mesh | None, num_restarts: int) -> bool:
    return mesh is not None and num_restarts >= mesh.size


def _on_one_device(stepper: Stepper, num_restarts: int) -> Stepper:
    """The step as a device takes it: alone, if it has whole restarts to itself."""
    return stepper._replace(mesh=None) if _shares_restarts(stepper.mesh, num_restarts) else stepper


def _advance(
    lockstep: Lockstep, objective: TracedObjective, carry: Carry, limit: jax.Array
) -> tuple[Carry, Record, jax.Array]:
    mesh = lockstep.stepper.mesh
    work = _own_restarts if _shares_restarts(mesh, len(carry.key_data)) else _steps
    size = count(Lockstep.blank.eval_shape(lockstep, carry))
    length = int(np.clip(_MAX_NUMBERS // size, 1, _MAX_STEPS))
    return devices.on_each(mesh, functools.partial(work, length), lockstep, objective, carry, limit)


def _own_restarts(
    length: int, lockstep: Lockstep, objective: TracedObjective, carry: Carry, limit: jax.Array
) -> tuple[Carry, Record, jax.Array]:
    """Each device steps whole restarts. Until the stretch ends, only their statuses cross."""
    mesh, num_restarts = lockstep.stepper.mesh, len(carry.key_data)
    assert mesh is not None
    join = functools.partial(devices.joined, mesh, num_restarts)
    solver = lockstep.solver._replace(stepper=_on_one_device(lockstep.stepper, num_restarts))
    alone, own = lockstep._replace(solver=solver), devices.own_rows(mesh, carry)
    own, records, taken = _steps(length, alone, objective, own, limit, join)
    return join(own), join(records, axis=1), taken


def _steps(
    length: int,
    lockstep: Lockstep,
    objective: TracedObjective,
    carry: Carry,
    limit: jax.Array,
    with_others: Callable[[jax.Array], jax.Array] = lambda statuses: statuses,
) -> tuple[Carry, Record, jax.Array]:
    """Step some restarts. `with_others` adds the statuses of those on other devices."""

    def one(carry: Carry, key: jax.Array) -> tuple[Carry, Record]:
        watched, info = lockstep.solver.step(carry.watched, key, lockstep.key(carry), objective)
        return Carry.of(watched, carry.key_data), lockstep.record(watched.state, info)

    def step(carry: Carry, index: jax.Array) -> tuple[Carry, Record]:
        return over_restarts(one, carry, loop.at(keys, index))

    def proceed(carry: Carry) -> jax.Array:
        return (carry.state.count[0] - first < limit) & ~is_over(with_others(carry.watch.status))

    first = carry.state.count[0]
    keys = jax.vmap(loop.step_keys, (0, None, None), 1)(lockstep.key(carry), first, length)
    carry, records = loop.iterate(step, carry, length, proceed)
    return carry, records, carry.state.count[0] - first
