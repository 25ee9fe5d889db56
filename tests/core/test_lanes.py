"""With the batch last, a block of problems gets what `jax.vmap` gives it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from gfoi_jax.core import control, lanes, reductions

# The batch has the length of another axis, so that a mix-up of the two raises no error.
SIZE = 16


def until_small(x, shared):
    return control.while_loop(lambda x, _: abs(x).max() > 0.1, lambda x, n: x / (2 + n), x)


def own_trip_counts(x, shared):
    return lax.while_loop(lambda x: abs(x).max() > 0.1, lambda x: x / 2, x)


def reached_late(x, shared):
    """Each of the carried arrays becomes batched a turn after the last."""

    def turn(carry, row):
        a, b, c = carry
        return (b, c, c + row), (a, shared[0])

    return lax.scan(turn, (shared[0], shared[1], shared[2]), x, reverse=True)


FUNCTIONS = {
    "elementwise": lambda x, shared: jnp.where(x > shared, jnp.exp(x), 1 / (1 + x[0, 0] ** 2)),
    "scalars": lambda x, shared: (jnp.clip(shared[0, 0], -abs(x[0, 0]), 1), shared * x[1, 2]),
    "shapes": lambda x, shared: jnp.concatenate([x.T.reshape(2, -1)[:, ::3].ravel(), shared[0]]),
    "stacks": lambda x, shared: jnp.stack([*jnp.unstack(x), shared[0]], axis=-1),
    "reductions": lambda x, shared: (x.argmin(1), x.cumsum(0), (x > 0).any(), x.max(0)),
    "one pass": lambda x, shared: reductions.together([x[0], shared[0]], [x[1]]),
    "slices": lambda x, shared: (x[shared.argmax() % 3], shared[x.argmax() % 3]),
    "no slices": lambda x, shared: lax.dynamic_slice(x[0, 0], (), ()),
    "bits": lambda x, shared: [lax.bitcast_convert_type(x, dtype) for dtype in ("int32", "uint8")],
    "no rule": lambda x, shared: (jnp.sort(x), x @ shared.T, jnp.sin(x)),
    "shared branch": lambda x, shared: lax.cond(shared[0, 0] > 0, lambda: x, lambda: shared),
    "own branch": lambda x, shared: lax.cond(x[0, 0] > 0, lambda: x, lambda: shared),
    "any branch": lambda x, shared: control.cond(x[0, 0] > 1, lambda: x + shared, x),
    "platform": lambda x, shared: lax.platform_dependent(x, cpu=jnp.abs, default=jnp.negative),
    "keys": lambda x, shared: jax.random.uniform(jax.random.key(x.argmax()), (3,)),
    "unbatched": lambda x, shared: (shared + 1, 2.0),
    "opaque": lambda x, shared: lanes.opaque(jax.tree_util.Partial(jnp.outer, shared))(x),
    **{function.__name__: function for function in (until_small, own_trip_counts, reached_late)},
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_agrees_with_vmap(name):
    def function(inputs):
        return jax.tree.leaves(FUNCTIONS[name](*inputs))

    ours = jax.jit(lambda inputs: lanes.mapped(function, [0, None], SIZE, inputs))
    theirs = jax.jit(jax.vmap(function, ([0, None],)))

    @given(st.integers(0, 1_000))
    def check(seed):
        rng = np.random.default_rng(seed)
        inputs = [rng.normal(size=shape).astype("f") for shape in ((SIZE, 3, SIZE), (3, SIZE))]
        for found, expected in zip(ours(inputs), theirs(inputs), strict=True):
            assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
            np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)

    check()


@pytest.mark.parametrize(("length", "shape"), [(5, "5,16"), (5_000, "16,5000")])
def test_only_tiny_problems_get_the_batch_last(length, shape):
    def mapped(x):
        return lanes.mapped(lambda inputs: [jnp.exp(inputs[0])], [0], SIZE, [x])

    with jax.default_device("cpu"):
        assert f"[{shape}] = exp" in str(jax.make_jaxpr(mapped)(jnp.ones((SIZE, length))))
