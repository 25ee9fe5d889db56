"""Batches of curve fits by `jit(vmap(solve))`, beside evosax's CMA-ES and Optimistix.

The curves and the tuned methods are those of `many_fits`. Each N of `fit_settings` is timed, and
the table takes each method's fastest. The fits from residuals have noise, and no outlier.
"""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np

import gfoi_jax as gfoi
from benchmarks import tables as saved
from benchmarks.accelerator import cells as parts
from benchmarks.accelerator.cells import Cell, Entrant
from benchmarks.problems.curves import CURVES, X0, Fits

BATCHES = [("peak", 4_096), ("peak", 65_536), ("peak", 1_048_576), ("dose", 65_536)]
UNTUNED, RESIDUALS = "no settings", "residuals"
_NOISE = 0.02
# Optimistix's default solver takes a QR for each fit, which a GPU forms one at a time.
_MAX_BY_QR = 4_096


def _entrant(fit, heights, goals):
    """`fit(heights)` gives a value, and whether it claims a success or None."""

    def judge(result):
        values, claims = jax.device_get(result)
        is_solved = values <= goals
        reported = {} if claims is None else {"reported": float(np.mean(is_solved & claims))}
        return {"solved": float(is_solved.mean())} | reported

    return Entrant(jax.vmap(fit), (jnp.asarray(heights),), len(heights), judge)


def _solved(loss, heights):
    solution = gfoi.solve(loss, X0, (heights,))
    # The error bars count in the time, so XLA must not be free to drop them.
    has_bars = solution.x_stderr is None or jnp.all(solution.x_stderr >= 0)
    return solution.fun, solution.success & has_bars


def untuned(curve, size, _):
    fits = Fits.of(CURVES[curve], size, 0)
    return {"ours": _entrant(functools.partial(_solved, fits.curve.loss), *fits[1:])}


def tuned(curve, size, num_samples):
    from benchmarks.speed import many_fits

    fits, key = Fits.of(CURVES[curve], size, 0), jax.random.key(0)
    rows = saved.load("fit_settings")["tables"]["settings"]["rows"]
    settings = {row[1]: row[3:] for row in rows if row[::2][:2] == [curve, str(num_samples)]}

    def entrant(method, sigma, num_steps):
        def fit(heights):
            return method.fit(fits.curve.loss, float(sigma), heights, int(num_steps), key), None

        return _entrant(fit, *fits[1:])

    each = {"ours": entrant(many_fits.Ours(num_samples), *settings["gfoi-jax"])}
    if parts.is_installed("evosax"):
        each["CMA_ES"] = entrant(many_fits.Evosax(num_samples), *settings["evosax"])
    return each


def from_residuals(curve, size, _):
    rng = np.random.default_rng(0)
    exact = CURVES[curve].drawn(size, rng)
    heights = (exact + _NOISE * rng.normal(size=exact.shape)).astype(np.float32)
    data = heights, np.sum((heights - exact) ** 2, axis=1)

    def residuals(p, heights):
        return CURVES[curve].heights(p, jnp) - heights

    def evaluation(p, heights):
        return gfoi.Evaluation(residuals=residuals(p, heights))

    each = {"ours": _entrant(functools.partial(_solved, evaluation), *data)}
    if not parts.is_installed("optimistix"):
        return each
    import lineax
    import optimistix

    def by_optimistix(linear_solver, heights):
        solver = optimistix.LevenbergMarquardt(1e-4, 1e-4, linear_solver=linear_solver)
        x0, options = jnp.asarray(X0), {"max_steps": 64, "throw": False}
        x = optimistix.least_squares(residuals, solver, x0, heights, **options).value
        return jnp.sum(residuals(x, heights) ** 2), None

    solvers = {"Cholesky": lineax.Normal(lineax.Cholesky())}
    solvers |= {"QR": lineax.QR()} if size <= _MAX_BY_QR else {}
    return each | {
        name: _entrant(functools.partial(by_optimistix, solver), *data)
        for name, solver in solvers.items()
    }


def cells(quick):
    kinds = [(untuned, UNTUNED), (from_residuals, RESIDUALS)]
    kinds += [(tuned, size) for size in ([8] if quick else [8, 16, 32, 64])]
    batches = [("peak", 4)] if quick else BATCHES
    return [Cell("fits", make, (*batch, kind)) for make, kind in kinds for batch in batches]


def tables(records):
    batches = collections.defaultdict(dict)
    for record in records:
        curve, size, kind = record["case"]
        batches[curve, size][kind] = record["entrants"]

    def cells_of(own):
        return [parts.rate(own), parts.shown(own, "solved", ".2%")]

    def rows():
        for (curve, size), kinds in batches.items():
            sized = {f"N = {kind}": each for kind, each in kinds.items() if isinstance(kind, int)}
            ours, peer = (
                parts.fastest({size: each.get(name, {}) for size, each in sized.items()})
                for name in ("ours", "CMA_ES")
            )
            evosax = f"CMA_ES, {peer[0]}" * bool(peer[0]), peer[1]
            races = [("tuned", ours[0], ours[1], *evosax)] if sized else []
            if UNTUNED in kinds:
                races.append((UNTUNED, "", kinds[UNTUNED]["ours"], *evosax))
            if RESIDUALS in kinds:
                name, own = parts.fastest(kinds[RESIDUALS])
                races.append((RESIDUALS, "", kinds[RESIDUALS]["ours"], name and f"LM, {name}", own))
            for kind, setting, own, name, other in races:
                batch = [CURVES[curve].title, f"{size:,}", kind, setting]
                both = [*cells_of(own), name, *cells_of(other)]
                yield [*batch, *both, parts.ratio(other, own), parts.compiles(own, other)]

    header = ["Curve", "Fits", "Ours", "With", "Fits a second", "Solved", "Peer", "Fits a second"]
    yield "fits", [*header, "Solved", "Ratio", "Compile, s: ours, peer"], list(rows())
