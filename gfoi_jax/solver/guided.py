"""A step under the model's advice, compiled. `driver/python_guide.py` does the same on the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import arrays, batching
from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree, select
from gfoi_jax.solver import probing, streams
from gfoi_jax.step import loop
from gfoi_jax.step.objective import Evaluate, Outputs
from gfoi_jax.step.state import Info, State
from gfoi_jax.step.stepper import Stepper
from gfoi_jax.step.sweep import Chunk
from gfoi_jax.surrogate import guide
from gfoi_jax.surrogate.archive import as_outputs, as_table
from gfoi_jax.surrogate.guide import Advice, Cloud, Memory


def step(
    stepper: Stepper,
    state: State,
    memory: Memory,
    keys: tuple[jax.Array, jax.Array],
    objective: Evaluate,
    is_patient: jax.Array,
) -> tuple[State, Memory, Info, jax.Array]:
    """`keys` are the step's and its leg's. The last result is the proposal's value, or +inf."""
    space, is_awake = state.params.space, memory.is_awake(is_patient, state.count)
    advice = _advice(memory, state, is_awake)
    centre, array, _ = advice.cloud
    params = state.params._replace(centre=centre, factor=state.params.factor._replace(array=array))
    state = _after_free_steps(stepper, state._replace(params=params), advice, keys[1])
    batch = stepper.ask(state, keys[0])

    def evaluated(chunk: Chunk) -> tuple[PyTree, Outputs]:
        is_taken = advice.proposes & (chunk.start + jnp.arange(chunk.points.size) == guide.ROW)
        x = arrays.where(is_taken, space.layout.unravel(advice.proposal[None]), chunk.x)
        return x, objective(x, batch.noise_key)

    x, outputs = stepper.map(state, batch, evaluated)
    size = stepper.padded.size if stepper.padded else len(outputs.values)
    values = jnp.where(jnp.arange(len(outputs.values)) < size, outputs.values, jnp.inf)
    state = probing.seen(state, x, outputs._replace(values=values))
    told = outputs._replace(values=guide.neutral(advice, values, size))
    state, info = stepper.tell(state, batch, told, is_patient)

    evaluations = space.layout.ravel(x), as_table(outputs), size
    memory = select(is_awake, guide.judged(memory, advice, space, *evaluations), memory.rested())
    value = jnp.where(advice.proposes, values[guide.ROW], jnp.inf)
    return state, memory.including(*evaluations), info, value


def with_proposal(info: Info, value: Any) -> Info:
    """For the history, whose least values are those of all evaluations."""
    xp = library(value)
    own, greatest = xp.asarray(info.min_value), xp.asarray(info.max_value)
    least = xp.fmin(own, value)
    return info._replace(min_value=least, max_value=xp.where(own < np.inf, greatest, least))


def _advice(memory: Memory, state: State, is_awake: jax.Array) -> Advice:
    """One that is not awake changes nothing."""
    cloud = Cloud.of(state.params)

    def advise() -> Advice:
        return guide.advise(memory, state.params.space, cloud)

    advise = jax.jit(advise)
    idle = jax.tree.map(jnp.zeros_like, jax.eval_shape(advise))._replace(cloud=cloud)
    return select(is_awake, jax.lax.cond(batching.for_any(is_awake), advise, lambda: idle), idle)


def _after_free_steps(stepper: Stepper, state: State, advice: Advice, key: jax.Array) -> State:
    space, first = state.params.space, streams.of_free_steps(state.count)

    def model(x: PyTree, noise_key: jax.Array) -> Outputs:
        return as_outputs(guide.predicted(advice, space, space.layout.ravel(x)))

    def one(old: tuple[State, jax.Array], index: jax.Array) -> tuple[PyTree, None]:
        state, left = old
        new, _ = stepper.step(state, jax.random.fold_in(key, first + index.astype("int32")), model)
        new = state._replace(params=new.params, penalty=new.penalty)
        return (select(left > 0, new, state), left - 1), None

    (state, _), _ = loop.iterate(
        one, (state, advice.free_steps), guide.MAX_FREE_STEPS, lambda c: batching.for_any(c[1] > 0)
    )
    return state
