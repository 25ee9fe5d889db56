"""Each termination criterion alone, on made-up sequences of values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gfoi_jax import Info, Status
from gfoi_jax.families.base import Width
from gfoi_jax.phases.termination import Criteria, Termination

# With d = 4 and N = 6, the window has 30 steps and the patience is 140.
CRITERIA = Criteria.of(4, 6)
WIDE, COLLAPSED, EXPLODED = Width(), Width(is_collapsed=True), Width(is_exploded=True)
CASES = {
    "no valid value": ({}, lambda n: (np.inf, np.inf), Status.NO_VALID_VALUE, 100),
    "flat": ({}, lambda n: (3, 3), Status.FLAT, 100),
    "minus infinity": ({}, lambda n: (-np.inf if n == 7 else 1, 2), Status.UNBOUNDED, 7),
    "exploded while falling": ({"width": EXPLODED}, lambda n: (-n, 0), Status.UNBOUNDED, 1),
    "collapsed": ({"width": COLLAPSED}, lambda n: (1, 2), Status.CONVERGED, 1),
    "values agree to rounding": ({}, lambda n: (1, 1 + 1e-13), Status.CONVERGED, 30),
    # The first window counts as a gain.
    "no gain": ({}, lambda n: (n, n + 1), Status.STALLED, 30 + 141),
    # The plateau is seen from step 2 on, and 11 repeats beyond a fifth of the run are too many.
    "plateau, with rounds": (
        {"criteria": Criteria.of(4, 6, has_rounds=True)},
        lambda n: (1, 2),
        Status.STALLED,
        14,
    ),
    "hopeless round": ({"incumbent": 0.0}, lambda n: (100 - n / 100, 101), Status.STALLED, 30),
    "back in the band": (
        {"low": 0.9, "high": 1.1},
        lambda n: (1, 1 + 0.95 / n),
        Status.CONVERGED,
        10,
    ),
    # Three integers need 10 + 25·3/6 repeats, from step 2 on.
    "discrete moves": (
        {"criteria": Criteria.of(4, 6, num_neighbours=3)},
        lambda n: (1, 5),
        Status.CONVERGED,
        23,
    ),
    "only the budget": (
        {"criteria": Criteria.of(4, 6, ends_by_budget=True)},
        lambda n: (1, 2),
        Status.RUNNING,
        400,
    ),
    "steady gains": ({}, lambda n: (-n, 0), Status.RUNNING, 400),
}


def ending(values, xp, criteria=CRITERIA, width=WIDE, **fields):
    """The first status other than RUNNING, and its step."""
    state = Termination.start(xp.asarray(np.inf))._replace(**jax.tree.map(xp.asarray, fields))

    def update(state, least, greatest, count):
        return criteria.update(state, Info(least, greatest, *[0] * 5), count, width, least)

    update = jax.jit(update) if xp is jnp else update
    for count in range(1, 401):
        with np.errstate(all="ignore"):
            state = update(state, *np.array(values(count), float), np.int32(count))
        if state.status != Status.RUNNING:
            break
    return int(state.status), count


@pytest.mark.parametrize("xp", [np, jnp], ids=["NumPy", "JAX"])
@pytest.mark.parametrize("name", CASES)
def test_criterion_ends_the_run_at_the_step_that_the_manual_gives(name, xp, x64):
    options, values, status, step = CASES[name]
    assert ending(values, xp, **options) == (status, step)
