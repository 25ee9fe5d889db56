import chex
import jax
import jax.numpy as jnp
import pytest

import gfoi_jax as gfoi
from tests.helpers import KEY, run, sphere


@pytest.mark.parametrize(
    ("sampler", "antithetic", "chunk_size"),
    [
        ("sobol", True, 1),
        ("sobol", True, 5),
        ("sobol", False, 3),
        ("mc", True, 4),
        ("mc", False, 11),
    ],
)
def test_chunks_change_the_result_only_by_rounding(sampler, antithetic, chunk_size):
    def outcome(chunk_size):
        options = {"sampler": sampler, "antithetic": antithetic, "chunk_size": chunk_size}
        return run(gfoi.Search(sphere, num_samples=11, **options), {"a": [1, 2], "b": 3}, 3)

    chex.assert_trees_all_close(outcome(chunk_size), outcome(None), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("chunk_size", "most_copies"), [(4, 32), (None, 64)])
def test_a_million_parameters_are_held_a_few_copies_at_a_time(chunk_size, most_copies):
    params = jnp.zeros(1_000_000)
    opt = gfoi.smoothed_gradient(sphere, gamma=0.01, chunk_size=chunk_size)
    search = gfoi.Search(sphere, chunk_size=chunk_size)
    for step, inputs in (
        (opt.update, (None, opt.init(params), params)),
        (search.step, (search.init(params), KEY)),
    ):
        memory = jax.jit(step).lower(*inputs).compile().memory_analysis()
        assert memory.temp_size_in_bytes <= most_copies * params.nbytes
