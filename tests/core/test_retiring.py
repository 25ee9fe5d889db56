"""Under `vmap`, finished problems cost nothing, and every problem gets what it would alone."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import AxisType

from benchmarks.speed.operations import as_on_an_accelerator
from benchmarks.speed.traffic import collectives
from gfoi_jax.core import devices, retiring, stretches


def collatz(start, note=lambda n: None):
    """The length of a number's path to 1, and a sum that depends on each turn's input."""

    def turn(carry, weight):
        n, length, total = carry
        note(n)
        return jnp.where(n % 2, 3 * n + 1, n // 2), length + 1, total + weight * (n % 7)

    first = start, 0 * start, 0 * start
    return retiring.while_loop(lambda carry: carry[0] > 1, turn, first, lambda index: index % 5)[1:]


@np.vectorize
def in_python(n):
    length = total = 0
    while n > 1:
        n, length, total = 3 * n + 1 if n % 2 else n // 2, length + 1, total + length % 5 * (n % 7)
    return length, total


@functools.cache
def mapped(depth):
    return jax.jit(functools.reduce(lambda f, _: jax.vmap(f), range(depth), collatz))


@pytest.mark.parametrize("shape", [(), (5,), (37,), (1_100,), (40, 3), (3, 40)], ids=str)
@given(seed=st.integers(0, 1_000), share=st.floats(0, 1))
def test_each_problem_gets_its_own_answer(shape, seed, share):
    rng = np.random.default_rng(seed)
    starts = np.where(rng.random(shape) < share, rng.integers(1, 300, shape), 1).astype(np.int32)
    np.testing.assert_array_equal(mapped(len(shape))(starts), in_python(starts))


def test_an_accelerators_loop_gives_the_same():
    starts = np.arange(1, 2_200, dtype=np.int32)
    with as_on_an_accelerator():
        np.testing.assert_array_equal(jax.jit(jax.vmap(collatz))(starts), in_python(starts))
        assert collatz(jnp.int32(27))[0] == 111


@pytest.mark.parametrize("shape", [(1_024,), (256, 4)], ids=str)
def test_one_slow_problem_does_not_keep_the_others_running(shape):
    sizes = []

    @jax.custom_batching.custom_vmap
    def counted(n):
        jax.debug.callback(lambda n: sizes.append(n.size), n)
        return n

    counted.def_vmap(lambda size, is_batched, n: (counted(n), True))
    starts = np.full(shape, 4, np.int32)
    starts.flat[500] = 871
    run = functools.reduce(
        lambda f, _: jax.vmap(f), shape, functools.partial(collatz, note=counted)
    )
    lengths, _ = jax.block_until_ready(jax.jit(run)(starts))
    jax.effects_barrier()
    assert lengths.max() == 178
    # A plain batched loop would take 178 turns for each of the 1,024.
    assert lengths.sum() <= sum(sizes) <= 1_024 * stretches.LENGTH + 178 * 16


@pytest.mark.parametrize("how", ["auto", "explicit", "explicit and set"])
def test_each_device_retires_its_own_problems(how):
    axis_type = AxisType.Auto if how == "auto" else AxisType.Explicit
    mesh = jax.make_mesh((4,), ("rows",), (axis_type,), devices=jax.devices("cpu"))
    starts = np.arange(1, 401, dtype=np.int32)
    sharded = jax.device_put(starts, jax.NamedSharding(mesh, jax.P("rows")))
    with jax.set_mesh(mesh) if "set" in how else contextlib.nullcontext():
        run = jax.jit(jax.vmap(functools.partial(devices.placed_by_compiler, collatz)))
        program = run.lower(sharded).compile()
        lengths, totals = program(sharded)
    np.testing.assert_array_equal((lengths, totals), in_python(starts))
    assert lengths.sharding.shard_shape(lengths.shape) == (100,)
    # Only the loops' flags cross between the devices.
    sent = collectives(program)
    assert sent.keys() == {"all-reduce"}
    assert sent["all-reduce"] < 100
