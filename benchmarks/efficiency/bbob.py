"""How many of BBOB's targets does each optimiser reach, and how soon?

All 24 functions, instances 1 to 3, 2,000·d evaluations, x0 uniform on [−4, 4]^d, a first σ of 2,
float64. There are 51 targets, from 1e2 down to 1e-8 above the optimum. *Reached* is the share of
(problem, target) pairs met within the budget. *Area* is that share, averaged over 60 log-spaced
budgets from 10·d up.

lq-CMA-ES takes an hour for each instance and seed at d = 20. So there it runs only the first of
each, and at d = 10 the first seed. A row gives ours on the same problems. Each problem's
result is kept in the output folder, for `--reuse`. `--methods gfoi-jax` stands for `default` and
`no-model`.
"""

import argparse
import functools
import itertools

import cma
import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from evosax.algorithms import CMA_ES

import gfoi_jax as gfoi
from benchmarks import harness, tables
from benchmarks.problems import bbob
from benchmarks.problems.bbob import SIGMA

EVALS_PER_DIMENSION = 2_000
GROUPS = {
    "separable": range(1, 6),
    "moderate": range(6, 10),
    "ill-conditioned": range(10, 15),
    "multimodal": range(15, 20),
    "weak structure": range(20, 25),
}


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
    "default": functools.partial(ours, sigma=SIGMA),
    "no-model": functools.partial(ours, sigma=SIGMA, surrogate=False),
    "paper's Gaussian": functools.partial(ours, family=gfoi.Gaussian()),
    "pycma IPOP": pycma,
    "evosax CMA_ES": evosax,
    "SciPy DE": differential_evolution,
    "lq-CMA-ES": functools.partial(pycma, minimize=cma.fmin_lq_surr2),
}
LABELS = {"default": "gfoi-jax", "no-model": "with `surrogate=False`"}


def first_met(method, *case):
    return bbob.first_met(METHODS[method], *bbob.case(*case))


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
    cases = [
        (method, size, seed, function, instance, budget)
        for seed, instance, function in itertools.product(seeds, instances, functions)
    ]
    runs, budgets = harness.each(options, suite, run, cases), bbob.budgets(size, budget)
    met = runs.reshape(len(seeds), -1, len(functions), len(bbob.TARGETS), 1) <= budgets
    return budgets, met.mean(axis=(1, 3))


def cells(each):
    """From `curves`: what was reached and the area, each with its range over the seeds."""
    shares = each.mean(axis=1)
    return [
        f"{s.mean():.3f}" + f" ({s.min():.3f} to {s.max():.3f})" * (len(s) > 1)
        for s in (shares[:, -1], shares.mean(axis=1))
    ]


def by_group(each):
    """From `curves`: the area on each group of functions."""
    areas = dict(enumerate(each.mean(axis=(0, 2)), start=1))
    return [f"{np.mean([areas.get(f, np.nan) for f in group]):.3f}" for group in GROUPS.values()]


def rows(options, axes, groups):
    """The manual's rows. It also draws on `axes`, and adds a row to `groups` for each."""
    for size, ax in zip(options.dimensions, axes, strict=True):
        for method in options.methods:
            budgets, each = curves(method, size, *trials(method, size, options), options)
            label, shares = LABELS.get(method, method), each.mean(axis=1)
            ax.semilogx(budgets, shares.mean(axis=0), label=label)
            ax.fill_between(budgets, shares.min(axis=0), shares.max(axis=0), alpha=0.2)
            groups.append([str(size), label, *by_group(each)])
            yield [str(size), label, *cells(each)]
        fewer = trials("lq-CMA-ES", size, options)
        if "default" in options.methods and fewer != trials("default", size, options):
            # These cases have just been run.
            reusing = argparse.Namespace(**vars(options) | {"reuse": True})
            _, each = curves("default", size, *fewer, reusing)
            yield [str(size), "gfoi-jax, the same problems", *cells(each)]
        ax.set(title=f"BBOB, d = {size}", xlabel="evaluations")


def draw_saved_areas():
    """The manual's picture. It comes from the saved table, so it needs no new run of the peers."""
    saved = [row for row in tables.load("bbob")["tables"]["areas"]["rows"] if "same" not in row[1]]
    figure, axes = plt.subplots(1, 3, figsize=(10, 2.8), sharey=True, layout="constrained")
    for ax, (size, own) in zip(axes, itertools.groupby(saved, lambda row: row[0]), strict=True):
        areas = {method: float(area.split()[0]) for _, method, _, area in own}
        names = [method.replace("`", "") for method in areas]
        colours = ["C0" if method in LABELS.values() else "0.7" for method in areas]
        ax.bar_label(ax.barh(names, areas.values(), color=colours), fmt="%.2f", padding=2)
        ax.set(title=f"BBOB, d = {size}", xlabel="area (more is better)", xlim=(0, 0.6))
    axes[0].invert_yaxis()
    figure.savefig(tables.DOCS / "bbob.png", dpi=90)


def main() -> None:
    parser = harness.parser(__doc__, METHODS, jobs=True)
    parser.add_argument("--dimensions", nargs="+", type=int, default=[5, 10, 20])
    parser.add_argument("--instances", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    packages = "cma", "evosax", "scipy", "coco-experiment"
    report = harness.Report("bbob", parser, *packages, ours=list(LABELS))
    options = report.options
    if options.quick:
        options.dimensions, options.instances, options.seeds = [5], [1], [0]
    jax.config.update("jax_enable_x64", True)

    figure, axes = plt.subplots(
        1,
        len(options.dimensions),
        figsize=(11, 3.8),
        squeeze=False,
        sharey=True,
        layout="constrained",
    )
    groups = []
    report.table(
        "areas", ["d", "Method", "Reached", "Area"], rows(options, axes[0], groups), keys=2
    )
    axes[0, 0].set_ylabel("share of targets reached")
    axes[0, 0].legend()
    report.figure(figure, "bbob_curves")
    if options.save:
        draw_saved_areas()
    print("The area on each group of functions.")
    harness.print_table(["d", "Method", *GROUPS], groups)


if __name__ == "__main__":
    main()
