"""How long does a suggestion take, beside `GPSampler`'s, once a study has 60 or 200 trials?

Both samplers run their own study through Optuna's `ask`, in turns. The time is the mean of the last
twenty suggestions, and the table has its median over three seeds. The problems are rugged, so
that our Gaussian process is still at work. `GPSampler` needs PyTorch.
"""

import time

import numpy as np
import optuna

from benchmarks import harness
from benchmarks.expensive import tuners
from benchmarks.problems import tuning
from gfoi_jax.optuna import Sampler

SAMPLERS = {harness.OURS: Sampler, "GPSampler": optuna.samplers.GPSampler}
PROBLEMS = "f23 in 10", "f16 in 5"


def milliseconds(methods, name, count, seed):
    """Of each suggestion, with a column for each method."""
    task = tuning.task(name, seed)
    space, times = tuners.distributions(task.space), []
    studies = [optuna.create_study(sampler=SAMPLERS[method](seed=seed)) for method in methods]
    for study in studies * count:
        started, trial = time.perf_counter(), study.ask(space)
        times.append(1e3 * (time.perf_counter() - started))
        study.tell(trial, task.evaluate(trial.params))
    return np.reshape(times, (count, len(methods)))


def row(options, name):
    counts, seeds = ([8, 12], [0]) if options.quick else ([60, 200], range(3))
    times = np.array([milliseconds(options.methods, name, counts[-1], seed) for seed in seeds])
    cells = [name]
    for count in counts:
        medians = np.median(times[:, :count][:, -20:].mean(axis=1), axis=0)
        own = {m: f"{median:.1f}" for m, median in zip(options.methods, medians, strict=True)}
        cells += map(own.get, SAMPLERS)
    return cells


def main() -> None:
    report = harness.Report("suggestions", harness.parser(__doc__, SAMPLERS), "optuna")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    if report.options.quick:
        report.options.methods = [harness.OURS]
    header = ["Problem", "At 60: ours, ms", "GPSampler", "At 200: ours, ms", "GPSampler"]
    report.table("times", header, (row(report.options, name) for name in PROBLEMS))


if __name__ == "__main__":
    main()
