"""What both kinds of objective share on the device: all restarts' states, and the rules on them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from gfoi_jax.driver.history import Record
from gfoi_jax.driver.stopping import Rules, Watch
from gfoi_jax.objective import Outputs
from gfoi_jax.pytree import Node, PyTree, static
from gfoi_jax.state import Info, State
from gfoi_jax.stepper import Stepper


class Carry(NamedTuple):
    """What the device holds between chunks. Every leaf has a leading axis of restarts."""

    state: State
    watch: Watch
    key_data: jax.Array


class Engine(Node):
    """One round's way to step. Its numbers are leaves, so later calls reuse its programs."""

    stepper: Stepper
    rules: Rules
    record_mean: bool = static()
    key_impl: Any = static()

    @jax.jit(static_argnames=("num_constraints", "scatters"))
    def launch(
        self,
        starts: PyTree,
        rivals: jax.Array,
        lasts: PyTree,
        key: jax.Array,
        stream: int,
        num_constraints: int | None,
        scatters: bool,
    ) -> Carry:
        """The carry before a round's first step.

        Each restart has a prepared start, its best value so far, and in a later round the params
        with which the last one ended.
        """

        def one(start: PyTree, rival: jax.Array, last: PyTree, key: jax.Array) -> Carry:
            state = self.stepper.init(start, num_constraints)
            if last is not None:
                key, own = jax.random.split(key)
                family = self.stepper.family
                params = family.relaunched(state.params, last, own if scatters else None)
                state = state._replace(params=params)
            return Carry(state, Watch.start(rival), jax.random.key_data(key))

        return over_restarts(one, starts, rivals, lasts, stream_keys(key, stream, len(rivals)))

    def key(self, carry: Carry) -> jax.Array:
        return jax.random.wrap_key_data(carry.key_data, impl=self.key_impl)

    def finish(self, carry: Carry, state: State, info: Info) -> tuple[Carry, Record]:
        """Apply the stopping rules to one restart's step, and write the step down."""
        watch = self.rules.update(carry.watch, self.stepper.family, state, info)
        return Carry(state, watch, carry.key_data), self.record(state, info)

    def record(self, state: State, info: Info) -> Record:
        return Record(info, state.mean if self.record_mean else None)

    @jax.jit
    def blank(self, carry: Carry) -> Record:
        """Something shaped like the record of a step."""
        return self.record(carry.state, Info.zeros(carry.state.count.shape))

    @jax.jit
    def centres(self, carry: Carry) -> tuple[PyTree, PyTree]:
        """Each restart's mean and mode."""
        return carry.state.mean, over_restarts(self.stepper.family.mode, carry.state.params)


class Chunk(NamedTuple):
    """Some finished steps, and what cut them short, if anything did."""

    carry: Carry
    records: Record | None
    error: BaseException | None = None
    # Evaluations spent on the step that the error left unfinished.
    wasted: int = 0


class Evaluator(Protocol):
    """A way to call the objective: compiled into the loop, or in Python."""

    def count_constraints(self, stepper: Stepper, start: PyTree) -> int | None:
        """The numbers that `constraints` returns, or None if there is no such function."""

    def advance(self, engine: Engine, carry: Carry, limit: int) -> Chunk:
        """Take at most `limit` steps, and fewer if the stopping rules say so."""

    def evaluate(self, x: PyTree, noise_keys: jax.Array) -> Outputs:
        """A stack of points under each key: shaped keys × points."""


def stream_keys(key: jax.Array, stream: int, size: int) -> jax.Array:
    """`size` keys for one purpose. Each is the same whatever the size."""
    indices = jnp.arange(size, dtype=jnp.uint32)
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, stream), indices)


def over_restarts(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """`jax.vmap(function)(*trees)`. One restart goes unbatched, which keeps `cond` a branch."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.vmap(function)(*trees)
    result = function(*jax.tree.map(lambda leaf: leaf[0], trees))
    return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result)
