"""A round's restarts, which step together, and what `minimize` needs of a way to step them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp

from gfoi_jax.core.pytree import Node, PyTree, Static, static
from gfoi_jax.driver.history import Record
from gfoi_jax.solver import streams
from gfoi_jax.solver.solver import Solver, begin
from gfoi_jax.solver.stopping import Watch, Watched
from gfoi_jax.solver.survey import Survey
from gfoi_jax.space.constraints import Columns
from gfoi_jax.step.objective import Outputs
from gfoi_jax.step.state import Info, State
from gfoi_jax.step.stepper import Stepper
from gfoi_jax.surrogate.guide import Memory
from gfoi_jax.surrogate.scan import Scan


class Carry(NamedTuple):
    """What the device holds between stretches. Every leaf has a leading axis of restarts."""

    state: State
    watch: Watch
    key_data: jax.Array
    memory: Memory | None = None

    @classmethod
    def of(cls, watched: Watched, key_data: jax.Array) -> Self:
        return cls(watched.state, watched.watch, key_data, watched.memory)

    @property
    def watched(self) -> Watched:
        return Watched(self.state, self.watch, self.memory)


class Lockstep(Node):
    """How one round's restarts step, and what is written down of each step."""

    solver: Solver
    record_mean: bool = static()
    key_impl: Any = static()

    @property
    def stepper(self) -> Stepper:
        return self.solver.stepper

    def key(self, carry: Carry) -> jax.Array:
        return jax.random.wrap_key_data(carry.key_data, impl=self.key_impl)

    def record(self, state: State, info: Info) -> Record:
        return Record(info, state.mean if self.record_mean else None)

    @jax.jit
    def blank(self, carry: Carry) -> Record:
        """Something shaped like the record of a step."""
        return self.record(carry.state, Info.zeros(carry.state.count.shape))


class Stretch(NamedTuple):
    """Some finished steps, and what cut them short, if anything did.

    Attributes:
        wasted: The evaluations that were spent on the step that the error left unfinished.
        survey: If the step was a batch of a survey, that survey after it. So too `scan`.
    """

    carry: Carry
    records: Record | None
    error: BaseException | None = None
    wasted: int = 0
    survey: Survey | None = None
    scan: Scan | None = None


class Evaluator(Protocol):
    """A way to call the objective: compiled into the loop, or in Python."""

    @property
    def columns(self) -> Columns | None:
        """The numbers that `constraints` returns, or None if there is no such function."""

    @property
    def callback_steps(self) -> int:
        """The steps between two calls of the callback."""

    @property
    def num_made(self) -> int:
        """The evaluations that have begun, where they can be counted one by one."""

    def block_size(self, stepper: Stepper, size: int) -> int:
        """How many of a survey's batch of this size to `probe` at a time."""

    def probe(self, x: PyTree, noise_key: jax.Array) -> Outputs:
        """Points that are shaped restarts × rows, evaluated in NumPy's arrays."""

    def max_capacity(self, least: int, num_variates: int) -> int:
        """How high `PaddedSizes` from this size may reach before padding costs too much."""

    def advance(self, lockstep: Lockstep, carry: Carry, limit: int) -> Stretch:
        """Take at most `limit` steps, and fewer if the stopping rules say so."""

    def draws(self, x: PyTree, noise_keys: jax.Array) -> Outputs:
        """A stack of points under each key: shaped keys × points."""


def launch(
    stepper: Stepper,
    starts: PyTree,
    rivals: jax.Array,
    key: jax.Array,
    round: int,
    columns: Static,
) -> Carry:
    """The carry before a round's first step. Each restart has a prepared start, and its best value
    so far."""

    def one(start: PyTree, rival: jax.Array, key: jax.Array) -> Carry:
        state, watch, _ = begin(stepper, start, columns.value, rival)
        return Carry(state, watch, jax.random.key_data(key))

    keys = streams.keys(key, streams.of_steps(round), len(rivals))
    return over_restarts(one, starts, rivals, keys)


def over_restarts(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """`jax.vmap(function)(*trees)`. One restart goes unbatched, which keeps `cond` a branch."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.vmap(function)(*trees)
    result = function(*jax.tree.map(lambda leaf: leaf[0], trees))
    return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result)
