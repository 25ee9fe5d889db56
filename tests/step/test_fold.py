"""`Stepper.fold` against a search through the whole batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfoi_jax as gfoi
from gfoi_jax.core import devices
from gfoi_jax.core.pytree import select
from gfoi_jax.sampling import PaddedSizes
from gfoi_jax.step.stepper import Stepper
from tests.helpers import KEY


def best_of(chunk):
    """The values are coarse, so that some tie."""
    values = jnp.round(chunk.x[:, 0] / 2)
    row = jnp.argmin(values)
    return (values[row], (chunk.start + row).astype(jnp.int32), chunk.x[row]), values


def earlier_best(a, b):
    return select(b[0] < a[0], b, a)


@pytest.mark.parametrize(
    ("size", "chunk_size", "way"),
    [(11, None, ""), (11, 4, ""), (12, None, "padded"), (5, None, "mesh"), (16, 2, "mesh")],
)
def test_fold_keeps_the_first_of_the_best(size, chunk_size, way):
    whole = Stepper(gfoi.Gaussian(1.0), num_samples=size)
    state = whole.init(whole.family.prepare(np.full(3, 10.0)))
    mesh = jax.make_mesh((4,), ("d",), devices=jax.devices("cpu")) if way == "mesh" else None
    stepper = whole._replace(chunk_size=chunk_size, mesh=mesh)
    if way == "padded":
        stepper = stepper.with_padding(PaddedSizes(np.int32(1), 6, 3))

    def folded(state, key, least):
        initial = least, jnp.int32(-1), jnp.zeros(3)
        return stepper.fold(state, stepper.ask(state, key), best_of, earlier_best, initial)

    run = jax.jit(lambda *args: devices.on_each(mesh, folded, *args))
    for key in jax.random.split(KEY, 4):
        x = np.asarray(whole.ask(state, key).x)
        values = np.round(x[:, 0] / 2)
        (value, row, point), entries = run(state, key, np.float32(np.inf))
        assert (value, row) == (values.min(), values.argmin())
        np.testing.assert_allclose(point, x[values.argmin()], rtol=1e-6)
        np.testing.assert_array_equal(np.asarray(entries)[:size], values)
        assert run(state, key, values.min())[0][1] == -1
