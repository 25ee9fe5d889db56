"""The scorecard's verdicts, its cache, and the known minima by which it judges a batch."""

import numpy as np
import pytest
import scipy.optimize

from benchmarks.problems.known_minima import KINDS
from benchmarks.scorecard import batches, cache, comparison
from benchmarks.scorecard.outcome import Measured, Outcome
from benchmarks.scorecard.sides import Side


def problem(name, seed=0):
    return {field: rows[0].astype(float) for field, rows in KINDS[name].batch(1, seed).items()}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["bounds", "constraint"])
def test_slsqp_finds_the_known_answer(name, seed):
    kind, data = KINDS[name], problem(name, seed)
    units, options = data["units"], {"method": "SLSQP", "tol": 1e-14}
    if kind.constraint:
        inside = {"type": "ineq", "fun": lambda u: -kind.constraint(u * units, data, np)}
        options["constraints"] = inside
    else:
        options["bounds"] = np.transpose([data["lower"] / units, data["upper"] / units])
    found = scipy.optimize.minimize(
        lambda u: kind.value(u * units, data) / data["factor"], data["x0"] / units, **options
    )
    np.testing.assert_allclose(found.x, data["answer"] / units, atol=1e-4)


@pytest.mark.parametrize("name", KINDS)
def test_the_answer_meets_every_target_and_a_success_short_of_it_is_false(name):
    kind, data = KINDS[name], problem(name)
    assert batches.judged(kind, data, data["answer"], 1, True) == (1, 1, True, False)
    short = data["answer"] + (data["x0"] - data["answer"]) / 10
    assert batches.judged(kind, data, short, 1, True).false
    assert not batches.judged(kind, data, short, 1, False).false


def test_an_answer_that_comes_later_scores_less():
    kind, data = KINDS["bowls"], problem("bowls")
    # The budgets run from 500 to 50,000, so this is half of their range on a log scale.
    assert batches.judged(kind, data, data["answer"], 5_000, True).score == 0.5


def test_an_infeasible_success_is_false():
    data = problem("bounds")
    outside = data["upper"] + data["units"]
    assert batches.judged(KINDS["bounds"], data, outside, 1, True) == (0, 1, True, True)


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ([0.1] * 8, "better"),
        ([-0.1] * 8, "worse"),
        ([0.1, -0.1] * 4, "same"),
        ([0] * 8, "identical"),
        ([-0.1] * 7, "too few runs"),
    ],
)
def test_verdicts(changes, verdict):
    old, new = [Outcome(0.5, 10)] * len(changes), [Outcome(0.5 + c, 10) for c in changes]
    cells, is_harmed = comparison.compare(old, new)
    assert cells[comparison.HEADER.index("Verdict")] == verdict
    assert is_harmed == (verdict == "worse")


def test_one_more_false_success_does_harm():
    old = [Outcome(0.5, 10, True, False)] * 8
    assert comparison.compare(old, [*old[1:], Outcome(0.5, 10, True, True)]).is_harmed


def test_the_cache_serves_only_the_same_package_phases_context_and_case(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "FOLDER", tmp_path)
    side, task = Side("one", tmp_path, "abc"), ("smooth", (5, 1))
    measured = Measured([Outcome(0.5, 10, True, False)], 1.0)
    cache.Cache(side, "jax 1").write(task, measured)
    assert cache.Cache(side._replace(title="two"), "jax 1").read(task) == measured
    assert cache.Cache(side._replace(digest="abd"), "jax 1").read(task) is None
    assert cache.Cache(side._replace(without="multistart"), "jax 1").read(task) is None
    assert cache.Cache(side, "jax 2").read(task) is None
    assert cache.Cache(side, "jax 1").read(("smooth", (5, 2))) is None
    (path,) = tmp_path.rglob("*.json")
    path.write_text(path.read_text()[:-5])
    assert cache.Cache(side, "jax 1").read(task) is None
