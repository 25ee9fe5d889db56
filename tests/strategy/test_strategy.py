"""One strategy serves `solve` and `minimize`, and takes a new phase from one file."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import gfoi_jax as gfoi
from gfoi_jax.phases.status import Outcome
from gfoi_jax.strategy import local_search, transitions

X0, GOAL = np.array([1.0, -1.0, 2.0]), np.array([0.3, 0.7, -0.4])
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
LOSSES = {
    "smooth": (lambda x: 1 + ((x - GOAL) @ TURN * np.array([1, 3, 9])) ** 2 @ np.ones(3), {}),
    "kinked": (lambda x: 1 + abs((x - GOAL) @ TURN).sum(), {}),
    "constrained": (lambda x: ((x - GOAL) ** 2).sum(), {"constraints": lambda x: 1 - x.sum()}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOSSES)
def test_solve_and_minimize_take_the_same_path_through_every_phase(name, x64):
    """The runs end at 1e-4, because in its last digits rounding decides a search's ranks. Only a
    search that has been through scale estimation and verification is CONVERGED."""
    fun, options = LOSSES[name]
    options = options | {"xtol": 1e-4, "surrogate": False}
    python = gfoi.minimize(fun, X0, jit=False, **options)

    def traced(x):
        jax.debug.callback(lambda x: points.append(np.array(x)), x)
        return fun(x)

    for run in (gfoi.solve, lambda *args, **more: gfoi.minimize(*args, jit=True, **more)):
        points = []
        result = run(traced, X0, **options)
        jax.effects_barrier()
        assert (result.status, result.nit) == (gfoi.Status.CONVERGED, python.nit)
        ours, theirs = (
            np.sort(np.reshape(x, (python.nit, -1)), axis=1) for x in (points, python.trials.x)
        )
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(result.x, python.x, rtol=1e-8)


@pytest.mark.slow
def test_the_phase_in_the_contributors_guide_runs_in_every_entry_point(monkeypatch, tmp_path):
    guide = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text()
    exec(re.search(r"```py\n(.*?)```", guide, re.DOTALL)[1], names := {})

    def needle(x):  # No search would come upon the lower value at whole numbers by itself.
        return ((x - 2.2) ** 2).sum() - (x == x.round()).all()

    assert gfoi.minimize(needle, [0.5, 0.5], jit=False).fun > -0.5
    rounding, next_phase = names["Rounding"], transitions.next_phase
    monkeypatch.setattr(transitions, "PHASES", (*transitions.PHASES, rounding))
    monkeypatch.setattr(local_search, "BRIEF", (*local_search.BRIEF, rounding))

    def with_rounding(outcome, facts):
        return rounding if outcome == Outcome.AT_REST else next_phase(outcome, facts)

    monkeypatch.setattr(transitions, "next_phase", with_rounding)
    results = [gfoi.minimize(needle, [0.5, 0.5], jit=jit) for jit in (False, True)]
    results.append(gfoi.solve(needle, [0.5, 0.5]))
    for num_steps in [*range(20, 60), None]:
        resumed = gfoi.minimize(
            needle, [0.5, 0.5], jit=False, num_steps=num_steps, checkpoint=tmp_path / "run"
        )
    assert [result.x.tolist() for result in results] == [[2, 2]] * 3
    np.testing.assert_array_equal(resumed.trials.x, results[0].trials.x)
