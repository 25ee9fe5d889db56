"""Step with an objective that is called in Python, between compiled calls that tell and ask."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import programs
from gfoi_jax.core.pytree import PyTree, count, select
from gfoi_jax.driver.history import Record
from gfoi_jax.driver.lockstep import Carry, Lockstep, Stretch, over_restarts
from gfoi_jax.driver.python_calls import PythonCalls
from gfoi_jax.solver.stopping import is_over
from gfoi_jax.step.objective import Outputs
from gfoi_jax.step.state import Batch, Info
from gfoi_jax.step.stepper import Stepper

# A ladder's padding is handed over at every step, so it spans this factor and this many numbers.
_MAX_SPAN, _MAX_PADDED = 32, 2**16


class Pending(NamedTuple):
    """Restarts that wait for a batch's values, and the info of their step's earlier batches."""

    carry: Carry
    batch: Batch
    info: Info


class Reply(NamedTuple):
    """What an exchange gives back.

    Attributes:
        pending: The leaves of the next `Pending`. JAX passes a plain list fastest.
        x: The candidates to evaluate next, with `noise_keys` if the objective is noisy.
        record: That of the batch that was told.
    """

    pending: list[jax.Array]
    x: PyTree
    noise_keys: jax.Array | None
    record: Record
    is_over: jax.Array


@dataclasses.dataclass(frozen=True)
class PythonSteps:
    """An `Evaluator`."""

    calls: PythonCalls
    callback_steps: int = 1

    @property
    def num_constraints(self) -> int | None:
        return self.calls.num_constraints

    @property
    def num_made(self) -> int:
        return self.calls.num_made

    def block_size(self, stepper: Stepper, size: int) -> int:
        return size

    def probe(self, x: PyTree, noise_key: jax.Array) -> Outputs:
        num_restarts, size = jax.tree.leaves(x)[0].shape[:2]
        keys = jnp.repeat(noise_key[None], num_restarts) if self.calls.objective.noisy else None
        return self.calls(x, keys, size, may_overflow=True)

    def max_capacity(self, least: int, num_variates: int) -> int:
        return min(_MAX_SPAN * least, _MAX_PADDED // num_variates)

    def advance(self, lockstep: Lockstep, carry: Carry, limit: int) -> Stretch:
        stepper, ladder = lockstep.stepper, lockstep.stepper.ladder
        blank = jax.tree.map(_zeros, _pending.eval_shape(lockstep, carry))._replace(carry=carry)
        capacity = blank.batch.point_set.num_samples
        size = ladder.sizes[ladder.rung] if ladder else capacity
        outputs = self.calls.blank(len(carry.key_data), capacity)
        work = outputs.values.size * blank.batch.point_set.variates.size + count(carry)
        exchange = programs.program(_exchange, lockstep, blank, outputs, True, work=work)
        fixed = jax.tree.leaves(jax.device_put(lockstep))

        def told(pending: list[Any], outputs: Outputs, is_real: bool = True) -> Reply:
            return exchange([*fixed, *pending, *jax.tree.leaves(outputs), is_real])

        # The first batch comes from the same program as the rest, told to ignore its outputs.
        # Another program could round it otherwise, and then a pause would change the result.
        reply = told(jax.tree.leaves(blank), outputs, is_real=False)
        records: list[Record] = []
        # One assignment marks a step as finished, so that Ctrl-C cannot fall between its parts.
        finished, error = (reply, 0, self.calls.num_made), None
        try:
            while len(records) < limit and not np.asarray(reply.is_over):
                for _ in range(stepper.batches_per_step):
                    outputs = self.calls(reply.x, reply.noise_keys, size)
                    reply = told(reply.pending, outputs)
                records.append(reply.record)
                finished = reply, len(records), self.calls.num_made
        except BaseException as caught:
            error = caught
        reply, taken, made = finished
        carry = jax.tree.unflatten(jax.tree.structure(blank), reply.pending).carry
        stacked = jax.tree.map(lambda *a: np.stack(a), *records[:taken]) if taken else None
        return Stretch(carry, stacked, error, self.calls.num_made - made)

    def draws(self, x: PyTree, noise_keys: jax.Array) -> Outputs:
        stacked = jax.tree.map(lambda leaf: np.repeat(leaf[None], len(noise_keys), axis=0), x)
        return self.calls(stacked, noise_keys, len(jax.tree.leaves(x)[0]))


def _exchange(lockstep: Lockstep, pending: Pending, outputs: Outputs, is_real: jax.Array) -> Reply:
    """Tell a batch's outputs, and ask for the next batch."""

    def tell(pending: Pending, outputs: Outputs) -> tuple[Carry, Record]:
        old = pending.carry
        state, info = lockstep.stepper.tell(old.state, pending.batch, outputs, old.watch.is_patient)
        if state.phase is not None:
            both = jax.tree.map(lambda *infos: jnp.stack(infos), pending.info, info)
            info = select(jnp.equal(state.phase, 1), info, both.merged())
        watch = lockstep.solver.after(old.watched, state, info).watch
        if state.phase is not None:
            watch = select(state.count > old.state.count, watch, old.watch)
        return Carry(state, watch, old.key_data), lockstep.record(state, info)

    # XLA fuses nothing across a branch, so the next batch comes from the state as it is stored.
    carry, record = jax.lax.cond(
        is_real,
        lambda: over_restarts(tell, pending, outputs),
        lambda: (pending.carry, lockstep.record(pending.carry.state, pending.info)),
    )
    pending = _pending(lockstep, carry)._replace(carry=carry, info=record.info)
    x = over_restarts(lockstep.stepper.candidates, carry.state, pending.batch)
    leaves = jax.tree.leaves(pending)
    return Reply(leaves, x, pending.batch.noise_key, record, is_over(carry.watch.status))


@jax.jit
def _pending(lockstep: Lockstep, carry: Carry) -> Pending:
    def ask(carry: Carry) -> Batch:
        key = jax.random.fold_in(lockstep.key(carry), carry.state.count)
        batch = lockstep.stepper.ask(carry.state, key)
        # A weakly typed leaf would make the second exchange compile again.
        batch = batch._replace(points=batch.points._replace(start=jnp.int32(0)))
        # JAX is slow to pass typed keys in and out, so an unused one stays behind.
        return batch if lockstep.stepper.noisy else batch._replace(noise_key=None)

    return Pending(carry, over_restarts(ask, carry), Info.zeros(carry.state.count.shape))


def _zeros(like: jax.ShapeDtypeStruct) -> Any:
    """On the host if it can be, since JAX would compile each shape's zeros."""
    is_key = jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key)
    return (jnp if is_key else np).zeros(like.shape, like.dtype)
