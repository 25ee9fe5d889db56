"""A stateful property test: `ask`, `tell`, `fail`, `add` and reopening, mixed in any order.

A twin without a file gets the same calls, and a plain dictionary records what was told.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import gfoi_jax as gfoi
from tests.helpers import assert_same

OPTIONS = [
    {},
    {"max_evals": 70, "sigma": 0.5},
    {"integrality": True, "max_evals": 200},
    {"num_restarts": 2, "surrogate": False},
    {"constraints": lambda x: 0.5 - x[0], "sigma": 1.0},
    {"xtol": 0.2, "max_evals": 400},
]


def loss(x):
    return float(np.sum(np.abs(x - [0.3, -1.2])))


class Machine(RuleBasedStateMachine):
    @initialize(options=st.sampled_from(OPTIONS))
    def begin(self, options):
        self.folder = Path(tempfile.mkdtemp())
        self.options = {"x0": [1, 2], "bounds": (-4, 4)} | options
        self.twin, self.saved = gfoi.Minimizer(**self.options), self.opened()
        self.out, self.finished, self.num_added = {}, [], 0

    def opened(self):
        return gfoi.Minimizer(checkpoint=self.folder / "run", **self.options)

    def teardown(self):
        if hasattr(self, "folder"):
            self.saved.close()
            shutil.rmtree(self.folder)

    def ask_one(self):
        trial, twin = self.saved.ask(), self.twin.ask()
        assert trial == twin
        if trial is not None:
            np.testing.assert_array_equal(trial.x, twin.x)
            assert trial.id not in self.out
            self.out[trial.id] = trial.x
        return trial

    def finish(self, id, fails):
        x = self.out.pop(id)
        for minimizer in (self.saved, self.twin):
            minimizer.fail(id) if fails else minimizer.tell(id, loss(x))
        self.finished.append((*x, np.nan if fails else loss(x)))

    @rule(count=st.integers(1, 12))
    def ask(self, count):
        for _ in range(count):
            self.ask_one()

    @precondition(lambda self: self.out)
    @rule(rng=st.randoms(use_true_random=True), count=st.integers(1, 12), fails=st.integers(0, 4))
    def tell_or_fail(self, rng, count, fails):
        for id in rng.sample(list(self.out), min(count, len(self.out))):
            self.finish(id, fails=fails == 4)

    @rule(count=st.integers(1, 40))
    def ask_and_tell(self, count):
        for _ in range(count):
            if (trial := self.ask_one()) is not None:
                self.finish(trial.id, fails=False)

    @rule(x=st.tuples(st.integers(-4, 4), st.integers(-4, 4)).map(np.array))
    def add(self, x):
        for minimizer in (self.saved, self.twin):
            minimizer.add(x, loss(x))
        self.finished.append((*x, loss(x)))
        self.num_added += 1

    @rule(closes=st.booleans())
    def reopen(self, closes):
        """A file that is copied while it is open is what a killed process leaves."""
        if closes:
            self.saved.close()
        data = (self.folder / "run").read_bytes()
        self.saved.close()
        (self.folder / "run").write_bytes(data)
        self.saved = self.opened()

    @invariant()
    def nothing_is_lost_or_moved(self):
        result = self.saved.result()
        assert {t.id: t.x.tolist() for t in self.saved.pending} == {
            id: x.tolist() for id, x in self.out.items()
        }
        assert result.nfev == len(self.finished) - self.num_added
        kept = np.column_stack([result.trials.x, result.trials.value])
        told = np.reshape(self.finished, (-1, 3))
        np.testing.assert_array_equal(*(rows[np.lexsort(rows.T)] for rows in (kept, told)))
        assert_same(result, self.twin.result())
        assert self.saved.done == self.twin.done

        is_feasible = (told[:, 0] >= 0.5) | ("constraints" not in self.options)
        if len(values := told[is_feasible & np.isfinite(told[:, 2]), 2]):
            assert result.fun == values.min() == loss(result.x)


TestAnyOrder = pytest.mark.slow(Machine.TestCase)
# Shrinking a failure would take minutes.
TestAnyOrder.settings = settings(max_examples=30, stateful_step_count=30, phases=[Phase.generate])
