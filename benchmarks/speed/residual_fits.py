"""How many small least-squares fits a second, by `jit(vmap(solve))` and by Levenberg-Marquardt?

`solve` has no settings. Optimistix has exact derivatives and its own defaults, but for the
tolerance, which it needs to be told. It gets the loosest with which as many fits are solved, and no
false success, as with the tightest, on data of their own. Both start from the same point, and are
timed in turns.

A fit is solved if its sum of squares is no greater than that of the true parameters. A success is
false if a Gauss-Newton step by exact derivatives, or a part of one, gains a tenth of the noise's
variance. That is a third of a standard error. It is not judged for the ODE, whose solver alone
changes the value by more. An interval covers the truth if that lies within Student's 97.5%
quantile of standard errors. Parameters with no finite error bar are left out, and counted.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems.residual_curves import HELD_OUT, MODELS

TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5)
# A success is false if a local descent from it gains this share of the noise's variance.
FALSE_GAIN = 0.1
PEER = "Optimistix"
HEADER = ["Curve", "Method", "Tolerance", "Fits a second", "Compile, s", "Evaluations", "Solved"]
HEADER += ["And a success", "False successes", "Covered", "Over Optimistix's"]


def ours(model):
    """`data ↦ x, success, evaluations, standard errors`, for a batch."""

    def fit(data):
        solution = gfoi.solve(model.residuals, model.start, (data,), loss="linear")
        return solution.x, solution.success, solution.nfev, solution.x_stderr

    return jax.jit(jax.vmap(fit))


def peer(model):
    """The same, for a tolerance too. A step has a value and d derivatives, and counts as d + 1."""
    import optimistix as optx

    def fit(data, tolerance):
        solver, start = optx.LevenbergMarquardt(tolerance, tolerance), jnp.asarray(model.start)
        solution = optx.least_squares(model.residuals, solver, start, data, throw=False)
        is_success = solution.result == optx.RESULTS.successful
        return solution.value, is_success, solution.stats["num_steps"] * (len(start) + 1), None

    return lambda tolerance: jax.jit(jax.vmap(lambda data: fit(data, tolerance)))


def squares(model, points, data):
    residuals = jax.jit(jax.vmap(model.residuals))(points, data)
    return np.sum(np.asarray(residuals, float) ** 2, axis=1)


def fair_tolerance(model, options):
    if options.quick:
        return TOLERANCES[1]
    truths, data = model.drawn(512, seed=1)
    goals, make = squares(model, truths, data), peer(model)

    def num_right(x):
        is_solved = squares(model, x, data) <= goals
        return np.sum(is_solved if model.exact else is_solved & ~is_improved(model, x, data))

    counts = [num_right(make(each)(data)[0]) for each in TOLERANCES]
    return next(each for each, n in zip(TOLERANCES, counts, strict=True) if n >= counts[-1])


def is_improved(model, points, data):
    """Whether a step by JAX's derivatives, or a part of it, gains `FALSE_GAIN` from each point."""
    slopes = np.asarray(jax.jit(jax.vmap(jax.jacfwd(model.heights)))(points), float)
    residuals = np.asarray(jax.jit(jax.vmap(model.residuals))(points, data), float)
    steps = -(np.linalg.pinv(np.nan_to_num(slopes)) @ np.nan_to_num(residuals)[..., None])[..., 0]
    tried = [squares(model, np.float32(points + share * steps), data) for share in (1, 0.3, 0.1)]
    return squares(model, points, data) - np.fmin.reduce(tried) > FALSE_GAIN * model.noise**2


def rows(options, name):
    model, size = MODELS[name], 8 if options.quick else 4_096
    (truths, data), fits = model.drawn(size, seed=0), {}
    if harness.OURS in options.methods:
        fits["`solve`"] = ours(model)
    if PEER in options.methods:
        tolerance = fair_tolerance(model, options)
        fits[PEER] = peer(model)(tolerance)
    data = jax.device_put(data)
    times = harness.race({label: lambda fit=fit: fit(data) for label, fit in fits.items()}, 5)
    goals = squares(model, truths, data)
    for label, fit in fits.items():
        x, is_success, nfev, stderr = jax.device_get(fit(data))
        is_solved, false, covered = squares(model, x, data) <= goals, "", ""
        if model.exact is None:
            false = f"{np.sum(is_success & is_improved(model, x, data))}"
        if stderr is not None:
            widths = stats.t.ppf(0.975, data.shape[1] - x.shape[1]) * stderr
            is_finite = np.isfinite(widths)
            covered = f"{np.mean((abs(x - truths) <= widths)[is_finite]):.1%}"
            covered += f" of {is_finite.mean():.2%}" * (not is_finite.all())
        yield [
            model.title + " (held out)" * (name in HELD_OUT),
            label,
            f"{tolerance:g}" if label == PEER else "",
            f"{size / times[label].run:,.0f}",
            f"{times[label].compile:.1f}",
            f"{nfev.mean():.0f}",
            f"{is_solved.mean():.2%}",
            f"{np.mean(is_solved & is_success):.2%}",
            false,
            covered,
            f"{times[PEER].run / times[label].run:.2f}" if PEER in times else None,
        ]


def main() -> None:
    parser = harness.parser(__doc__, [harness.OURS, PEER])
    parser.add_argument("--curves", nargs="+", choices=MODELS, default=list(MODELS))
    report = harness.Report("residual_fits", parser, "optimistix", "diffrax")
    for name in report.options.curves[: 1 if report.options.quick else None]:
        report.table("rates", HEADER, rows(report.options, name), keys=2)


if __name__ == "__main__":
    main()
