"""What counts as a number when a user's function returns it."""

from decimal import Decimal
from fractions import Fraction

import chex
import numpy as np
import pytest

import gfoi_jax as gfoi
from gfoi_jax.step.returned import ReturnError, as_rows, as_values
from tests.helpers import KEY


@pytest.mark.parametrize(
    ("returned", "expected"),
    [
        (np.ma.masked, np.nan),
        (np.ma.array([4, 5], mask=[True, False]), [np.nan, 5]),
        ([np.ma.masked, 2.0], [np.nan, 2]),
        (Decimal("0.25"), 0.25),
        ([Fraction(1, 4), Decimal("NaN"), 3], [0.25, np.nan, 3]),
        (np.array([Fraction(1, 4), Decimal(2)]), [0.25, 2]),
        (-Fraction(10**400), -np.inf),
    ],
)
def test_values_and_constraints_become_floats(returned, expected):
    np.testing.assert_array_equal(as_values(returned, np.shape(expected)), expected)
    np.testing.assert_array_equal(as_rows(returned, ()), np.ravel(expected))


@pytest.mark.parametrize("returned", ["1", np.array("1", object), np.ma.array(1j), {"loss": 1}])
def test_other_things_are_still_refused(returned):
    with pytest.raises(ReturnError, match="where one real number should be"):
        as_values(returned, ())


def test_several_values_for_one_point_are_referred_to_pareto():
    with pytest.raises(ReturnError, match="For several objectives use pareto"):
        as_values((1.0, 2.0), ())


def test_tell_takes_masked_values_for_nan():
    search = gfoi.Search(num_samples=4)
    batch = search.ask(state := search.init(np.zeros(2)), KEY)
    masked = search.tell(state, batch, np.ma.masked_less([3, -1, 2, 5], 0))
    chex.assert_trees_all_equal(masked, search.tell(state, batch, [3, np.nan, 2, 5]))


def test_a_masked_value_or_constraint_is_never_the_answer():
    def at_least_one(x):
        return np.ma.masked if x[0] < 1 else -Fraction(x[0])

    options = {"jit": False, "surrogate": False, "num_steps": 40}
    by_value = gfoi.minimize(lambda x: -at_least_one(x), [2.0], **options)
    by_constraint = gfoi.minimize(lambda x: x[0], [2.0], constraints=at_least_one, **options)
    for result in (by_value, by_constraint):
        assert 1 <= result.x[0] == result.fun < 1.05
