import numpy as np
import pytest

import gfoi_jax as gfoi
from gfoi_jax.multiobjective import portfolio
from tests.multiobjective.problems import Recorded, assert_same, bowls, undominated


def holed(x):
    return np.nan if x[0] > 2.2 else gfoi.Evaluation(bowls(x), constraints=0.2 - x[1])


def run(path, fun=holed, **options):
    return gfoi.pareto(fun, [2, 2], **{"max_evals": 150, "jit": False} | options, checkpoint=path)


def interrupted(path, count):
    def fun(x):
        if len(recorded.points) > count:
            raise KeyboardInterrupt
        return holed(x)

    front = run(path, recorded := Recorded(fun))
    assert (front.status, front.nfev) == (gfoi.Status.INTERRUPTED, count)
    return recorded


@pytest.mark.parametrize("count", [2, 17, 101])
def test_a_resumed_run_repeats_one_call_and_ends_where_an_unbroken_one_does(count, tmp_path):
    interrupted(tmp_path / "run", count)
    assert_same(run(tmp_path / "run", rest := Recorded(holed)), run(None))
    assert len(rest.points) == 150 - count + 1


def test_a_larger_budget_continues_a_finished_run_and_a_smaller_one_is_refused(tmp_path):
    assert_same(run(tmp_path / "run"), run(tmp_path / "run"))
    assert_same(run(tmp_path / "run", max_evals=200), run(None, max_evals=200))
    with pytest.raises(ValueError, match="already at 200 evaluations"):
        run(tmp_path / "run")


def test_a_release_with_another_path_keeps_every_evaluation(tmp_path, monkeypatch):
    first = interrupted(tmp_path / "run", 100)
    monkeypatch.setattr(portfolio, "_MIN_TURN", 12)
    front = run(tmp_path / "run", rest := Recorded(holed))
    assert (front.nfev, len(rest.points)) == (150, 51)
    every = [own for own in first.values + rest.values if own is not np.nan]
    feasible = [own.value for own in every if own.constraints <= 0]
    np.testing.assert_array_equal(front.fun, undominated(feasible))


def test_a_torn_record_is_ignored(tmp_path):
    interrupted(path := tmp_path / "run", 30)
    path.write_bytes(path.read_bytes() + b"half a record")
    assert_same(run(path), run(None))


def test_another_calls_file_is_refused_and_left_as_it_is(tmp_path):
    run(own := tmp_path / "own", max_evals=20)
    gfoi.minimize(np.sum, [2, 2], num_steps=1, jit=False, checkpoint=(other := tmp_path / "other"))
    before = own.read_bytes(), other.read_bytes()
    with pytest.raises(ValueError, match="other settings: key"):
        run(own, key=1)
    with pytest.raises(ValueError, match=r"has 2 objectives.*this run 3 objectives"):
        run(own, lambda x: (*x, 0))
    with pytest.raises(ValueError, match="not from pareto"):
        run(other)
    with pytest.raises(ValueError, match="comes from pareto"):
        gfoi.minimize(np.sum, [2, 2], jit=False, checkpoint=own)
    assert before == (own.read_bytes(), other.read_bytes())


def test_a_changed_objective_is_refused(tmp_path):
    run(tmp_path / "run", bowls, max_evals=20)
    with pytest.raises(ValueError, match=r"have changed.*pass another path"):
        run(tmp_path / "run", lambda x: bowls(x + 0.1), max_evals=20)


def test_a_tighter_constraint_is_refused_even_where_it_still_holds(tmp_path):
    run(tmp_path / "run", bowls, max_evals=20, constraints=lambda x: x[0] - 9)
    with pytest.raises(ValueError, match=r"have changed.*pass another path"):
        run(tmp_path / "run", bowls, max_evals=20, constraints=lambda x: x[0] - 8)


def test_a_run_whose_calls_all_fail_gives_up_and_goes_on_once_they_work(tmp_path):
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        front = run(tmp_path / "run", lambda x: 1 / 0, on_error="skip", max_evals=10_000)
    assert (front.status, front.nfev < 150) == (gfoi.Status.NO_VALID_VALUE, True)
    assert "raise max_evals" in run(tmp_path / "run", max_evals=front.nfev).message
    assert len(run(tmp_path / "run", max_evals=250)) > 10
