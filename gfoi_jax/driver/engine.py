"""Take steps on all restarts together, for a chunk or until the stopping rules end them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax import loop
from gfoi_jax.driver.history import Record
from gfoi_jax.driver.stopping import Rules, Watch, is_over
from gfoi_jax.pytree import Node, PyTree, static
from gfoi_jax.search import Search
from gfoi_jax.state import Info, State

MAX_CHUNK_STEPS = 2_048
# With many restarts, or large means, chunks are shorter: their records hold this many numbers.
_MAX_CHUNK_NUMBERS = 2**21


class Carry(NamedTuple):
    """What the device holds between chunks. Every leaf has a leading axis of restarts."""

    state: State
    watch: Watch
    key_data: jax.Array


class Engine(Node):
    """The compiled parts of a run. Its numbers are leaves, so later runs reuse the programs."""

    search: Search
    rules: Rules
    record_mean: bool = static()
    key_impl: Any = static()

    @jax.jit
    def launch(self, starts: PyTree, keys: jax.Array) -> Carry:
        """The carry before the first step, from a prepared start and a key for each restart."""

        def one(start: PyTree, key: jax.Array) -> Carry:
            return Carry(self.search._init(start), Watch.start(), jax.random.key_data(key))

        return over_restarts(one, starts, keys)

    def advance(self, carry: Carry, limit: int) -> tuple[Carry, Record]:
        """Take at most `limit` steps. The records have an entry for each step taken."""
        carry, records, taken = self._advance(carry, min(limit, MAX_CHUNK_STEPS))
        taken = int(taken)
        return carry, jax.tree.map(lambda leaf: np.asarray(leaf)[:taken], records)

    @jax.jit
    def evaluate(self, x: PyTree, noise_keys: jax.Array) -> jax.Array:
        """A noisy objective at a stack of points, for each key: shaped keys × points."""
        return jax.lax.map(lambda key: self.search._call(x, key), noise_keys)

    @jax.jit
    def centres(self, carry: Carry) -> PyTree:
        return over_restarts(self.search.family.mode, carry.state.params)

    def record(self, state: State, info: Info) -> Record:
        return Record(info, state.mean if self.record_mean else None)

    @jax.jit
    def _advance(self, carry: Carry, limit: jax.Array) -> tuple[Carry, Record, jax.Array]:
        def step(carry: Carry, key: jax.Array) -> tuple[Carry, Record]:
            state, info = self.search.step(carry.state, key)
            watch = self.rules.update(carry.watch, state, info)
            return Carry(state, watch, carry.key_data), self.record(state, info)

        def proceed(carry: Carry) -> jax.Array:
            return (carry.state.count[0] - first < limit) & ~is_over(carry.watch.status)

        first = carry.state.count[0]
        blank = self.record(carry.state, Info.zeros(carry.state.count.shape))
        size = sum(leaf.size for leaf in jax.tree.leaves(blank))
        capacity = int(np.clip(_MAX_CHUNK_NUMBERS // size, 1, MAX_CHUNK_STEPS))
        keys = jax.vmap(loop.step_keys, (0, None, None), 1)(self._keys(carry), first, capacity)
        carry, records = loop.iterate(lambda *a: over_restarts(step, *a), carry, keys, proceed)
        return carry, records, carry.state.count[0] - first

    def _keys(self, carry: Carry) -> jax.Array:
        return jax.random.wrap_key_data(carry.key_data, impl=self.key_impl)


def over_restarts(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """`jax.vmap(function)(*trees)`. One restart goes unbatched, which keeps `cond` a branch."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.vmap(function)(*trees)
    result = function(*jax.tree.map(lambda leaf: leaf[0], trees))
    return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result)
