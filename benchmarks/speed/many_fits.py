"""How many small robust curve fits a second, by `jit(vmap(solve))` and by its peers?

`--methods gfoi-jax` stands for `tuned` and `no-settings`.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from evosax.algorithms import CMA_ES
from scipy import optimize

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.speed import peers

TIMES = np.linspace(0, 4, 32, dtype=np.float32)
X0 = np.array([1, 1, 1, 0], np.float32)
CURVES = {
    "peak": lambda p, xp: p[0] * xp.exp(-(((TIMES - 2 * p[1]) / p[2]) ** 2)) + p[3],
    "ringing": lambda p, xp: p[0] * xp.exp(-p[1] * TIMES / 2) * xp.cos(2 * p[2] * TIMES) + p[3],
}
# A fit is solved when its mean absolute error is within this of the true curve's.
TOLERANCE, SHARE = 1e-3, 0.99
MAX_STEPS = 400
SIGMAS = (0.03, 0.1, 0.3, 1.0)
# SciPy is timed on this many of the fits, since it takes them one at a time.
NUM_LOOPED = 512


class Fits(NamedTuple):
    """Exact heights, but for one outlier in each row, and the loss that counts as solved."""

    curve: Callable
    heights: np.ndarray
    goals: np.ndarray

    @classmethod
    def of(cls, curve, size, seed):
        rng = np.random.default_rng(seed)
        heights = np.array([curve(p, np) for p in X0 + rng.uniform(-0.4, 0.4, (size, 4))])
        heights[np.arange(size), rng.integers(len(TIMES), size=size)] += 3
        return cls(curve, heights.astype(np.float32), np.full(size, 3 / len(TIMES) + TOLERANCE))

    def loss(self, p, heights, xp=jnp):
        return xp.mean(xp.abs(self.curve(p, xp) - heights))


# Each method has two functions of one fit. `needed` gives the steps until its goal, or more than
# MAX_STEPS. `fit` gives the value after a number of steps.
class Ours(NamedTuple):
    num_samples: int

    def needed(self, loss, sigma, heights, goal, key):
        solution = self._solve(loss, sigma, heights, key, num_steps=MAX_STEPS, target=goal)
        return jnp.where(solution.success, solution.nit, MAX_STEPS + 1)

    def fit(self, loss, sigma, heights, num_steps, key):
        return self._solve(loss, sigma, heights, key, num_steps=num_steps).fun

    def _solve(self, loss, sigma, heights, key, **budget):
        return gfoi.solve(loss, X0, (heights,), key=key, sigma=sigma, **self._asdict(), **budget)


class Evosax(NamedTuple):
    num_samples: int

    def needed(self, loss, sigma, heights, goal, key):
        return 1 + jnp.sum(~(self._bests(loss, sigma, heights, MAX_STEPS, key) <= goal))

    def fit(self, loss, sigma, heights, num_steps, key):
        return self._bests(loss, sigma, heights, num_steps, key)[-1]

    def _bests(self, loss, sigma, heights, num_steps, key):
        strategy = CMA_ES(self.num_samples, jnp.asarray(X0))
        params = strategy.default_params.replace(std_init=sigma)
        start, step = peers.evosax_parts(strategy, lambda p: loss(p, heights), X0, params)

        def noted(state, index):
            state, _ = step(state, jax.random.fold_in(key, index + 1))
            return state, state.best_fitness

        return jax.lax.scan(noted, start(key), jnp.arange(num_steps))[1]


class Optimistix(NamedTuple):
    def needed(self, loss, sigma, heights, goal, key):
        return 1 + jnp.sum(~(self._bests(loss, sigma, heights, MAX_STEPS) <= goal))

    def fit(self, loss, sigma, heights, num_steps, key):
        return self._bests(loss, sigma, heights, num_steps)[-1]

    def _bests(self, loss, sigma, heights, num_steps):
        """Its own step in a scan, from a simplex with edges of `sigma`, like SciPy's below."""
        solver, y = optx.NelderMead(0, 0), jnp.asarray(X0)
        fun, options = lambda p, heights: (loss(p, heights), None), {}
        like = jax.ShapeDtypeStruct((), np.float32)

        def step(carry, _):
            y, state, _ = solver.step(fun, carry[0], heights, options, carry[1], frozenset())
            return (y, state), state.best[0]

        state = solver.init(fun, y, heights, options, like, None, frozenset())
        # In 0.1.0 its own first simplex is degenerate, and it refuses one that is passed in.
        state = eqx.tree_at(lambda s: s.simplex, state, y + sigma * jnp.eye(5, 4, -1))
        return jax.lax.scan(step, step((y, state), None)[0], length=num_steps)[1]


def scipy_bests(fits, sigma, heights, num_steps, goal=-np.inf):
    bests = []

    def note(intermediate_result):
        bests.append(intermediate_result.fun)
        if bests[-1] <= goal:
            raise StopIteration

    simplex = X0 + sigma * np.eye(5, 4, -1)
    optimize.minimize(
        fits.loss,
        X0.astype(float),
        (heights, np),
        "Nelder-Mead",
        callback=note,
        options={"maxiter": num_steps + 1, "initial_simplex": simplex, "xatol": 0, "fatol": 0},
    )
    return np.array(bests)


def over_fits(function, shares_key):
    """`function(heights, goal, key)` for a batch."""

    def batch(fits, key, *more):
        keys = key if shares_key else jax.random.split(key, len(fits[0]))
        each = jax.vmap(lambda *a: function(*a, *more), (0, 0, None if shares_key else 0))
        return each(*fits, keys)

    return jax.jit(batch)


@functools.cache
def counter(method, kind, curve, shares_key):
    loss = Fits(curve, None, None).loss
    return over_fits(lambda y, goal, key, s: method.needed(loss, s, y, goal, key), shares_key)


def fewest_steps(method, sigma, fits, keys, shares_key):
    """Those that solve 99% of the fits over all the keys, and the share that can be solved."""
    if method is None:
        goal = fits.goals[0]
        bests = (scipy_bests(fits, sigma, y, MAX_STEPS, goal) for y in fits.heights[:NUM_LOOPED])
        needed = [len(values) if values[-1] <= goal else MAX_STEPS + 1 for values in bests]
    else:
        count = counter(method, type(method), fits.curve, shares_key)
        needed = [count(fits[1:], key, sigma) for key in keys]
    steps = np.quantile(needed, SHARE, method="higher")
    return int(min(steps, MAX_STEPS + 1)), np.mean(np.less_equal(needed, MAX_STEPS))


def tuned(methods, fits, keys):
    """The setting that needs the fewest evaluations, or else that solves the most fits."""

    def cost(setting):
        steps, share = fewest_steps(*setting, fits, keys, shares_key=False)
        return max(0, SHARE - share), steps * getattr(setting[0], "num_samples", 1)

    return min(itertools.product(methods, SIGMAS), key=cost)


def runner(method, sigma, fits, num_steps, shares_key):
    """`key ↦ each fit's value`."""
    if method is None:
        looped = fits.heights[:NUM_LOOPED]
        return lambda _: np.array([scipy_bests(fits, sigma, y, num_steps)[-1] for y in looped])
    fit = over_fits(lambda y, _, key: method.fit(fits.loss, sigma, y, num_steps, key), shares_key)
    return functools.partial(fit, jax.device_put(fits[1:]))


def tuned_cells(options, curve, fits, keys):
    """For each row of a method that is tuned: its setting, steps, share solved and rate."""
    quick = options.quick
    sizes = (8,) if quick else (4, 6, 8, 12, 16, 24)
    methods = {
        "tuned": ("`solve`", [Ours(n) for n in sizes]),
        "evosax": ("evosax CMA_ES", [Evosax(n) for n in sizes]),
        "Optimistix": ("Optimistix, Nelder-Mead", [Optimistix()]),
        "SciPy": ("SciPy, Nelder-Mead", [None]),
    }
    trial, runs, cells = Fits.of(curve, 8 if quick else 512, 1), {}, {}
    for name, choices in (methods[name] for name in options.methods if name in methods):
        method, sigma = (choices[0], 0.3) if quick else tuned(choices, trial, keys[:2])
        size = getattr(method, "num_samples", None)
        for shares_key in (True, False) if size and not quick else (True,):
            steps = min(fewest_steps(method, sigma, fits, keys, shares_key)[0], MAX_STEPS)
            label = name + ", with a key for each fit" * (not shares_key)
            cells[label] = [f"{size}, {sigma}" if size else str(sigma), str(steps)]
            runs[label] = runner(method, sigma, fits, steps, shares_key)
    times = harness.race(
        {k: functools.partial(run, keys[0]) for k, run in runs.items()}, len(keys) + 1
    )
    for label, run in runs.items():
        values = np.array([run(key) for key in (keys[:1] if "Nelder" in label else keys)])
        yield label, cells[label] + solved_and_rate(fits, values, times[label].run)


def untuned_cells(fits, keys):
    """A batch can take a minute with no settings, so the runs that are scored are also timed."""
    data, values = jax.device_put(fits[1:]), []
    solve = over_fits(lambda y, _, key: gfoi.solve(fits.loss, X0, (y,), key=key).fun, True)
    solve = solve.lower(data, keys[0]).compile()

    def run(key):
        values.append(np.asarray(solve(data, key)))

    seconds = np.median([harness.seconds(functools.partial(run, key)) for key in keys])
    return ["", "", *solved_and_rate(fits, np.array(values), seconds)]


def solved_and_rate(fits, values, seconds):
    return [f"{np.mean(values <= fits.goals[0]):.1%}", f"{values.shape[1] / seconds:,.0f}"]


def rows(options, name):
    """The rows of the manual's table, with only this curve's cells filled in."""
    fits = Fits.of(CURVES[name], 8 if options.quick else 4_096, 0)
    keys = jax.random.split(jax.random.key(0), 1 if options.quick else 4)

    def row(label, cells):
        return [label, *(cell if curve == name else None for curve in CURVES for cell in cells)]

    yield from itertools.starmap(row, tuned_cells(options, CURVES[name], fits, keys))
    if "no-settings" in options.methods:
        yield row("`solve` with no settings", untuned_cells(fits, keys))


def main() -> None:
    parser = harness.parser(__doc__, ["tuned", "evosax", "Optimistix", "SciPy", "no-settings"])
    parser.add_argument("--curves", nargs="+", choices=CURVES, default=list(CURVES))
    packages = "evosax", "optimistix", "scipy"
    report = harness.Report("many_fits", parser, *packages, ours=["tuned", "no-settings"])
    options, rest = report.options, ["Steps", "Solved", "Fits a second"]
    header = ["Method", "A peak: N, σ", *rest, "A damped wave: N, σ", *rest]
    for name in options.curves[: 1 if options.quick else None]:
        report.table("rates", header, rows(options, name))


if __name__ == "__main__":
    main()
