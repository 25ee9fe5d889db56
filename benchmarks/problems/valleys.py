"""Valleys with kinks: L1 distances to a matrix through its Cholesky factor, and to a point."""

import numpy as np
from scipy import stats

SIZE = 5
LOWER = np.tril_indices(SIZE)
# Takes a vector to the lower triangle of a matrix.
PLACES = np.eye(SIZE**2)[np.ravel_multi_index(LOWER, (SIZE, SIZE))]
IDENTITY = np.eye(SIZE)[LOWER]


def random_goal(seed):
    basis = stats.special_ortho_group.rvs(SIZE, random_state=seed)
    return basis * np.geomspace(0.1, 10, SIZE) @ basis.T


def distance(matrix, goal):
    return abs(matrix - goal).sum()


def relative_error(found, goal):
    return np.linalg.norm(found - goal) / np.linalg.norm(goal)


def from_factor(vector):
    factor = (vector @ PLACES).reshape(SIZE, SIZE)
    return factor @ factor.T


def factor_distance(vector, goal):
    return distance(from_factor(vector), goal)


def on_a_factor(seed):
    """The loss, its start and arguments, and what measures an answer's error."""
    goal = random_goal(seed)

    def error(x):
        return relative_error(from_factor(x), goal)

    return factor_distance, IDENTITY, (goal,), error


def rotated_distance(x, matrix, goal):
    return abs(matrix @ (x - goal)).sum()


def rotated(seed, size=30):
    basis = stats.special_ortho_group.rvs(size, random_state=seed)
    goal = np.random.default_rng(seed).normal(size=size)
    args = np.geomspace(1, 30, size)[:, None] * basis, goal
    return rotated_distance, np.zeros(size), args, lambda x: relative_error(x, goal)
