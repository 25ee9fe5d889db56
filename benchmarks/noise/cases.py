"""The runs of the noisy benchmark, in a half for tuning and a half that is held out."""

from typing import NamedTuple

import numpy as np

from benchmarks.noise.methods import METHODS
from benchmarks.problems import noisy
from benchmarks.problems.simulations import SIMULATIONS

# A regret counts as no less than this share of the start's, so that no one run decides a mean.
LEAST_REGRET = 1e-10
MORE_WILD = "2 to 6"
SIZES = ("2", "6", MORE_WILD, "20", "100")


class Case(NamedTuple):
    """`source` is "bbob", "more_wild" or a simulation's name, and `number` says which problem."""

    source: str
    number: int
    size: int
    kind: str
    level: float
    seed: int

    def problem(self):
        if self.source == "bbob":
            return noisy.of_bbob(self.number, self.size, self.kind, self.level, self.seed)
        if self.source == "more_wild":
            return noisy.of_more_wild(self.number, self.kind, self.level)
        return SIMULATIONS[self.source](self.size, self.seed)


class Outcome(NamedTuple):
    """`error` is that of the reported value, in its standard errors. A peer has only a regret."""

    regret: float
    success: float = np.nan
    error: float = np.nan


def cases(size, is_held_out):
    """Every second problem is held out. The kinds and the levels of noise take turns."""
    half, repeats = int(is_held_out), 1 if size == "100" else 2
    if size == MORE_WILD:
        # The two starts of one function stay in the same half.
        problems = noisy.small_more_wild()
        stems = [problem.name.split("_")[0] for problem in problems]
        own = list(dict.fromkeys(stems))[half::2]
        each = [("more_wild", n, len(p.start)) for n, p in enumerate(problems) if stems[n] in own]
        simulations = []
    else:
        each = [("bbob", function, int(size)) for function in range(1 + half, 25, 2)]
        simulations = [
            Case(name, 0, int(size), "simulation", 0, seed)
            for name in list(SIMULATIONS)[half::2]
            for seed in range(2 * repeats - (repeats > 1))
        ]
    turns = enumerate((problem, seed) for seed in range(repeats) for problem in each)
    return [
        Case(*problem, noisy.KINDS[n % 5], noisy.LEVELS[(n + 2 * seed + n // 5) % 4], seed)
        for n, (problem, seed) in turns
    ] + simulations


def outcome(method, evals_per_coordinate, *case):
    problem, seed = (case := Case(*case)).problem(), 100 * case.seed + case.number
    rng, budget = np.random.default_rng([seed, 1]), evals_per_coordinate * case.size
    with np.errstate(all="ignore"):
        found = METHODS[method](problem, lambda x: problem.draw(x, rng), budget, seed)
        x = getattr(found, "x", found)
        regret = max(np.nan_to_num(problem.regret(x), nan=np.inf), LEAST_REGRET)
        if found is x:
            return Outcome(regret)
        return Outcome(
            regret, found.success, (found.fun - problem.mean(x)) / np.float64(found.fun_stderr)
        )
