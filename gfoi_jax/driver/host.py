"""An objective that is called in Python, between compiled calls that each tell and then ask."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.driver.engine import Carry, Chunk, Engine, over_restarts
from gfoi_jax.driver.history import Record
from gfoi_jax.driver.python_calls import PythonCalls
from gfoi_jax.driver.stopping import is_over
from gfoi_jax.objective import Outputs
from gfoi_jax.packing import Packing
from gfoi_jax.pytree import PyTree, select
from gfoi_jax.state import Batch, Info
from gfoi_jax.stepper import Stepper


class Pending(NamedTuple):
    """Restarts that wait for a batch's values, and the info of their step's earlier batches."""

    carry: Carry
    batch: Batch
    info: Info


@dataclasses.dataclass(frozen=True)
class Host:
    """An `Evaluator`."""

    calls: PythonCalls

    def count_constraints(self, stepper: Stepper, start: PyTree) -> int | None:
        if self.calls.constraints is None:
            return None
        return self.calls.count_constraints(jax.device_get(stepper.init(start).best_x))

    def advance(self, engine: Engine, carry: Carry, limit: int) -> Chunk:
        packings, packed = _opened(engine, carry)
        outputs = self.calls.blank(*jax.tree.leaves(packings[0].like[1].batch.x)[0].shape[:2])
        # The first batch comes from the same program as the rest, told to ignore its outputs.
        # Another program could round it otherwise, and then chunking would change the result.
        packed, x, noise_keys, _ = _exchange(packings, packed, outputs, False)
        # One assignment marks a step as finished, so that Ctrl-C cannot fall between its parts.
        finished, error = (packed, 0, self.calls.num_made), None
        news: list[list[np.ndarray]] = []
        try:
            while len(news) < limit:
                for _ in range(engine.stepper.batches_per_step):
                    outputs = self.calls(x, noise_keys)
                    packed, x, noise_keys, latest = _exchange(packings, packed, outputs, True)
                news.append([np.asarray(vector) for vector in latest])
                finished = packed, len(news), self.calls.num_made
                if news[-1][0].item():
                    break
        except BaseException as caught:
            error = caught
        packed, taken, made = finished
        columns = [np.array(column) for column in zip(*news[:taken], strict=True)]
        records = packings[1].unpack(columns)[1] if taken else None
        return Chunk(_closed(packings[0], packed), records, error, self.calls.num_made - made)

    def evaluate(self, x: PyTree, noise_keys: jax.Array) -> Outputs:
        stacked = jax.tree.map(lambda leaf: np.repeat(leaf[None], len(noise_keys), axis=0), x)
        return self.calls(stacked, noise_keys)


@jax.jit
def _opened(engine: Engine, carry: Carry) -> tuple[tuple[Packing, Packing], list[jax.Array]]:
    """Pack the carry, with a blank batch. The packings are of the state, and of a step's news."""
    shapes = jax.eval_shape(lambda: over_restarts(lambda carry: _ask(engine, carry), carry))
    batch = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    state = engine, Pending(carry, batch, Info.zeros(carry.state.count.shape))
    packings = Packing.of(state), Packing.of((jnp.array(False), engine.blank(carry)))
    return packings, packings[0].pack(state)


@jax.jit
def _closed(packing: Packing, packed: list[jax.Array]) -> Carry:
    return packing.unpack(packed)[1].carry


@jax.jit
def _exchange(
    packings: tuple[Packing, Packing], packed: list[jax.Array], outputs: Outputs, is_real: jax.Array
) -> tuple[list[jax.Array], PyTree, jax.Array | None, list[jax.Array]]:
    """Tell a batch's outputs, and ask for the next batch."""
    engine, pending = packings[0].unpack(packed)

    def tell(pending: Pending, outputs: Outputs) -> tuple[Carry, Record]:
        old = pending.carry
        state, info = engine.stepper.tell(old.state, pending.batch, outputs)
        if state.phase is not None:
            both = jax.tree.map(lambda *infos: jnp.stack(infos), pending.info, info)
            info = select(jnp.equal(state.phase, 1), info, both.merged())
        carry, record = engine.finish(old, state, info)
        watch = select(state.count > old.state.count, carry.watch, old.watch)
        return carry._replace(watch=watch), record

    # XLA fuses nothing across a branch, so the next batch comes from the state as it is stored.
    carry, record = jax.lax.cond(
        is_real,
        lambda: over_restarts(tell, pending, outputs),
        lambda: (pending.carry, engine.blank(pending.carry)),
    )
    pending = Pending(carry, over_restarts(lambda carry: _ask(engine, carry), carry), record.info)
    news = packings[1].pack((is_over(pending.carry.watch.status), record))
    return packings[0].pack((engine, pending)), pending.batch.x, pending.batch.noise_key, news


def _ask(engine: Engine, carry: Carry) -> Batch:
    batch = engine.stepper.ask(
        carry.state, jax.random.fold_in(engine.key(carry), carry.state.count)
    )
    # JAX is slow to pass typed keys in and out, so an unused one stays behind.
    return batch if engine.stepper.noisy else batch._replace(noise_key=None)
