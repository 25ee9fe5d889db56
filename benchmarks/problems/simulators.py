"""Constrained problems as a simulator gives them: COCO's, and published ones with a flaw.

A `Referee` stands between a method and a problem. It adds the flaw, counts the calls, and ends the
run as soon as a point has been evaluated that truly solves the problem.
"""

import contextlib
import functools
import tempfile

import cocoex
import numpy as np

from benchmarks.problems.bbob import Finished
from benchmarks.problems.constrained import Problem, rounded

EQUALITY_TOL = 1e-6
FLAWS = ("kinked", "jumping", "noisy", "failing")
# The height of a jump and the noise's deviation, as shares of each constraint's spread in the box.
JUMP, NOISE = 1e-2, 1e-4
FAILURE_RATE = 0.1


@functools.cache
def _suite(size):
    return cocoex.Suite("bbob-constrained", "instances: 1", f"dimensions: {size}")


def from_coco(function, size):
    """A problem of bbob-constrained, and the feasible start that comes with it."""
    coco = _suite(size).get_problem_by_function_dimension_instance(function, size, 1)
    # COCO tells the optimum only by writing it to a file.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        coco._best_parameter("print")
        optimum = coco(np.loadtxt("._bbob_problem_best_parameter.txt"))
    bounds = coco.lower_bounds.copy(), coco.upper_bounds.copy()
    return Problem(coco, coco.constraint, *bounds, optimum), coco.initial_solution.copy()


class Referee:
    """`flaw` is one of `FLAWS`, or None. `solved_at` is the call that solved the problem."""

    def __init__(self, problem, budget, seed=0, flaw=None):
        self.problem, self.budget, self.flaw = problem, budget, flaw
        self.nfev, self.solved_at, self._known = 0, np.inf, {}
        self._rng = np.random.default_rng([seed, 2])
        self._goal = problem.optimum + (1e-3 if flaw == "noisy" else 1e-6) * abs(problem.optimum)
        if flaw is not None:
            points = self._rng.uniform(problem.lower, problem.upper, (100, len(problem.lower)))
            levels = [np.ravel(problem.constraints(x)) for x in points]
            self._spreads = np.subtract(*np.quantile(levels, [0.75, 0.25], axis=0))

    def simulate(self, x):
        """One call: the value, the inequalities and the equalities."""
        problem, self.nfev = self.problem, self.nfev + 1
        value = problem.fun(x)
        below, equal = (
            np.ravel(f(x) if f else []) for f in (problem.constraints, problem.equalities)
        )
        fails = self.flaw == "failing" and self._rng.random() < FAILURE_RATE
        is_inside = np.all((problem.lower <= x) & (x <= problem.upper) & (x == rounded(problem, x)))
        is_feasible = is_inside and np.all(below <= 0) and np.all(np.abs(equal) <= EQUALITY_TOL)
        if is_feasible and value <= self._goal and not fails:
            self.solved_at = self.nfev
        if self.nfev >= min(self.budget, self.solved_at):
            raise Finished
        return (np.nan, np.nan * below, equal) if fails else (value, self._flawed(below), equal)

    def _flawed(self, below):
        """Only the noise changes which points seem feasible."""
        if self.flaw == "kinked":
            return np.max(below / self._spreads, keepdims=True)
        if self.flaw == "jumping":
            return np.ceil(below / (JUMP * self._spreads))
        if self.flaw == "noisy":
            return below + NOISE * self._spreads * self._rng.normal(size=len(below))
        return below

    # The peers ask for each part by itself. All parts at one point count as one call.

    def _once(self, x):
        if (key := np.asarray(x, float).tobytes()) not in self._known:
            self._known[key] = self.simulate(np.array(x, float))
        return self._known[key]

    def fun(self, x):
        return self._once(x)[0]

    def inequalities(self, x):
        return self._once(x)[1]

    def equalities(self, x):
        return self._once(x)[2]

    def constraints(self, x):
        """With each equality as two inequalities."""
        _, below, equal = self._once(x)
        return [*below, *(equal - EQUALITY_TOL), *(-equal - EQUALITY_TOL)]
