"""Does the cost grow faster than the job? Each row makes one size ten times as large.

The usual job is 200 steps of `Search` with d = 100 and N = 128, on Σ|x − 0.3|. The AUC rows are
those of a linear score on 20 features, with 30% positives.
"""

import jax.numpy as jnp
import numpy as np

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems.losses import loss
from benchmarks.speed.runs import search_run, timed_call

DIAGONAL = gfoi.AdaptiveGaussian(covariance="diagonal")
FULL = gfoi.AdaptiveGaussian(covariance="full")
# What is varied, its usual size, and the other settings.
ROWS = [
    ("d", 100, {}),
    ("d", 10_000, {"steps": 5}),
    ("N", 128, {}),
    ("restarts", 64, {"steps": 5}),
    ("steps", 1_000, {}),
    ("d", 100, {"family": DIAGONAL}),
    ("d", 20, {"family": FULL, "steps": 50}),
    ("N", 128, {"family": FULL, "steps": 50}),
    ("rows", 768, {"steps": 5}),
    ("rows", 7_680, {"steps": 1}),
]


def job(d=100, N=128, restarts=1, steps=200, rows=None, family=None):
    fun = loss
    if rows:
        rng = np.random.default_rng(0)
        fun, d = gfoi.auc.objective(rng.normal(size=(rows, 20)), rng.random(rows) < 0.3), 19
    search = gfoi.Search(fun, family or gfoi.Gaussian(), num_samples=N)
    return timed_call(search_run(search, jnp.zeros(d), steps), restarts)


def measure(name, usual, settings, repeats):
    sizes = usual, 10 * usual
    small, large = harness.race({n: job(**settings | {name: n}) for n in sizes}, repeats).values()
    return [
        getattr(settings.get("family"), "covariance", "`Gaussian`"),
        f"{name.replace('rows', 'AUC rows')}: {sizes[0]:,} to {sizes[1]:,}",
        f"{1e3 * small.run:,.1f} to {1e3 * large.run:,.1f}",
        f"{large.run / small.run:.1f}",
        f"{small.compile:.1f} to {large.compile:.1f}",
    ]


def main() -> None:
    report = harness.Report("growth", harness.parser(__doc__))
    quick = report.options.quick
    rows = [measure("steps", 2, {}, 1)] if quick else [measure(*row, 7) for row in ROWS]
    report.table("growth", ["Family", "Size", "ms", "Growth", "Compile, s"], rows, keys=2)


if __name__ == "__main__":
    main()
