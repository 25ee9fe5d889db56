"""Programs that were written for a release keep working, and what they stored keeps opening."""

import json
import pickle
import shutil
from pathlib import Path

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint
import pytest

import gfoi_jax as gfoi
from tests.released import calls, write

FOLDER = Path(__file__).parent / "version_1"
SIGNATURES, PATHS = (
    json.loads((FOLDER / f"{n}.json").read_text()) for n in ("signatures", "paths")
)


def unpickled(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", SIGNATURES)
def test_released_arguments_keep_their_places_and_defaults(name):
    released, present = SIGNATURES[name], write.parameters(name)
    positional = [row for row in released if row[1].startswith("POSITIONAL")]
    assert present[: len(positional)] == positional
    assert [row for row in released if row not in present] == []
    assert all(row[2] is not None for row in present if row not in released)


@pytest.mark.parametrize("name", PATHS)
def test_papers_families_keep_their_paths(name):
    for field, numbers in calls.path(name).items():
        np.testing.assert_allclose(numbers, PATHS[name][field], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", calls.CHECKPOINTS)
def test_checkpoint_opens_whole_and_goes_on(name, tmp_path):
    call, results = calls.CHECKPOINTS[name], unpickled(name)
    path = shutil.copy(FOLDER / f"{name}.checkpoint", tmp_path)
    stored, opened = results["stored"], call(call.budget, checkpoint=path)
    assert isinstance(stored, gfoi.Result)
    assert (opened.nit, opened.nfev) == (stored.nit, stored.nfev)
    chex.assert_trees_all_equal(opened.history, stored.history)
    with jax.enable_x64(call.x64):
        chex.assert_trees_all_close(
            *((r.x, r.fun, r.mean, r.restarts) for r in (opened, stored)), atol=1e-6
        )

    # The file is now of the present format. Only the same distribution gives the same next steps.
    expected, continued = results["continued"], call(call.more, checkpoint=path)
    assert (continued.nit, continued.nfev) == (expected.nit, expected.nfev)
    ours, theirs = (r.history.gamma[:, stored.nit] for r in (continued, expected))
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)
    if "num_steps" in call.more:
        ours, theirs = (r.history.min_value for r in (continued, expected))
        # Beside adaptive reals, bits now learn by other rules, so only the first draw is the same.
        end = stored.nit + 1 if name == "product" else None
        np.testing.assert_allclose(ours[:, :end], theirs[:, :end], rtol=1e-3)


def test_a_covariance_that_auto_made_diagonal_goes_on_as_a_limited_one(tmp_path):
    """The release wrote the file after three steps of this call, and gave the numbers below."""
    path = shutil.copy(FOLDER / "wide.checkpoint", tmp_path)
    result = gfoi.minimize(lambda x: (x**2).sum(), np.ones(201), num_steps=4, checkpoint=path)
    assert (result.nit, result.nfev) == (4, 48)
    np.testing.assert_allclose(result.history.gamma[0], [1, 1.00848, 1.00806, 1.00526], rtol=1e-5)
    np.testing.assert_allclose(result.history.min_value[0, ::3], [317.401, 373.169], rtol=1e-5)


def by_flax(blank):
    return flax.serialization.from_bytes(blank, (FOLDER / "optax.msgpack").read_bytes())


def by_orbax(blank):
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(FOLDER / "optax.orbax", blank)


@pytest.mark.parametrize("restore", [lambda _: unpickled("optax")["state"], by_flax, by_orbax])
def test_optax_state_opens_and_gives_the_same_next_update(restore):
    state = restore(calls.optimiser().init(jnp.asarray(calls.X0)))
    np.testing.assert_allclose(calls.trained(state, 1)[1], unpickled("optax")["next"], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickled_classifier_scores_as_it_did():
    stored, (features, labels) = unpickled("classifier"), calls.examples()
    np.testing.assert_allclose(stored["model"].decision_function(features), stored["scores"])
    assert np.mean(stored["model"].predict(features) == labels) > 0.9


def test_pickled_search_and_state_take_the_same_next_step():
    stored = unpickled("search")
    state, _ = stored["search"].step(stored["state"], jax.random.key(1))
    np.testing.assert_allclose(state.mean, stored["next"], atol=1e-5)
