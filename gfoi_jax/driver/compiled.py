"""An objective that JAX can trace: a whole chunk of steps is one compiled loop."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh

from gfoi_jax import devices, loop
from gfoi_jax.driver.engine import Carry, Chunk, Engine, over_restarts
from gfoi_jax.driver.history import Record
from gfoi_jax.driver.stopping import is_over
from gfoi_jax.objective import Objective, Outputs
from gfoi_jax.pytree import Node, PyTree
from gfoi_jax.stepper import Stepper

_MAX_CHUNK_STEPS = 8_192
# With many restarts, or large means, chunks are shorter: their records hold this many numbers.
_MAX_CHUNK_NUMBERS = 2**18


class Compiled(Node):
    """An `Evaluator`."""

    objective: Objective

    @jax.jit
    def probe(self, stepper: Stepper, start: PyTree) -> Outputs:
        """A call of the objective, to be traced only, which shows whether it can be."""
        x = jax.tree.map(lambda leaf: leaf[None].repeat(2, axis=0), stepper.init(start).best_x)
        return self.objective(x, jax.random.key(0))

    def count_constraints(self, stepper: Stepper, start: PyTree) -> int | None:
        return self.objective.count_constraints(stepper, start)

    def advance(self, engine: Engine, carry: Carry, limit: int) -> Chunk:
        carry, records, taken = self._advance(engine, carry, min(limit, _MAX_CHUNK_STEPS))
        taken = int(taken)
        if engine.stepper.mesh is not None:
            # Each process then has the run to itself, and can look at it without the others.
            carry = jax.device_get(carry)
        return Chunk(
            carry, jax.tree.map(lambda a: np.asarray(a)[:taken], records) if taken else None
        )

    @jax.jit
    def evaluate(self, x: PyTree, noise_keys: jax.Array) -> Outputs:
        return jax.lax.map(lambda key: self.objective(x, key), noise_keys)

    @jax.jit
    def _advance(
        self, engine: Engine, carry: Carry, limit: jax.Array
    ) -> tuple[Carry, Record, jax.Array]:
        mesh, num_restarts = engine.stepper.mesh, len(carry.key_data)
        size = sum(leaf.size for leaf in jax.tree.leaves(engine.blank(carry)))
        capacity = int(np.clip(_MAX_CHUNK_NUMBERS // size, 1, _MAX_CHUNK_STEPS))
        if mesh is None or num_restarts < mesh.size:
            work = functools.partial(Compiled._loop, capacity=capacity)
        else:
            work = functools.partial(Compiled._own_restarts, capacity=capacity, mesh=mesh)
        return devices.on_each(mesh, work, self, engine, carry, limit)

    def _own_restarts(
        self, engine: Engine, carry: Carry, limit: jax.Array, capacity: int, mesh: Mesh
    ) -> tuple[Carry, Record, jax.Array]:
        """Each device steps whole restarts. Until the chunk ends, only their statuses cross."""
        join = functools.partial(devices.joined, mesh, len(carry.key_data))
        engine = engine._replace(stepper=engine.stepper._replace(mesh=None))
        own, records, taken = self._loop(
            engine, devices.own_rows(mesh, carry), limit, capacity, join
        )
        return join(own), join(records, axis=1), taken

    def _loop(
        self,
        engine: Engine,
        carry: Carry,
        limit: jax.Array,
        capacity: int,
        with_others: Callable[[jax.Array], jax.Array] = lambda statuses: statuses,
    ) -> tuple[Carry, Record, jax.Array]:
        """Step some restarts. `with_others` adds the statuses of those on other devices."""

        def step(carry: Carry, key: jax.Array) -> tuple[Carry, Record]:
            return engine.finish(carry, *engine.stepper.step(carry.state, key, self.objective))

        def proceed(carry: Carry) -> jax.Array:
            is_due = carry.state.count[0] - first < limit
            return is_due & ~is_over(with_others(carry.watch.status))

        first = carry.state.count[0]
        keys = jax.vmap(loop.step_keys, (0, None, None), 1)(engine.key(carry), first, capacity)
        carry, records = loop.iterate(lambda *a: over_restarts(step, *a), carry, keys, proceed)
        return carry, records, carry.state.count[0] - first
