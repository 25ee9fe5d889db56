"""The methods that are run on sums of squares, with no settings but a budget."""

import cma
import numpy as np
import scipy.optimize

import gfoi_jax as gfoi


def ours(fun, x0, seed, budget):
    result = gfoi.minimize(fun, x0, key=seed, max_evals=budget, jit=False)
    return result.x, result.success


def pycma(fun, x0, seed, budget):
    """It reports no success, so a stop on one of its tolerances counts as one."""
    options = {"seed": seed + 1, "verbose": -9, "verb_log": 0, "maxfevals": budget or np.inf}
    x, strategy = cma.fmin2(fun, x0, 1.0, options)
    return x0 if x is None else x, bool({"tolfun", "tolfunhist", "tolx"} & strategy.stop().keys())


def from_scipy(method, tight):
    """With a budget its tolerances are tightened, so that it may use it."""

    def minimize(fun, x0, seed, budget):
        options = tight(budget) if budget else None
        result = scipy.optimize.minimize(fun, x0, method=method, options=options)
        return result.x, result.success

    return minimize


METHODS = {
    "gfoi-jax": ours,
    "pycma": pycma,
    "Nelder-Mead": from_scipy(
        "Nelder-Mead", lambda n: {"maxfev": n, "xatol": 1e-12, "fatol": 1e-14}
    ),
    "BFGS": from_scipy("BFGS", lambda n: {"maxiter": n, "gtol": 1e-10}),
    "SLSQP": from_scipy("SLSQP", lambda n: {"maxiter": n, "ftol": 1e-16}),
    "COBYQA": from_scipy("COBYQA", lambda n: {"maxfev": n, "maxiter": n, "final_tr_radius": 1e-12}),
}
