"""Step with an objective that is called in Python, between compiled calls that tell and ask."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import stacked
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.driver.exchange import Exchange, Reply
from gfoi_jax.driver.history import Record
from gfoi_jax.driver.lockstep import Carry, Lockstep, Stretch
from gfoi_jax.driver.python_calls import PythonCalls
from gfoi_jax.driver.python_guide import PythonGuide
from gfoi_jax.space.constraints import Columns
from gfoi_jax.step.objective import Outputs
from gfoi_jax.step.stepper import Stepper

# The padding is handed over at every step, so it spans this factor and this many numbers.
_MAX_SPAN, _MAX_PADDED = 32, 2**16


@dataclasses.dataclass(frozen=True)
class PythonSteps:
    """An `Evaluator`."""

    calls: PythonCalls
    callback_steps: int = 1

    @property
    def columns(self) -> Columns | None:
        return self.calls.columns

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
        exchange = Exchange(lockstep, carry, self.calls)
        guide = None if carry.memory is None else PythonGuide(exchange, self.calls, carry)

        def step(reply: Reply) -> Reply:
            for _ in range(lockstep.stepper.batches_per_step):
                outputs = self.calls(reply.x, reply.noise_keys, exchange.size)
                reply = exchange.tell(reply.pending, outputs)
            return reply

        reply, memories = exchange.ask(exchange.first), guide.first if guide else []
        records: list[Record] = []
        # One assignment marks a step as finished, so that Ctrl-C cannot fall between its parts.
        finished, error = (reply, memories, 0, self.calls.num_made), None
        try:
            while len(records) < limit and not np.asarray(reply.is_over):
                reply, memories = guide.step(reply, memories) if guide else (step(reply), [])
                records.append(reply.record)
                finished = reply, memories, len(records), self.calls.num_made
        except BaseException as caught:
            error = caught
        reply, memories, taken, made = finished
        carry = exchange.carry(reply.pending)._replace(memory=stacked(memories) if guide else None)
        steps = stacked(records[:taken]) if taken else None
        return Stretch(carry, steps, error, self.calls.num_made - made)

    def draws(self, x: PyTree, noise_keys: jax.Array) -> Outputs:
        copies = jax.tree.map(lambda leaf: np.repeat(leaf[None], len(noise_keys), axis=0), x)
        return self.calls(copies, noise_keys, len(jax.tree.leaves(x)[0]))
