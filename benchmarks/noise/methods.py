"""The methods of the noisy benchmark. Each takes a problem, a function to call, a budget and a
seed, and returns the point that it would recommend. The peers also get the problem's `width`."""

import contextlib
import logging

import numpy as np
import scipy.optimize

import gfoi_jax as gfoi
from benchmarks import harness


def ours(problem, fun, budget, seed):
    """The noise is not declared. It returns the whole result."""
    options = {"bounds": problem.bounds and _bounds(problem), "max_evals": budget, "key": seed}
    return gfoi.minimize(fun, problem.start, jit=False, progress=False, **options)


def pycma(problem, fun, budget, seed):
    import cma

    options = {"maxfevals": budget, "seed": seed + 1, "verbose": -9, "verb_log": 0}
    options |= {"tolstagnation": np.inf, "tolflatfitness": np.inf, "tolfun": 0, "tolfunhist": 0}
    options |= {"bounds": list(problem.bounds)} if problem.bounds else {}
    handler = cma.NoiseHandler(len(problem.start), maxevals=[1, 1, 100])
    _, search = cma.fmin2(fun, problem.start, problem.width, options, noise_handler=handler)
    return search.result.xfavorite


def lra(problem, fun, budget, seed):
    import cmaes

    bounds = problem.bounds and np.tile(problem.bounds, (len(problem.start), 1))
    # Drawing again hardly ever lands in a box of many dimensions, so it clips after a few tries.
    options = {"bounds": bounds, "seed": seed, "lr_adapt": True, "n_max_resampling": 3}
    search = cmaes.CMA(problem.start.copy(), problem.width, **options)
    with contextlib.suppress(AssertionError, np.linalg.LinAlgError):  # It has diverged.
        for _ in range(budget // search.population_size):
            points = [search.ask() for _ in range(search.population_size)]
            search.tell([(x, fun(x)) for x in points])
    return _clipped(problem, search.mean)


def spsa(problem, fun, budget, seed):
    """With the gains that Spall (1998) advises. Ten pairs set the rate, so that a first step moves
    a coordinate by about width/√d, and no step may move one by more than the width."""
    rng, x, size = np.random.default_rng(seed), problem.start, len(problem.start)

    def gradient(x, step):
        shift = problem.width / 4 / (step + 1) ** 0.101 * rng.choice([-1, 1], size)
        return (fun(_clipped(problem, x + shift)) - fun(_clipped(problem, x - shift))) / (2 * shift)

    num_steps = budget // 2 - 10
    slope = np.mean([abs(gradient(x, 0)[0]) for _ in range(10)])
    first_rate, delay = problem.width / np.sqrt(size) / max(slope, 1e-300), num_steps / 10
    for step in range(num_steps):
        move = first_rate * ((delay + 1) / (delay + 1 + step)) ** 0.602 * gradient(x, step)
        x = _clipped(problem, x - np.clip(move, -problem.width, problem.width))
    return x


def bobyqa(problem, fun, budget, seed):
    import pybobyqa

    np.random.seed(seed)  # noqa: NPY002
    bounds = problem.bounds and (_bounds(problem).lb, _bounds(problem).ub)
    options = {"bounds": bounds, "rhobeg": problem.width, "maxfun": budget, "do_logging": False}
    found = pybobyqa.solve(fun, problem.start, objfun_has_noise=True, **options).x
    return problem.start if found is None else found


def bads(problem, fun, budget, seed):
    """Its plausible box reaches two widths to each side of the start."""
    import pybads

    logging.disable(logging.WARNING)
    lower, upper = np.outer(problem.bounds or (-np.inf, np.inf), np.ones(len(problem.start)))
    margin = problem.width / 50
    plausible = [
        np.clip(problem.start + side * problem.width, lower + margin, upper - margin)
        for side in (-2, 2)
    ]
    options = {"uncertainty_handling": True, "max_fun_evals": budget, "random_seed": seed}
    options["display"] = "off"
    search = pybads.BADS(
        lambda x: float(fun(np.ravel(x))), problem.start, lower, upper, *plausible, options=options
    )
    return np.ravel(search.optimize()["x"])


def _bounds(problem):
    return scipy.optimize.Bounds(*np.outer(problem.bounds, np.ones(len(problem.start))))


def _clipped(problem, x):
    return np.clip(x, *problem.bounds) if problem.bounds else x


METHODS = {
    harness.OURS: ours,
    "pycma": pycma,
    "LRA-CMA-ES": lra,
    "SPSA": spsa,
    "Py-BOBYQA": bobyqa,
    "PyBADS": bads,
}
