import chex
import jax
import numpy as np
import pytest

import gfoi_jax as gfoi
from gfoi_jax.sampling import PaddedSizes
from gfoi_jax.space.constraints import Columns
from gfoi_jax.step.objective import Objective
from gfoi_jax.step.stepper import Stepper
from tests.helpers import KEY, sphere


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "constraints"), [("full", None), ("diagonal", lambda x: 1 - x[:2])]
)
def test_step_with_padding_is_the_step_of_that_size(covariance, constraints):
    family = gfoi.AdaptiveGaussian(covariance=covariance)
    objective, stepper = Objective(sphere, constraints), Stepper(family)
    first = stepper.init(family.prepare(np.arange(5.0)), constraints and Columns(2, 0))

    @jax.jit
    def outcome(stepper):
        state, infos = jax.lax.scan(
            lambda state, key: stepper.step(state, key, objective), first, jax.random.split(KEY, 3)
        )
        return state.mean, state.best_x, infos

    for doublings in (0, 2):
        padded = outcome(stepper.with_padding(PaddedSizes(np.int32(doublings), 6, 4)))
        exact = outcome(stepper._replace(num_samples=6 << doublings))
        chex.assert_trees_all_close(padded, exact, rtol=1e-3, atol=1e-5)
