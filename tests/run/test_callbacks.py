"""A callback gets the result so far, and pays only for the fields that it reads."""

import copy
import pickle

import chex
import numpy as np
import pytest

import gfoi_jax as gfoi
from gfoi_jax.run.restarts.history import Log
from gfoi_jax.run.study.trial_log import TrialLog


def run(**options):
    return gfoi.minimize(lambda x: np.abs(x - 1).sum(), [0, 0], jit=False, **options)


def test_a_callback_that_reads_the_value_builds_no_history_and_no_trials(monkeypatch):
    calls, values = [], []
    for kind, name in ((Log, "history"), (TrialLog, "_merged")):
        method = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *args, own=method: calls.append(own) or own(*args))
    result = run(num_steps=30, callback=lambda so_far: values.append(so_far.fun))
    assert len(calls) == 2
    np.testing.assert_array_equal(values, np.minimum.accumulate(result.history.min_value[0]))


@pytest.mark.parametrize("kept", [lambda r: r, copy.copy, lambda r: pickle.loads(pickle.dumps(r))])
def test_a_result_that_is_read_later_is_still_that_of_its_step(kept):
    results = []
    run(num_steps=30, surrogate=False, callback=results.append)
    early, expected = kept(results[9]), run(num_steps=10, surrogate=False)
    assert isinstance(early, gfoi.Result)
    assert (early.status, early.nit, early.nfev) == (gfoi.Status.RUNNING, 10, expected.nfev)
    chex.assert_trees_all_equal(
        *((r.x, r.fun, r.history, r.trials.x, r.trials.value) for r in (early, expected))
    )
