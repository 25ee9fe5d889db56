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

FOLDERS = {version: Path(__file__).parent / f"version_{version}" for version in (1, 2)}
CALLS = {1: calls.CHECKPOINTS, 2: calls.CHECKPOINTS_2}
# These were stored in the middle of a phase, or with a surrogate. Their state is rebuilt, so they
# go on by another path.
OTHER_PATHS = {"scaling", "verifying", "finished", "model", "scan", "equalities"}
VERSIONS = pytest.mark.parametrize("version", FOLDERS)


def table(version, name):
    return json.loads((FOLDERS[version] / f"{name}.json").read_text())


def unpickled(version, name):
    return pickle.loads((FOLDERS[version] / f"{name}.pickle").read_bytes())


def each_of(names):
    """Run a test for each version, and each name that `names(version)` gives."""
    return pytest.mark.parametrize(("version", "name"), [(v, n) for v in FOLDERS for n in names(v)])


@each_of(lambda version: table(version, "signatures"))
def test_released_arguments_keep_their_places_and_defaults(version, name):
    released, present = table(version, "signatures")[name], write.parameters(name)
    positional = [row for row in released if row[1].startswith("POSITIONAL")]
    assert present[: len(positional)] == positional
    assert [row for row in released if row not in present] == []
    assert all(row[2] is not None for row in present if row not in released)


@pytest.mark.parametrize("name", calls.PATHS)
def test_papers_families_keep_their_paths(name):
    for field, numbers in calls.path(name).items():
        for version in FOLDERS:
            released = table(version, "paths")[name][field]
            np.testing.assert_allclose(numbers, released, rtol=1e-4, atol=1e-5)


@each_of(CALLS.get)
def test_checkpoint_opens_whole_and_goes_on(version, name, tmp_path):
    call, results = CALLS[version][name], unpickled(version, name)
    path = shutil.copy(FOLDERS[version] / f"{name}.checkpoint", tmp_path)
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
    if name == "noise":  # It goes on with smaller batches, and ends with the regression.
        np.testing.assert_array_equal(
            continued.history.min_value[:, : stored.nit], stored.history.min_value
        )
        finished = call({"max_evals": 1_000}, checkpoint=path)
        assert finished.success
        assert calls.sphere(finished.x) < calls.sphere(expected.x) / 10
        return
    if name in OTHER_PATHS:
        assert continued.nfev > stored.nfev
        finished = call({"max_evals": 6_000}, checkpoint=path)
        if finished.status == gfoi.Status.BUDGET:  # A late round is still refining a better point.
            finished = call({"max_evals": 12_000}, checkpoint=path)
        assert finished.success
        assert finished.fun <= min(stored.fun, expected.fun + 1e-5)
        np.testing.assert_array_equal(
            finished.history.min_value[:, : stored.nit], stored.history.min_value
        )
        return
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
    path = shutil.copy(FOLDERS[1] / "wide.checkpoint", tmp_path)
    result = gfoi.minimize(lambda x: (x**2).sum(), np.ones(201), num_steps=4, checkpoint=path)
    assert (result.nit, result.nfev) == (4, 48)
    np.testing.assert_allclose(result.history.gamma[0], [1, 1.00848, 1.00806, 1.00526], rtol=1e-5)
    np.testing.assert_allclose(result.history.min_value[0, ::3], [317.401, 373.169], rtol=1e-5)


def by_flax(version, blank):
    return flax.serialization.from_bytes(blank, (FOLDERS[version] / "optax.msgpack").read_bytes())


def by_orbax(version, blank):
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(FOLDERS[version] / "optax.orbax", blank)


def by_pickle(version, blank):
    return unpickled(version, "optax")["state"]


@VERSIONS
@pytest.mark.parametrize("restore", [by_pickle, by_flax, by_orbax])
def test_optax_state_opens_and_gives_the_same_next_update(version, restore):
    state = restore(version, calls.optimiser().init(jnp.asarray(calls.X0)))
    np.testing.assert_allclose(
        calls.trained(state, 1)[1], unpickled(version, "optax")["next"], rtol=1e-4
    )


@VERSIONS
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickled_classifier_scores_as_it_did(version):
    stored, (features, labels) = unpickled(version, "classifier"), calls.examples()
    np.testing.assert_allclose(stored["model"].decision_function(features), stored["scores"])
    assert np.mean(stored["model"].predict(features) == labels) > 0.9


@pytest.mark.parametrize(("version", "name"), [(1, "search"), (2, "search"), (2, "adaptive")])
def test_pickled_search_and_state_take_the_same_next_step(version, name):
    stored = unpickled(version, name)
    state, _ = stored["search"].step(stored["state"], jax.random.key(1))
    np.testing.assert_allclose(state.mean, stored["next"], atol=1e-5)


def test_state_that_flax_stored_takes_the_same_next_step():
    stored, data = unpickled(2, "adaptive"), (FOLDERS[2] / "adaptive.msgpack").read_bytes()
    state = flax.serialization.from_bytes(stored["search"].init(calls.X0), data)
    state, _ = stored["search"].step(state, jax.random.key(1))
    np.testing.assert_allclose(state.mean, stored["next"], atol=1e-5)


def test_pickled_solution_keeps_its_fields():
    stored = unpickled(2, "solution")
    assert isinstance(stored["solution"], gfoi.Solution)
    for name, value in stored["fields"].items():
        np.testing.assert_array_equal(getattr(stored["solution"], name), value)
