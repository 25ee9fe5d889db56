"""How many of BBOB's targets does each optimiser reach, and how soon?

All 24 functions, instances 1 to 3, 2,000·d evaluations, x0 uniform on [−4, 4]^d, a first σ of 2,
float64. There are 51 targets, from 1e2 down to 1e-8 above the optimum. *Reached* is the share of
(problem, target) pairs met within the budget. *Area* is that share, averaged over 60 log-spaced
budgets from 10·d up.

lq-CMA-ES takes an hour for each instance and seed at d = 20. So there it runs only the first of
each, and at d = 10 the first seed. A row gives ours on the same problems. Each problem's
result is kept in the output folder, for `--reuse`.
"""

import contextlib
import functools
import itertools

import cma
import cocoex
import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from evosax.algorithms import CMA_ES
from tqdm.auto import tqdm

import gfoi_jax as gfoi
from benchmarks import harness

TARGETS = np.logspace(2, -8, 51)
EVALS_PER_DIMENSION = 2_000
SIGMA = 2.0
GROUPS = {
    "separable": range(1, 6),
    "moderate": range(6, 10),
    "ill-conditioned": range(10, 15),
    "multimodal": range(15, 20),
    "weak structure": range(20, 25),
}


class Finished(Exception):
    """The budget is spent, or the last target is met."""


class Problem:
    """A function that notes when each target is first met, and ends the run itself."""

    def __init__(self, function, optimum, budget):
        self.function, self.budget, self.nfev, self.num_met = function, budget, 0, 0
        self.levels = (optimum + TARGETS).tolist()
        self.first_met = np.full(len(TARGETS), np.inf)

    @classmethod
    def of(cls, function, size, instance, budget):
        bare = cocoex.BareProblem("bbob", function, size, instance)
        return cls(bare, bare.best_value(), budget)

    def __call__(self, x):
        value = self.function(x)
        self.nfev += 1
        while self.num_met < len(TARGETS) and value <= self.levels[self.num_met]:
            self.first_met[self.num_met] = self.nfev
            self.num_met += 1
        if self.nfev == self.budget or self.num_met == len(TARGETS):
            raise Finished
        return value


def ours(problem, x0, seed, **options):
    # Twice the budget, so that it is the problem that cuts the last step short, as for the peers.
    gfoi.minimize(problem, x0, key=seed, max_evals=2 * problem.budget, jit=False, **options)


def pycma(problem, x0, seed, minimize=cma.fmin2):
    minimize(problem, x0, SIGMA, {"seed": seed + 1, "verbose": -9, "verb_log": 0}, restarts=9)


@functools.cache
def evosax_steps(size):
    strategy = CMA_ES(population_size=4 + int(3 * np.log(size)), solution=np.zeros(size))
    params = strategy.default_params.replace(std_init=SIGMA)

    @jax.jit
    def start(key, x0):
        return strategy.ask(key, strategy.init(key, x0, params), params)

    @jax.jit
    def step(key, population, values, state):
        ask_key, tell_key = jax.random.split(jax.random.fold_in(key, state.generation_counter))
        state, _ = strategy.tell(tell_key, population, values, state, params)
        return strategy.ask(ask_key, state, params)

    return start, step


def evosax(problem, x0, seed):
    (start, step), key = evosax_steps(len(x0)), jax.random.key(seed)
    population, state = start(key, x0)
    while np.isfinite(points := np.array(population)).all():
        population, state = step(key, population, np.array([problem(x) for x in points]), state)


def differential_evolution(problem, x0, seed):
    bounds = [(-5, 5)] * len(x0)
    # With its default tolerance it would stop long before the budget ends.
    scipy.optimize.differential_evolution(problem, bounds, x0=x0, rng=seed, tol=0, polish=False)


METHODS = {
    "gfoi-jax": functools.partial(ours, sigma=SIGMA),
    "without the model": functools.partial(ours, sigma=SIGMA, surrogate=False),
    "paper's Gaussian": functools.partial(ours, family=gfoi.Gaussian()),
    "pycma IPOP": pycma,
    "lq-CMA-ES": functools.partial(pycma, minimize=cma.fmin_lq_surr2),
    "evosax CMA_ES": evosax,
    "SciPy DE": differential_evolution,
}


def first_met(method, size, seed, function, instance, budget):
    """The evaluation at which each target was first met."""
    rng = np.random.default_rng([seed, size, function, instance])
    problem = Problem.of(function, size, instance, budget)
    with contextlib.suppress(Finished):
        METHODS[method](problem, rng.uniform(-4, 4, size), int(rng.integers(2**30)))
    return problem.first_met


def trials(method, size, options):
    """The seeds and the instances."""
    if method != "lq-CMA-ES" or size < 10:
        return options.seeds, options.instances
    return options.seeds[:1], options.instances[: 1 if size >= 20 else None]


def curves(method, size, seeds, instances, options, suite="bbob", run=first_met):
    """The share of targets met at each budget: shaped seeds × functions × budgets."""
    functions, budget = (
        ([1], 100 * size) if options.quick else (range(1, 25), EVALS_PER_DIMENSION * size)
    )
    cases, rows = list(itertools.product(seeds, instances, functions)), []
    for seed, instance, function in tqdm(cases, desc=f"{method}, d={size}", disable=None):
        case = (method, size, seed, function, instance, budget)
        rows.append(harness.kept(options, suite, case, run, *case))
    budgets = np.geomspace(10 * size, budget, 60).round()
    met = np.reshape(rows, (len(seeds), -1, len(functions), len(TARGETS), 1)) <= budgets
    return budgets, met.mean(axis=(1, 3))


def cells(each):
    """From `curves`: what was reached, the area, and the area on each group."""
    shares, areas = each.mean(axis=1), dict(enumerate(each.mean(axis=(0, 2)), start=1))
    return [
        *(
            f"{s.mean():.3f} ({s.min():.3f} to {s.max():.3f})"
            for s in (shares[:, -1], shares.mean(1))
        ),
        *(f"{np.mean([areas.get(f, np.nan) for f in group]):.3f}" for group in GROUPS.values()),
    ]


def main() -> None:
    parser = harness.parser(__doc__, reuse=True)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--dimensions", nargs="+", type=int, default=[5, 10, 20])
    parser.add_argument("--instances", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    if options.quick:
        options.dimensions, options.instances, options.seeds = [5], [1], [0]
    jax.config.update("jax_enable_x64", True)
    harness.print_setup("cma", "evosax", "scipy", "coco-experiment")

    figure, axes = plt.subplots(
        1,
        len(options.dimensions),
        figsize=(11, 3.8),
        squeeze=False,
        sharey=True,
        layout="constrained",
    )
    rows = []
    for size, ax in zip(options.dimensions, axes[0], strict=True):
        for method in options.methods:
            own = trials(method, size, options)
            budgets, each = curves(method, size, *own, options)
            shares = each.mean(axis=1)
            ax.semilogx(budgets, shares.mean(axis=0), label=method)
            ax.fill_between(budgets, shares.min(axis=0), shares.max(axis=0), alpha=0.2)
            rows.append([str(size), method, *cells(each)])
            if own != trials("gfoi-jax", size, options):
                _, each = curves("gfoi-jax", size, *own, options)
                rows.append([str(size), "gfoi-jax, the same problems", *cells(each)])
        ax.set(title=f"BBOB, d = {size}", xlabel="evaluations")
    axes[0, 0].set_ylabel("share of targets reached")
    axes[0, 0].legend()
    figure.savefig(options.output / "bbob.png", dpi=90)
    print("The mean over the seeds, and their range. Then the area on each group.")
    harness.print_table(["d", "method", "reached", "area", *GROUPS], rows)


if __name__ == "__main__":
    main()
