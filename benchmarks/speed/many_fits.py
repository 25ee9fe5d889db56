"""How many small robust curve fits a second, by `jit(vmap(solve))` and by its peers?

The methods are tuned first, which `--jobs` and `--reuse` speed up. They are then timed in turns.
`--methods gfoi-jax` stands for `tuned` and `untuned`.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems.curves import CURVES, X0, Fits
from benchmarks.speed import peers

# A tuned method takes the fewest steps that solve this share of the fits.
SHARE = 0.99
MAX_STEPS = 400
SIZES, SIGMAS = (4, 6, 8, 12, 16, 24), (0.03, 0.1, 0.3, 1.0)
# SciPy is timed on this many of the fits, since it takes them one at a time.
NUM_LOOPED = 512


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
        from evosax.algorithms import CMA_ES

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
        import equinox as eqx
        import optimistix as optx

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
        fits.curve.loss,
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
    return over_fits(lambda y, goal, key, s: method.needed(curve.loss, s, y, goal, key), shares_key)


def fewest_steps(method, sigma, fits, keys, shares_key):
    """Those that solve 99% of the fits over all the keys, and the share that can be solved."""
    if method is None:
        needed = []
        for heights, goal in zip(fits.heights[:NUM_LOOPED], fits.goals, strict=False):
            bests = scipy_bests(fits, sigma, heights, MAX_STEPS, goal)
            needed.append(len(bests) if bests[-1] <= goal else MAX_STEPS + 1)
    else:
        count = counter(method, type(method), fits.curve, shares_key)
        needed = [count(fits[1:], key, sigma) for key in keys]
    steps = np.quantile(needed, SHARE, method="higher")
    return int(min(steps, MAX_STEPS + 1)), np.mean(np.less_equal(needed, MAX_STEPS))


# Each method's label, what makes it for a number of samples, and the numbers to try.
TUNED = {
    "tuned": ("`solve`, tuned", Ours, SIZES),
    "evosax": ("evosax CMA_ES", Evosax, SIZES),
    "Optimistix": ("Optimistix, Nelder-Mead", lambda _: Optimistix(), [0]),
    "SciPy": ("SciPy, Nelder-Mead", lambda _: None, [0]),
}
UNTUNED = {"`solve` with no settings": {}, "`solve` with `ftol=1e-4`": {"ftol": 1e-4}}
OWN_KEYS = ", with a key for each fit"
HEADER = ["Curve", "Method", "N, σ", "Steps", "Solved", "And a success", "Fits a second"]


def keys_of(options):
    return jax.random.split(jax.random.key(0), 1 if options.quick else 4)


def trial(curve, name, size):
    """For each σ, on curves of their own: the share short of 99%, and the evaluations needed."""
    fits, keys = Fits.of(CURVES[curve], 512, 1), jax.random.split(jax.random.key(1), 2)
    each = [fewest_steps(TUNED[name][1](size), sigma, fits, keys, False) for sigma in SIGMAS]
    return [(max(0, SHARE - share), steps * max(size, 1)) for steps, share in each]


def tuned(options, curve, name):
    """The N and σ that need the fewest evaluations, or else that solve the most fits."""
    sizes = TUNED[name][2]
    if options.quick:
        return sizes[len(sizes) // 3], 0.3
    costs = harness.each(options, "many_fits", trial, [(curve, name, size) for size in sizes])
    settings = itertools.product(sizes, SIGMAS)
    return min(zip(costs.reshape(-1, 2).tolist(), settings, strict=True))[1]


def tuned_run(method, sigma, fits, num_steps, shares_key):
    """`key ↦ each fit's value`."""
    if method is None:
        looped = fits.heights[:NUM_LOOPED]
        return lambda _: np.array([scipy_bests(fits, sigma, y, num_steps)[-1] for y in looped])
    loss = fits.curve.loss
    fit = over_fits(lambda y, _, key: method.fit(loss, sigma, y, num_steps, key), shares_key)
    return functools.partial(fit, jax.device_put(fits[1:]))


def untuned_run(fits, settings):
    """`key ↦ the solutions`."""
    solve = functools.partial(gfoi.solve, fits.curve.loss, X0, **settings)
    fit = over_fits(lambda y, _, key: solve((y,), key=key), shares_key=True)
    return functools.partial(fit, jax.device_put(fits[1:]))


def entrants(options, curve, fits):
    """Each row's label, its cells for the setting and the steps, and its run."""
    for name in (name for name in TUNED if name in options.methods):
        (label, make, _), (size, sigma) = TUNED[name], tuned(options, curve, name)
        for shares_key in (True, False) if size and not options.quick else (True,):
            steps, _ = fewest_steps(make(size), sigma, fits, keys_of(options), shares_key)
            steps = min(steps, MAX_STEPS)
            cells = [f"{size}, " * bool(size) + str(sigma), str(steps)]
            run = tuned_run(make(size), sigma, fits, steps, shares_key)
            yield label + OWN_KEYS * (not shares_key), cells, run
    if "untuned" in options.methods:
        for label, settings in list(UNTUNED.items())[: 1 if options.quick else None]:
            yield label, ["", ""], untuned_run(fits, settings)


def rows(options, curve):
    fits, keys = Fits.of(CURVES[curve], 8 if options.quick else 4_096, 0), keys_of(options)
    entered = list(entrants(options, curve, fits))
    results = {label: [] for label, _, _ in entered}

    def timed(label, run):
        """Each turn takes the next key, since the time of an untuned batch depends on it."""
        each = results[label]
        return lambda: each.append(jax.block_until_ready(run(keys[len(each) % len(keys)])))

    times = harness.race({label: timed(label, run) for label, _, run in entered}, len(keys))
    rates = {}
    for label, cells, _ in entered:
        outcomes, succeeded = jax.tree.map(lambda *a: np.array(a), *results[label][1:]), ""
        values = getattr(outcomes, "fun", outcomes)
        is_solved, rates[label] = values <= fits.goals[: values.shape[1]], values.shape[1]
        rates[label] /= times[label].run
        if label in UNTUNED:
            cells[1], succeeded = (
                f"{outcomes.nit.mean():.0f}",
                f"{np.mean(is_solved & outcomes.success):.2%}",
            )
        cells += [f"{is_solved.mean():.2%}", succeeded, f"{rates[label]:,.0f}"]
    peer = rates.get(TUNED["evosax"][0])
    for label, cells, _ in entered:
        # Without the peer, a saved ratio would be of another rate.
        yield [CURVES[curve].title, label, *cells, f"{rates[label] / peer:.2f}" if peer else ""]


def main() -> None:
    parser = harness.parser(__doc__, [*TUNED, "untuned"], jobs=True)
    parser.add_argument("--curves", nargs="+", choices=CURVES, default=list(CURVES))
    packages = "evosax", "optimistix", "scipy"
    report = harness.Report("many_fits", parser, *packages, ours=["tuned", "untuned"])
    options = report.options
    for curve in options.curves[: 1 if options.quick else None]:
        report.table("rates", [*HEADER, "Over evosax's"], rows(options, curve), keys=2)


if __name__ == "__main__":
    main()
