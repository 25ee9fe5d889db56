"""What the tests of several objectives share."""

import numpy as np


def bowls(x):
    return x @ x, (x - 1) @ (x - 1)


class Recorded:
    """Notes each point, and what each call that did not fail returned."""

    def __init__(self, fun):
        self.fun, self.points, self.values = fun, [], []

    def __call__(self, x):
        self.points.append(x.copy())
        self.values.append(self.fun(x))
        return self.values[-1]


def undominated(values):
    """By brute force, the distinct rows that no other dominates, sorted."""
    values = np.unique(values, axis=0)
    return values[(values[:, None] >= values).all(axis=2).sum(axis=1) == 1]


def assert_same(one, other):
    np.testing.assert_equal(vars(one), vars(other))
