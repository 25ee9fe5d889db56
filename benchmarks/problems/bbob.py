"""COCO's bbob and bbob-mixint suites, as functions that note when they meet each target."""

import contextlib
import tempfile

import cocoex
import numpy as np
import scipy.optimize

TARGETS = np.logspace(2, -8, 51)
# The first standard deviation of every method that takes one, on the bbob suite.
SIGMA = 2.0


class Finished(Exception):
    """The budget is spent, or the last target is met."""


class Problem:
    """A function that notes when each target is first met, and ends the run itself."""

    def __init__(self, function, optimum, budget, targets=TARGETS):
        self.function, self.budget, self.nfev, self.num_met = function, budget, 0, 0
        self.levels = (optimum + targets).tolist()
        self.first_met = np.full(len(targets), np.inf)

    @classmethod
    def of(cls, function, size, instance, budget):
        bare = cocoex.BareProblem("bbob", function, size, instance)
        return cls(bare, bare.best_value(), budget)

    def __call__(self, x):
        value = self.function(x)
        self.nfev += 1
        while self.num_met < len(self.levels) and value <= self.levels[self.num_met]:
            self.first_met[self.num_met] = self.nfev
            self.num_met += 1
        if self.nfev == self.budget or self.num_met == len(self.levels):
            raise Finished
        return value

    def fail(self):
        """Count a call that gave no value, and so meets no target."""
        self.nfev += 1
        if self.nfev == self.budget:
            raise Finished


class MixedProblem(Problem):
    """A problem of bbob-mixint. `stds` are a fifth of each range."""

    def __init__(self, function, size, instance, budget):
        self._suite = cocoex.Suite("bbob-mixint", f"instances: {instance}", f"dimensions: {size}")
        coco = self._suite.get_problem_by_function_dimension_instance(function, size, instance)
        # COCO tells the optimum only by writing it to a file.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            coco._best_parameter("print")
            super().__init__(coco, coco(np.loadtxt("._bbob_problem_best_parameter.txt")), budget)
        self.lower, self.upper = coco.lower_bounds.copy(), coco.upper_bounds.copy()
        self.bounds = scipy.optimize.Bounds(self.lower, self.upper)
        self.is_integer = np.arange(size) < coco.number_of_integer_variables
        self.stds = (self.upper - self.lower + self.is_integer) / 5


def case(size, seed, function, instance, budget):
    """A problem of the bbob suite, its start, and a seed for the method."""
    rng = np.random.default_rng([seed, size, function, instance])
    problem = Problem.of(function, size, instance, budget)
    return problem, rng.uniform(-4, 4, size), int(rng.integers(2**30))


def mixed_case(size, seed, function, instance, budget):
    """A problem of bbob-mixint, its start, and a seed for the method."""
    rng = np.random.default_rng([seed, size, function, instance])
    problem = MixedProblem(function, size, instance, budget)
    x0 = rng.uniform(problem.lower, problem.upper + problem.is_integer)
    return problem, np.where(problem.is_integer, np.floor(x0), x0), int(rng.integers(2**30))


def first_met(method, problem, x0, seed):
    """The evaluation at which `method(problem, x0, seed)` first met each target."""
    with contextlib.suppress(Finished):
        method(problem, x0, seed)
    return problem.first_met


def budgets(size, budget):
    """The numbers of evaluations over which an area averages the share of targets met."""
    return np.geomspace(10 * size, budget, 60).round()
