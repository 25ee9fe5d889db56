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
import scipy.optimize

import gfoi_jax as gfoi
import gfoi_jax.optuna
from tests.released import calls, fields, write

FOLDERS = {version: Path(__file__).parent / f"version_{version}" for version in (1, 2, 3)}
CALLS = {1: calls.CHECKPOINTS, 2: calls.CHECKPOINTS_2}
# These were stored in the middle of a phase, or with a surrogate. Their state is rebuilt, so they
# go on by another path.
OTHER_PATHS = {"scaling", "verifying", "finished", "model", "scan", "equalities"}
VERSIONS = pytest.mark.parametrize("version", FOLDERS)


def table(version, name):
    return json.loads((FOLDERS[version] / f"{name}.json").read_text())


def unpickled(version, name):
    return pickle.loads((FOLDERS[version] / f"{name}.pickle").read_bytes())


def answers(restarts):
    return restarts.x, restarts.fun, restarts.maxcv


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


@each_of(lambda version: CALLS.get(version, ()))
def test_checkpoint_opens_whole_and_goes_on(version, name, tmp_path):
    call, results = CALLS[version][name], unpickled(version, name)
    path = shutil.copy(FOLDERS[version] / f"{name}.checkpoint", tmp_path)
    stored, opened = results["stored"], call(call.budget, checkpoint=path)
    assert isinstance(stored, gfoi.Result)
    assert (opened.nit, opened.nfev) == (stored.nit, stored.nfev)
    chex.assert_trees_all_equal(opened.history, stored.history)
    with jax.enable_x64(call.x64):
        chex.assert_trees_all_close(
            *((r.x, r.fun, r.mean, *answers(r.restarts)) for r in (opened, stored)), atol=1e-6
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


def by_flax(version, blank, name="optax"):
    return flax.serialization.from_bytes(blank, (FOLDERS[version] / f"{name}.msgpack").read_bytes())


def by_orbax(version, blank, name="optax"):
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(FOLDERS[version] / f"{name}.orbax", blank)


def by_pickle(version, blank, name="optax"):
    return unpickled(version, name)["state"]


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


@pytest.mark.parametrize(
    ("version", "name"), [(1, "search"), (2, "search"), (2, "adaptive"), (3, "search")]
)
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


# The tests of version 3 compare what was stored with plain copies of its public attributes. After
# that the default family may go on by any path, but it must keep what it has and reach the minimum.

RESTORES = pytest.mark.parametrize("restore", [by_pickle, by_flax, by_orbax])
PAPERS_FAMILIES = {"gaussian", "proximal", "wishart", "bernoulli", "categorical"}


def copied(name, folder):
    return shutil.copy(FOLDERS[3] / f"{name}.checkpoint", folder)


def assert_holds(value, stored, names=None, rtol=0.0):
    """The attributes have the structure, shapes, dtypes and values that were stored."""
    for name, present in fields.plain(value, names or stored).items():
        assert jax.tree.structure(present) == jax.tree.structure(stored[name]), name
        for ours, theirs in zip(*map(jax.tree.leaves, (present, stored[name])), strict=True):
            if rtol and theirs.dtype.kind == "f":
                np.testing.assert_allclose(ours, theirs, rtol, rtol, err_msg=name, strict=True)
            elif theirs.dtype.kind == "U":  # A longer word would widen the dtype.
                assert ours.tolist() == theirs.tolist(), name
            else:
                np.testing.assert_array_equal(ours, theirs, err_msg=name, strict=True)


def assert_begins_with(result, stored, names, rows):
    """The result has the stored arrays' `rows` in the same places."""
    for name, present in fields.plain(result, names).items():
        for ours, theirs in zip(*map(jax.tree.leaves, (present, stored[name])), strict=True):
            np.testing.assert_array_equal(ours[rows], theirs[rows], err_msg=name)


def recording(fun, points):
    """A Python objective that appends each of its points to the list."""

    def recorded(x, *args):
        points.append(np.array(x))
        return fun(x, *args)

    return recorded


def test_statuses_keep_their_numbers():
    released = table(3, "statuses")
    assert {name: gfoi.Status[name] for name in released} == released


@pytest.mark.parametrize("name", [*calls.CHECKPOINTS_3, *calls.LOOPS])
def test_pickled_result_keeps_every_attribute(name):
    stored = unpickled(3, name)
    result = stored["stored"]
    assert isinstance(result, gfoi.Result)
    assert_holds(result, stored["fields"])
    assert result.status.name in repr(result)
    x, fun, maxcv = answers(result.restarts)
    assert len(jax.tree.leaves(x)[0]) == len(fun) == len(maxcv) == len(result.restarts.status)
    assert len(result.minima) == len(stored["fields"]["minima.fun"])


def test_pickled_trials_seed_a_new_run():
    old = unpickled(3, "in_trust_region")["stored"]
    new = gfoi.Minimizer(calls.PAIR, trials=old.trials).result()
    np.testing.assert_array_equal(new.trials.x, old.trials.x)
    assert (new.fun, new.nfev) == (old.fun, 0)


@pytest.mark.parametrize("name", sorted(calls.CHECKPOINTS_3.keys() - {"fit", "final_draws"}))
def test_journal_of_minimize_opens_whole_and_goes_on(name, tmp_path):
    call, path, pickled = calls.CHECKPOINTS_3[name], copied(name, tmp_path), unpickled(3, name)
    stored, expected, points = pickled["fields"], pickled["next"], []
    is_python, nit = stored["trials.value"] is not None, int(stored["nit"])
    if is_python:
        call = call._replace(fun=recording(call.fun, points))

    opened = call(call.budget, checkpoint=path)
    assert len(points) <= 1  # This is the check that the function has not changed.
    assert_holds(opened, stored, ["nit", "nfev", *fields.HISTORY, *fields.TRIALS, *fields.MINIMA])
    # A noisy answer is valued again, and a mean is worked out from the stored distribution.
    answers = [*fields.ANSWER, "restarts.x", "restarts.fun", "restarts.maxcv"]
    assert_holds(opened, stored, answers, rtol=1e-5 if name == "noise" else 0)
    assert_holds(opened, stored, ["mean"], rtol=1e-6)
    assert_holds(opened, stored, ["status", "success", "restarts.status"])

    points.clear()
    continued = call(call.more, checkpoint=path)
    assert continued.nfev > stored["nfev"]
    assert_begins_with(continued, stored, fields.HISTORY, np.s_[:, :nit])
    if is_python:
        assert len(points) <= continued.nfev - stored["nfev"] + 1
        assert_begins_with(continued, stored, fields.TRIALS, np.s_[: stored["nfev"]])
    if name != "noise":
        assert (continued.maxcv, continued.fun) <= (stored["maxcv"], stored["fun"])
    if name == "in_asymptote":
        assert continued.status == gfoi.Status.UNBOUNDED
    if pickled["phase"] == "evolution" and not is_python:
        # With no model to try first, it goes on with the width that it had.
        np.testing.assert_allclose(continued.history.gamma[:, nit], expected["gamma"][:, 0], 1e-3)
    if name in PAPERS_FAMILIES:
        assert (continued.nit, continued.nfev) == (expected["nit"], expected["nfev"])
        np.testing.assert_allclose(
            continued.history.min_value[:, nit:], expected["min_value"], rtol=1e-3
        )


@pytest.mark.parametrize(
    ("name", "least"),
    # With the integers at 1, each of the two adds 0.7². The plane lies 0.1/√3 from the centre.
    [("scaling", 0), ("verifying", 0), ("kinds", 0.98), ("equalities", 0.01 / 3)],
)
def test_journal_of_minimize_goes_on_to_the_minimum(name, least, tmp_path):
    result = calls.CHECKPOINTS_3[name]({}, checkpoint=copied(name, tmp_path))
    assert result.success
    assert result.fun == pytest.approx(least, abs=1e-4)


def test_journal_of_a_fit_opens_whole_and_goes_on_to_the_answer_of_scipy(tmp_path):
    """The error bars are not among the lasting arrays, so a release may measure them again."""
    call, path = calls.CHECKPOINTS_3["fit"], copied("fit", tmp_path)
    stored = unpickled(3, "fit")["fields"]
    opened = call(call.budget, checkpoint=path)
    assert_holds(opened, stored, ["status", "success", *fields.ANSWER, *fields.MINIMA])
    assert_begins_with(opened, stored, fields.TRIALS, np.s_[: stored["nfev"]])
    assert_begins_with(opened, stored, fields.HISTORY, np.s_[:, : stored["nit"]])
    np.testing.assert_allclose(opened.covariance, stored["covariance"], rtol=1e-2)

    result = call(call.more, checkpoint=path)
    assert result.nfev > opened.nfev
    expected = scipy.optimize.least_squares(calls.misfit, [1, 1], loss="soft_l1", f_scale=0.1)
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-4)
    np.testing.assert_allclose(result.residuals, calls.misfit(result.x), atol=1e-12)
    np.testing.assert_allclose(result.x_stderr, stored["x_stderr"], rtol=1e-2)


def test_journal_of_a_finished_noisy_run_keeps_its_answer_and_goes_on(tmp_path):
    call, path = calls.CHECKPOINTS_3["final_draws"], copied("final_draws", tmp_path)
    stored, points = unpickled(3, "final_draws")["fields"], []
    opened = call._replace(fun=recording(call.fun, points))(call.budget, checkpoint=path)
    assert points == []
    assert_holds(opened, stored, ["nit", "nfev", *fields.HISTORY, *fields.TRIALS])
    assert_holds(opened, stored, fields.ANSWER, rtol=1e-9)

    # A run that goes on drops its final draws, and keeps the evaluations of its search.
    continued = call(call.more, checkpoint=path)
    assert continued.nfev > stored["nfev"]
    assert_begins_with(continued, stored, fields.TRIALS, np.s_[: stored["history.nfev"][0, -1]])
    assert calls.sphere(continued.x) < 0.1


@pytest.mark.parametrize("name", calls.LOOPS)
def test_journal_of_minimizer_opens_whole_and_goes_on(name, tmp_path):
    loop, path, pickled = calls.LOOPS[name], copied(name, tmp_path), unpickled(3, name)
    stored, history = pickled["fields"], np.s_[:, : pickled["nit"]]
    with loop.open(path) as minimizer:
        opened, pending = minimizer.result(), minimizer.pending
        assert opened.status == gfoi.Status.RUNNING
        assert_holds(opened, stored, ["nfev", *fields.TRIALS, *fields.MINIMA])
        assert_begins_with(opened, stored, fields.HISTORY, history)
        np.testing.assert_equal([*map(fields.of_trial, pending)], pickled["pending"])
        if loop.noise:  # The run knows of its noise, so it does not trust its luckiest draw.
            assert opened.fun_stderr == np.inf
        else:
            assert_holds(opened, stored, [*fields.ANSWER, "restarts.x", "restarts.fun"])
        if pickled["ends_on_a_step"]:
            assert_holds(opened, stored, ["nit", "mean"], rtol=1e-9)

        # The trials that the release pickled can still be told.
        told = pickled["trials"] or pending
        for trial in told:
            minimizer.tell(trial, loop.value(trial))
        while (trial := minimizer.ask()) is not None:
            minimizer.tell(trial, loop.value(trial))
            told.append(trial)
        assert minimizer.done
        result = minimizer.result()

    count = len(stored["trials.value"])
    assert result.nfev == stored["nfev"] + len(told)
    assert len(result.trials.value) == count + len(told)
    assert_begins_with(result, stored, fields.TRIALS, np.s_[:count])
    assert_begins_with(result, stored, fields.HISTORY, history)
    if loop.noise:
        assert 0 < result.fun_stderr < loop.noise
        assert loop.fun(result.x) < loop.least + loop.noise
    else:
        assert (result.maxcv, result.fun) <= (stored["maxcv"], stored["fun"])
        assert result.maxcv == 0
        assert result.fun == pytest.approx(loop.least, abs=0.02)
    if name == "in_error_bars":
        _, covariance = scipy.optimize.curve_fit(
            lambda _, *p: calls.misfit(p), calls.TIMES, np.zeros(5), [1, 1]
        )
        np.testing.assert_allclose(result.covariance, covariance, rtol=1e-2)

    # The file now has records of both releases, and it opens again.
    with loop.open(path) as minimizer:
        names = ["nfev", *fields.ANSWER, *fields.TRIALS]
        assert_holds(minimizer.result(), fields.plain(result, names))


@pytest.mark.parametrize("name", calls.FRONTS)
def test_pickled_front_keeps_every_attribute(name):
    stored = unpickled(3, name)
    front = stored["stored"]
    assert isinstance(front, gfoi.Front)
    assert_holds(front, stored["fields"])
    assert len(front) == len(stored["fields"]["fun"]) > 1
    assert front.hypervolume() == pytest.approx(stored["volume"])


@pytest.mark.parametrize("name", calls.FRONTS)
def test_journal_of_pareto_opens_whole_and_goes_on(name, tmp_path):
    call, path, stored = calls.FRONTS[name], copied(name, tmp_path), unpickled(3, name)["fields"]
    points = []
    if name == "pareto_python":
        call = call._replace(fun=recording(call.fun, points))
    opened = call(call.budget, checkpoint=path)
    assert_holds(opened, stored, ["x", "fun", "nfev", "status"])
    assert len(points) <= 1  # This is the check that the function has not changed.

    points.clear()
    continued = call(call.more, checkpoint=path)
    assert stored["nfev"] < continued.nfev <= call.more["max_evals"]
    assert len(points) <= continued.nfev - stored["nfev"] + 1
    # Each stored point is still on the front, or a point that dominates it is.
    assert (continued.fun[:, None] <= stored["fun"]).all(axis=2).any(axis=0).all()
    # Under the true front, √f + √g = √2, lies an area of 2/3.
    assert opened.hypervolume([2, 2]) < continued.hypervolume([2, 2]) < 4 - 2 / 3


@RESTORES
@pytest.mark.parametrize("name", calls.TRANSFORMS)
def test_training_state_keeps_every_attribute_and_gives_the_same_next_update(name, restore):
    stored = unpickled(3, name)
    state = restore(3, calls.TRANSFORMS[name].init(calls.PARAMS), name)
    assert_holds(state, stored["fields"])
    updates, state = calls.UPDATES[name](None, state, calls.PARAMS)
    chex.assert_trees_all_close(updates, stored["next"], rtol=1e-3, atol=1e-6)
    assert state.count == stored["fields"]["count"] + 1


@RESTORES
def test_a_state_with_no_moments_for_masked_leaves_goes_on_with_their_exact_gradients(restore):
    options = {"key": 5, "num_samples": 16, "aux_like": calls.AUX, "mask": {"w": True, "b": False}}
    opt = gfoi.smoothed_adam(calls.with_aux, add_to_updates=True, **options)
    # Orbax restores only into the very shapes that it stored.
    blank = (calls.TRANSFORMS["adam_aux"] if restore is by_orbax else opt).init(calls.PARAMS)
    stored, state = unpickled(3, "adam_aux"), restore(3, blank, "adam_aux")
    assert_holds(state, stored["fields"])
    exact = {"w": np.zeros((2, 2), np.float32), "b": np.float32([3, -1])}
    updates, state = jax.jit(opt.update)(exact, state, calls.PARAMS)
    np.testing.assert_allclose(updates["w"], stored["next"]["w"], rtol=1e-3)
    np.testing.assert_array_equal(np.sign(updates["b"]), [-1, 1])
    chex.assert_trees_all_equal_shapes_and_dtypes(state, opt.init(calls.PARAMS))


@RESTORES
def test_adaptive_state_keeps_every_attribute_and_goes_on_to_the_minimum(restore):
    stored = unpickled(3, "adaptive")
    search = stored["search"]
    state = restore(3, search.init(calls.X0), "adaptive")
    assert_holds(state, stored["fields"], rtol=1e-6)
    state, _ = search.run(state, jax.random.key(0), 100)
    assert state.count == 103
    np.testing.assert_allclose(state.best_x, [0, 0.3, 0.3], atol=0.02)


@pytest.mark.parametrize("name", ["solution", "solution_fit", "solution_noise"])
def test_pickled_solution_keeps_its_extra_attributes_also_as_a_pytree(name):
    stored = unpickled(3, name)
    solution = stored["stored"]
    assert isinstance(solution, gfoi.Solution)
    assert_holds(solution, stored["fields"])
    assert_holds(jax.tree.map(np.copy, solution), stored["fields"])
    assert_holds(pickle.loads(pickle.dumps(solution)), stored["fields"])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickled_classifier_keeps_its_parameters_and_fits_again():
    stored, (features, labels) = unpickled(3, "classifier"), calls.examples()
    assert_holds(model := stored["model"], stored["fields"])
    assert model.get_params().items() >= stored["params"].items()
    assert model.fit(-features, labels).score(-features, labels) > 0.9


def test_pickled_sampler_keeps_its_seed():
    suggested = calls.suggested(unpickled(3, "sampler"))
    assert suggested == calls.suggested(gfoi_jax.optuna.Sampler(seed=11))
    assert suggested != calls.suggested(gfoi_jax.optuna.Sampler(seed=12))
