"""The stopping rules. They run inside the compiled loop, so chunking cannot move a stop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gfoi_jax.driver.status import Status
from gfoi_jax.pytree import Node, static
from gfoi_jax.state import Info, State

# Steps in a row with no valid value, or with one value only, after which a search gives up.
MAX_BLIND_STEPS = 100
# A search has stalled when this many steps, and a third of all so far, bring no better value.
MIN_STALLED_STEPS = 200


class Watch(NamedTuple):
    """What the rules remember of one restart."""

    status: jax.Array
    last_valid: jax.Array
    last_gain: jax.Array
    least: jax.Array
    greatest: jax.Array

    @classmethod
    def start(cls) -> "Watch":
        zero, inf = jnp.int32(0), jnp.array(jnp.inf, jax.dtypes.canonicalize_dtype(float))
        return cls(jnp.int32(Status.RUNNING), zero, zero, inf, -inf)


class Rules(Node):
    """When a restart is over.

    Attributes:
        target: The value that is good enough, or −inf.
        patient: If true, a search that makes no progress goes on until its budget ends.
    """

    target: float
    patient: bool = static()

    def update(self, watch: Watch, state: State, info: Info) -> Watch:
        """Look at the step that led to `state`."""
        count, is_valid = state.count, info.min_value < jnp.inf
        watch = watch._replace(
            last_valid=jnp.where(is_valid, count, watch.last_valid),
            last_gain=jnp.where(info.min_value < watch.least, count, watch.last_gain),
            least=jnp.minimum(watch.least, info.min_value),
            greatest=jnp.maximum(watch.greatest, jnp.where(is_valid, info.max_value, -jnp.inf)),
        )
        idle = count - watch.last_gain
        rules = [
            (info.min_value == -jnp.inf, Status.UNBOUNDED),
            (state.best_value <= self.target, Status.TARGET),
            (watch.status != Status.RUNNING, watch.status),
            (count - watch.last_valid >= MAX_BLIND_STEPS, Status.NO_VALID_VALUE),
        ]
        if not self.patient:
            rules += [
                ((watch.least == watch.greatest) & (idle >= MAX_BLIND_STEPS), Status.FLAT),
                (idle >= jnp.maximum(MIN_STALLED_STEPS, count // 3), Status.STALLED),
            ]
        status = jnp.int32(Status.RUNNING)
        for holds, outcome in reversed(rules):
            status = jnp.where(holds, jnp.int32(outcome), status)
        return watch._replace(status=status)


def is_over(status: Any) -> Any:
    """Whether restarts with these statuses should stop. Until then all of them step together."""
    is_decisive = (status == Status.TARGET) | (status == Status.UNBOUNDED)
    return is_decisive.any() | (status != Status.RUNNING).all()
