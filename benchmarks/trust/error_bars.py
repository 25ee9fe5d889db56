"""Do a fit's standard errors agree with `curve_fit`'s, and do their intervals cover the truth?

Each of fourteen models in SI units gets many simulated data sets. The noise is Gaussian, at 2% of
the data's spread. For the robust losses a tenth of the points have ten times that noise. Starts are
off by up to a fifth. An interval is the answer ± Student's 97.5% point times the standard error.
`curve_fit` starts at our answer, in units of it, since its own differences need such units.
"""

import warnings

import numpy as np
import scipy.optimize
import scipy.stats

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems import fits

MODELS = fits.TUNING | fits.HELD_OUT
# Each loss, and its data sets for each model. The L1 loss has kinks, and takes far more calls.
LOSSES = {"linear": 100, "soft_l1": 30, "huber": 30, "cauchy": 30, "l1": 6}


def outcome(loss, name, seed):
    """The intervals that cover the truth, all of them, and the greatest gap to `curve_fit`."""
    model, rng = MODELS[name], np.random.default_rng([seed, *name.encode()])
    truth = np.array(model.truth, float)
    exact = model.curve(model.places, *truth)
    deviation, is_outlier = fits.NOISE * exact.std(), rng.random(len(exact)) < 0.1
    factors = np.where(is_outlier & (loss != "linear"), 10, 1)
    data = exact + deviation * factors * rng.normal(size=len(exact))
    with np.errstate(all="ignore"):
        fit = gfoi.least_squares(
            lambda p: model.curve(model.places, *p) - data,
            truth * rng.uniform(0.8, 1.2, len(truth)),
            loss=loss,
            f_scale=2 * deviation,
            key=seed,
            jit=False,
            progress=False,
        )
    reach = scipy.stats.t.ppf(0.975, len(data) - len(truth)) * fit.x_stderr
    gap = np.nan
    if loss == "linear":
        _, covariance = scipy.optimize.curve_fit(
            lambda places, *u: model.curve(places, *(u * fit.x)) / deviation,
            model.places,
            data / deviation,
            np.ones(len(truth)),
        )
        gap = np.abs(fit.x_stderr / np.abs(fit.x) / np.sqrt(np.diag(covariance)) - 1).max()
    return np.sum((np.abs(fit.x - truth) <= reach) & (reach < np.inf)), len(truth), gap


def row(options, loss):
    cases = [(loss, name, seed) for name in MODELS for seed in range(LOSSES[loss])]
    cases = cases[:1] if options.quick else cases
    covered, counts, gaps = harness.each(options, "error_bars", outcome, cases).T
    gap = f"{gaps.max():.1e}" if loss == "linear" else "–"
    return [f"`{loss}`", f"{len(cases):,}", f"{covered.sum() / counts.sum():.1%}", gap]


def main() -> None:
    report = harness.Report("error_bars", harness.parser(__doc__, jobs=True), "scipy")
    warnings.simplefilter("ignore")
    header = ["Loss", "Fits", "Intervals that cover", "Greatest relative gap to `curve_fit`"]
    report.table("coverage", header, (row(report.options, loss) for loss in LOSSES))


if __name__ == "__main__":
    main()
