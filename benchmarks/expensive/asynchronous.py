"""How much sooner does `asynchronous=True` reach a target, when calls take uneven times?

Eight threads share the calls. Each call sleeps for a log-normal time, with a median of 20 ms and
σ = 1. The problems are BBOB's, at sizes whose default population is 8, with an instance for each
seed. The time to a target is that of all runs over the number that met it. A worker is busy while
it sleeps, and a run is measured until its target is met or its 1,500 evaluations are spent.
"""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import cocoex
import numpy as np

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems import bbob

NUM_WORKERS = 8
MEDIAN_SECONDS = 0.02
BUDGET = 1_500
# BBOB's function, d, and the target's distance above the optimum.
PROBLEMS = {
    "Rosenbrock, d = 5": (8, 5, 1e-2),
    "Different powers, d = 10": (14, 10, 1e-2),
    "Step ellipsoid, d = 5": (7, 5, 1.0),
    "Schaffer's F7, d = 8": (17, 8, 0.3),
}


class Simulator:
    """A slow function that notes when it slept, and when it first met its target."""

    def __init__(self, function, target, seed):
        self.function, self.target = function, target
        self.rng, self.lock = np.random.default_rng(seed), threading.Lock()
        self.sleeps, self.met_at = [], np.inf

    def __call__(self, x):
        with self.lock:
            seconds, value = MEDIAN_SECONDS * self.rng.lognormal(), self.function(x)
            start = time.perf_counter()
            self.sleeps.append((start, start + seconds))
        time.sleep(seconds)
        if value <= self.target:
            with self.lock:
                self.met_at = min(self.met_at, time.perf_counter())
        return value


def outcome(name, seed, asynchronous, budget):
    """A run's seconds, those that an average worker was busy, and whether it met its target."""
    number, size, gap = PROBLEMS[name]
    function = cocoex.BareProblem("bbob", number, size, seed + 1)
    fun = Simulator(function, function.best_value() + gap, seed)
    x0 = np.random.default_rng([seed, number]).uniform(-4, 4, size)
    options = {"key": seed, "sigma": bbob.SIGMA, "target": fun.target, "max_evals": budget}
    with ThreadPoolExecutor(NUM_WORKERS) as pool:
        start = time.perf_counter()
        gfoi.minimize(fun, x0, workers=pool, asynchronous=asynchronous, progress=False, **options)
        end = min(fun.met_at, time.perf_counter())
    busy = np.diff(np.minimum(fun.sleeps, end)).sum() / NUM_WORKERS
    return end - start, busy, fun.met_at < np.inf


def row(options, name):
    budget, cells, times = 24 if options.quick else BUDGET, [name], []
    runs = [
        [
            harness.kept(options, "asynchronous", case, outcome, *case)
            for case in ((name, seed, False, budget), (name, seed, True, budget))
        ]
        for seed in options.seeds
    ]
    for seconds, busy, num_met in np.sum(runs, axis=0):
        times.append(seconds / max(num_met, 1))
        cells += [f"{busy / seconds:.0%}", f"{times[-1]:.1f} ({num_met:.0f})"]
    is_comparable = np.any(runs, axis=0)[:, 2].all()
    return [*cells, f"{times[0] / times[1]:.2f}" if is_comparable else "–"]


def main() -> None:
    parser = harness.parser(__doc__, reuse=True)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(5)))
    report = harness.Report("asynchronous", parser, "coco-experiment")
    options = report.options
    if options.quick:
        options.problems, options.seeds = options.problems[:1], [0]
    header = ["Problem", "Whole batches: busy", "Seconds", "Asynchronous: busy", "Seconds", "Ratio"]
    report.table("times", header, (row(options, name) for name in options.problems))


if __name__ == "__main__":
    main()
