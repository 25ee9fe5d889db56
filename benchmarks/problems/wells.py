"""Functions whose local minima are all known. They take NumPy's or JAX's arrays."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, stats


class Wells(NamedTuple):
    """`fun(x, xp)`, the bounds of a box about its minima, and those minima."""

    fun: Callable
    lower: np.ndarray
    upper: np.ndarray
    minima: np.ndarray

    def start(self, key):
        return jax.random.uniform(key, self.lower.shape, minval=self.lower, maxval=self.upper)

    def nearest(self, points):
        """For each point, the number of the minimum within 1% of the box, or else −1."""
        errors = (abs(points[:, None] - self.minima) / (self.upper - self.lower)).max(axis=2)
        return np.where(errors.min(axis=1) < 0.01, errors.argmin(axis=1), -1)


def _grid(roots, size):
    return np.array(list(itertools.product(roots, repeat=size)))


def _box(size, reach):
    return np.full(size, -reach, float), np.full(size, reach, float)


def himmelblau():
    """Two copies of Himmelblau's function, which has four minima of 0 at the roots of two terms."""

    def terms(x, y):
        return x**2 + y - 11, x + y**2 - 7

    def fun(x, xp):
        return sum(xp.sum(term**2) for term in terms(x[::2], x[1::2]))

    roots = [optimize.fsolve(lambda p: terms(*p), guess) for guess in _grid((-3, 3), 2)]
    return Wells(fun, *_box(4, 5), _grid(roots, 2).reshape(16, 4))


def styblinski_tang():
    """Each coordinate has a deep and a shallow minimum."""

    def fun(x, xp):
        return xp.sum(x**4 - 16 * x**2 + 5 * x) / 2

    return Wells(fun, *_box(4, 5), _grid(np.sort(np.roots([4, 0, -32, 5]))[::2], 4))


def rastrigin():
    """Five wells in each of two coordinates, whose units differ a millionfold."""
    units = np.array([1e-3, 1e3])

    def fun(x, xp):
        return xp.sum((x / units) ** 2 + 10 - 10 * xp.cos(2 * np.pi * x / units))

    def slope(x):
        return 2 * x + 20 * np.pi * np.sin(2 * np.pi * x)

    roots = [optimize.brentq(slope, whole - 0.2, whole + 0.2) for whole in range(-2, 3)]
    return Wells(fun, -2.4 * units, 2.4 * units, units * _grid(roots, 2))


def kinked():
    """An L1 distance to the corners of a rotated cube, so that no ridge follows an axis."""
    turn = stats.special_ortho_group.rvs(4, random_state=0)

    def fun(x, xp):
        return 1 + xp.sum(abs(abs(x @ turn) - 1) * np.array([1, 2, 3, 5]))

    return Wells(fun, *_box(4, 2.5), _grid((-1, 1), 4) @ turn.T)


WELLS = {
    "Himmelblau twice, d = 4": himmelblau,
    "Styblinski-Tang, d = 4": styblinski_tang,
    "Rastrigin in mixed units, d = 2": rastrigin,
    "Rotated kinks, d = 4": kinked,
}
