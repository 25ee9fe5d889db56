import chex
import flax.serialization
import jax
import numpy as np
import orbax.checkpoint
import pytest

import gfoi_jax as gfoi
from tests.helpers import KEY, sphere

MIXED = gfoi.Product({"w": gfoi.AdaptiveGaussian(), "m": gfoi.Wishart(), "b": gfoi.Bernoulli()})
SEARCHES = {
    "bounded": (gfoi.Search(sphere, bounds=(-2, 3), constraints=lambda x: 1 - x), [1, 2]),
    "mixed": (gfoi.Search(sphere, MIXED), {"w": [1, 2], "m": np.eye(2), "b": [0.5] * 3}),
}


def by_flax(state, blank, folder):
    return flax.serialization.from_bytes(blank, flax.serialization.to_bytes(state))


def by_orbax(state, blank, folder):
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", state)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "state", blank)


@pytest.mark.parametrize("round_trip", [by_flax, by_orbax])
@pytest.mark.parametrize("name", SEARCHES)
def test_stored_state_takes_the_same_next_step(name, round_trip, tmp_path):
    search, x0 = SEARCHES[name]
    state, _ = search.step(search.init(x0), KEY)
    restored = round_trip(state, search.init(x0), tmp_path)
    chex.assert_trees_all_equal(search.step(restored, KEY), search.step(state, KEY))


@pytest.mark.parametrize("leaf", [str, lambda _: print, lambda _: object(), np.ndim])
@pytest.mark.parametrize("name", SEARCHES)
def test_structure_does_not_depend_on_the_leaves(name, leaf):
    search, x0 = SEARCHES[name]
    for tree in (search, search.init(x0)):
        assert jax.tree.structure(jax.tree.map(leaf, tree)) == jax.tree.structure(tree)
