"""`Sampler`, in the ways that Optuna's users run a study."""

import math
import pickle
import subprocess
import sys

import numpy as np
import optuna
import pytest
from hypothesis import given
from hypothesis import strategies as st
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution
from scipy.spatial.distance import pdist

from gfoi_jax.optuna import Sampler
from gfoi_jax.optuna.space import ParameterSpace

optuna.logging.set_verbosity(optuna.logging.ERROR)
PLANE = {"x": FloatDistribution(-5, 5), "y": FloatDistribution(-5, 5)}
KINDS = {
    "plain": FloatDistribution(-3, 1e9),
    "log": FloatDistribution(1e-300, 1e300, log=True),
    "stepped": FloatDistribution(0.1, 0.7, step=0.1),
    "integer": IntDistribution(-4, 11, step=5),
    "log integer": IntDistribution(1, 1000, log=True),
    "seed": IntDistribution(0, 2**62),
    "choice": CategoricalDistribution([None, "a", 2.5, True]),
}


def bowl(trial):
    x, y = trial.suggest_float("x", -5, 5), trial.suggest_float("y", -5, 5)
    return (x - 2) ** 2 + 3 * (y + 1) ** 2


def run(objective, n_trials, seed=0, direction="minimize", **options):
    study = optuna.create_study(sampler=Sampler(seed=seed), direction=direction)
    study.optimize(objective, n_trials, **options)
    return study


def points(study):
    return [list(trial.params.values()) for trial in study.trials]


def test_either_direction_takes_the_same_path_to_many_digits():
    down, up = run(bowl, 40), run(lambda trial: -bowl(trial), 40, direction="maximize")
    assert down.best_value < 1e-12
    assert points(down) == points(up) != points(run(bowl, 40, seed=1))


@given(st.integers(0, 1_000))
def test_every_kind_of_parameter_survives_the_way_to_a_row_and_back(seed):
    params = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed)).ask(KINDS).params
    back = ParameterSpace(KINDS).params(ParameterSpace(KINDS).row(params))
    assert back.pop("choice") == params.pop("choice")
    assert back == pytest.approx(params, rel=1e-9)
    assert {name: type(back[name]) for name in back} == {n: type(params[n]) for n in params}


def test_every_kind_of_parameter_is_searched_within_its_range():
    def objective(trial):
        rate = trial.suggest_float("rate", 1e-6, 1, log=True)
        width = trial.suggest_int("width", 1, 1000, log=True)
        step, count = trial.suggest_float("step", 0.1, 0.7, step=0.1), trial.suggest_int("n", 3, 3)
        is_right = trial.suggest_categorical("kind", [None, "a", 2.5]) == "a"
        return math.log10(rate / 1e-2) ** 2 + math.log10(width / 200) ** 2 + step + count - is_right

    best = run(objective, 60).best_params
    assert (best["kind"], best["step"], best["n"]) == ("a", 0.1, 3)
    assert (best["rate"], best["width"]) == pytest.approx((1e-2, 200), rel=0.3)


def test_conditional_parameters_and_ranges_that_depend_on_others():
    def objective(trial):
        if trial.suggest_categorical("model", ["tree", "net"]) == "tree":
            return 0.5 + abs(trial.suggest_int("depth", 1, 9) - 4)
        top = trial.suggest_float("top", 1, 2)
        return (top - 1.5) ** 2 + (trial.suggest_float("below", 0, top) - 1.2) ** 2

    study = run(objective, 60)
    assert study.best_value < 1e-3
    assert all(t.params["below"] <= t.params["top"] for t in study.trials if "top" in t.params)


def test_two_ranges_are_not_misread_as_pairs_of_bounds():
    def objective(trial):
        return trial.suggest_float("a", 0, 0.5) + trial.suggest_int("b", 32, 512, log=True)

    assert run(objective, 25).best_value < 33


def test_a_branch_with_no_parameters_is_not_run_again_and_again():
    def objective(trial):
        if trial.suggest_categorical("model", ["plain", "tuned"]) == "plain":
            return 5.0
        return bowl(trial)

    study = run(objective, 40)
    assert sum(trial.params["model"] == "plain" for trial in study.trials) <= 10
    assert study.best_value < 0.1


def test_a_sweep_of_enqueued_trials_still_searches_the_other_parameters():
    study = run(bowl, 8)
    for _ in range(15):
        study.enqueue_trial({"x": 0.5})
    study.optimize(bowl, 15)
    assert len({trial.params["y"] for trial in study.trials[8:]}) > 10


def test_trials_from_a_study_with_other_distributions():
    def objective(trial, choices, log):
        return trial.suggest_categorical("k", choices) + trial.suggest_float("x", 1, 9, log=log)

    study = optuna.create_study(sampler=Sampler(seed=0))
    study.add_trials(run(lambda trial: objective(trial, [3, 2], False), 5).trials)
    study.add_trials(run(lambda trial: objective(trial, [2, 1, 0], True), 1).trials)
    study.optimize(lambda trial: objective(trial, [2, 1, 0], True), 20)
    assert study.best_value < 1.01


def test_failed_pruned_and_infinite_trials_are_avoided():
    def objective(trial):
        value = bowl(trial)
        if trial.params["x"] < -1:
            raise RuntimeError
        if trial.params["y"] > 1:
            raise optuna.TrialPruned
        return math.inf if trial.params["y"] < -4 else value

    study = run(objective, 50, catch=RuntimeError)
    assert study.best_value < 1e-8
    assert {trial.state.name for trial in study.trials} == {"COMPLETE", "FAIL", "PRUNED"}


def test_hyperband_which_shows_the_sampler_one_bracket_at_a_time():
    def objective(trial):
        value = bowl(trial)
        for step in range(9):
            trial.report(value + 1 / (step + 1), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    pruner = optuna.pruners.HyperbandPruner(1, 9)
    study = optuna.create_study(study_name="h", sampler=Sampler(seed=0), pruner=pruner)
    study.optimize(objective, 60)
    assert study.best_value < 1e-2


def test_enqueued_trials_are_learnt_at_their_own_points():
    study = run(bowl, 3)
    for params in ({"x": -4}, {"x": 4, "y": 4}, {"y": 3}, {"x": 9, "y": 0}):
        study.enqueue_trial(params)
    with pytest.warns(UserWarning, match="out of range"):
        study.optimize(bowl, 40)
    known = study.sampler._mirror._study.result().trials
    x, y = (10 * known.x["numbers"] - 5).T
    np.testing.assert_allclose(known.value, (x - 2) ** 2 + 3 * (y + 1) ** 2, atol=1e-9)
    assert len(x) == 43 - 2  # The last is not yet heard of, and one lies out of range.
    assert study.best_value < 1e-10


@pytest.mark.skipif(not hasattr(optuna.Trial, "set_constraint"), reason="It needs Optuna 5.")
def test_constraints():
    def objective(trial):
        value = bowl(trial)
        trial.set_constraint("x", trial.params["x"] - 1)
        return value

    assert run(objective, 50).best_params == pytest.approx({"x": 1, "y": -1}, abs=1e-4)


def test_threads():
    study = run(bowl, 80, n_jobs=4)
    assert [trial.state.name for trial in study.trials] == ["COMPLETE"] * 80
    assert study.best_value < 1e-2


def test_a_new_sampler_for_every_trial_learns_from_the_storage():
    storage = optuna.storages.InMemoryStorage()
    optuna.create_study(storage=storage, study_name="s")
    for _ in range(30):
        study = optuna.load_study(study_name="s", storage=storage, sampler=Sampler(seed=0))
        study.optimize(bowl, 1)
    assert study.best_value < 1e-2
    assert pdist(points(study)).min() > 0


def test_samplers_with_one_seed_keep_away_from_each_others_running_trials():
    storage = optuna.storages.InMemoryStorage()
    optuna.create_study(storage=storage, study_name="s", sampler=Sampler(seed=0)).optimize(bowl, 8)
    studies = [
        optuna.load_study(study_name="s", storage=storage, sampler=Sampler(seed=0))
        for _ in range(4)
    ]
    asked = [list(study.ask(PLANE).params.values()) for study in studies]
    assert len(studies[-1].sampler._mirror._study.elsewhere) == 3
    assert pdist(asked).min() > 0.01


@pytest.mark.slow
def test_two_processes_share_a_database(tmp_path):
    url = f"sqlite:///{tmp_path / 'study.db'}"
    study = optuna.create_study(storage=url, study_name="s")
    program = f"""
import optuna
from gfoi_jax.optuna import Sampler
study = optuna.load_study(study_name="s", storage={url!r}, sampler=Sampler(seed=0))
study.optimize(lambda trial: (trial.suggest_float("x", -5, 5) - 2) ** 2, 15)
"""
    both = [subprocess.Popen([sys.executable, "-c", program]) for _ in range(2)]
    assert [process.wait() for process in both] == [0, 0]
    assert len(study.trials) == 30
    assert study.best_value < 1e-4
    study._storage._backend.engine.dispose()


def test_a_sampler_can_be_pickled_and_used_for_another_study():
    sampler = Sampler(seed=0)
    for centre in (-3, 3):
        study = optuna.create_study(study_name="same", sampler=sampler)
        study.optimize(lambda trial, c=centre: (trial.suggest_float("x", -5, 5) - c) ** 2, 25)
        assert study.best_params["x"] == pytest.approx(centre, abs=1e-5)
    study = optuna.create_study(sampler=pickle.loads(pickle.dumps(sampler)))
    study.optimize(bowl, 10)
    assert points(study) == points(run(bowl, 10))


def test_a_study_goes_on_after_every_point_has_been_tried():
    study = run(lambda trial: abs(trial.suggest_int("n", 1, 4) - 3), 20)
    assert {trial.params["n"] for trial in study.trials[:4]} == {1, 2, 3, 4}
    assert len(study.trials) == 20


def test_several_objectives_are_refused():
    study = optuna.create_study(sampler=Sampler(), directions=["minimize"] * 2)
    with pytest.raises(ValueError, match="2 objectives"):
        study.optimize(lambda trial: (bowl(trial), 0), 1)
