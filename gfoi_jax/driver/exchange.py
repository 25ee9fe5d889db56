"""The compiled call between a Python objective's batches: it tells one, and asks for the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import programs
from gfoi_jax.core.pytree import PyTree, count, select
from gfoi_jax.driver.history import Record
from gfoi_jax.driver.lockstep import Carry, Lockstep, over_restarts
from gfoi_jax.driver.python_calls import PythonCalls
from gfoi_jax.solver.stopping import is_over
from gfoi_jax.step.objective import Outputs
from gfoi_jax.step.state import Batch, Info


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


class Exchange:
    """For one stretch of steps. A model's memory stays on the host, and is no part of it.

    Attributes:
        size: N.
        first: The leaves of the `Pending` from which the stretch starts, with no batch yet.
        places: A `Pending` that holds each leaf's place in such a list.
        blank: Zeros, in the shapes of a batch's outputs.
    """

    def __init__(self, lockstep: Lockstep, carry: Carry, calls: PythonCalls) -> None:
        carry, padded = carry._replace(memory=None), lockstep.stepper.padded
        first = jax.tree.map(_zeros, _pending.eval_shape(lockstep, carry))._replace(carry=carry)
        points = first.batch.point_set
        self.size = padded.sizes[padded.doublings] if padded else points.num_samples
        self.blank = calls.blank(len(carry.key_data), points.num_samples)
        self.first, self._structure = jax.tree.flatten(first)
        self.places = jax.tree.unflatten(self._structure, range(len(self.first)))
        work = self.blank.values.size * points.variates.size + count(carry)
        self._program = programs.program(_exchange, lockstep, first, self.blank, True, work=work)
        self._fixed = jax.tree.leaves(jax.device_put(lockstep))

    def tell(self, pending: list[Any], outputs: Outputs) -> Reply:
        return self._program([*self._fixed, *pending, *jax.tree.leaves(outputs), True])

    def ask(self, pending: list[Any]) -> Reply:
        """Only draw the batch again. Another program could round it otherwise, and then a pause
        would change the result."""
        return self._program([*self._fixed, *pending, *jax.tree.leaves(self.blank), False])

    def carry(self, pending: list[Any]) -> Carry:
        return jax.tree.unflatten(self._structure, pending).carry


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
