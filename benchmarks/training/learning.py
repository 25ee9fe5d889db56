"""In equal time, does the smoothed gradient train as well as evosax's Open_ES and PGPE?

All methods see the same batches, and run for as long as rank 1 takes for all its steps. Each has
its width and learning rate tuned for that time, on seeds that are not reported.
"""

import functools
import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np

from benchmarks import harness
from benchmarks.training import runs
from benchmarks.training.runs import NUM_CHECKS, TUNING_SEEDS, checks, compiled, summary, tuned

METHODS = ["rank 1", "full rank", "Open_ES", "PGPE"]
TASKS = ["digits", "larger", "pendulum"]


def step_seconds(trains, task):
    """From runs of two lengths, so that starting and reading the network do not count."""
    lengths = (NUM_CHECKS, NUM_CHECKS + task.num_steps // 10)
    calls = {
        (method, n): functools.partial(train, 0, task.guess, checks(n))
        for (method, train), n in itertools.product(trains.items(), lengths)
    }
    times = [timing.run for timing in harness.race(calls, 5).values()]
    return np.diff(np.reshape(times, (-1, 2)))[:, 0] / np.diff(lengths)


def outcome(options, case, task, train, num_steps):
    """The tuned setting, and its test curves: seeds × checks."""
    scores = jax.jit(jax.vmap(lambda *model: (task.validate(*model), task.test(*model))))

    def curves(seed, setting):
        def run():
            return scores(*train(seed, setting, checks(num_steps)))

        return harness.kept(options, "training", (*case, num_steps, *setting, seed), run)

    @functools.cache
    def score(setting):
        return np.mean([curves(seed, setting)[0, -1] for seed in TUNING_SEEDS])

    best = task.guess if options.quick else tuned(score, task.guess)
    return best, np.array([curves(seed, best)[1] for seed in range(options.seeds)])


def compare(options, name, task, ax):
    trains = {method: compiled(method, task) for method in METHODS}
    seconds = harness.kept(options, "training", (name, task.num_steps), step_seconds, trains, task)
    rows, in_all = [], seconds[0] * task.num_steps
    for (method, train), own in zip(trains.items(), seconds, strict=True):
        if method not in options.methods:
            continue
        in_time = task.num_steps if options.quick else round(in_all / own)
        setting, curves = outcome(options, (name, method), task, train, in_time)
        cells = f"{1e3 * own:.1f}", "{:g}, {:g}".format(*setting), summary(curves[:, -1])
        rows.append([name, method, *cells])
        low, median, high = np.quantile(curves, [0.25, 0.5, 0.75], axis=0)
        ax.plot(checks(in_time) * own, median, label=method)
        ax.fill_between(checks(in_time) * own, low, high, alpha=0.2)
    ax.set(title=name, xlabel="seconds", ylabel=task.measure, yscale="log")
    return rows


def main() -> None:
    parser = harness.parser(__doc__, METHODS, reuse=True)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=20)
    report = harness.Report("learning", parser, "evosax", "gymnax", ours=METHODS[:2])
    options, rows = report.options, []
    if options.quick:
        options.tasks, options.seeds = ["digits", "pendulum"], 2
    figure, axes = plt.subplots(1, len(TASKS), figsize=(11, 3.6), layout="constrained")
    for name, ax in zip(options.tasks, axes, strict=False):
        task = runs.TASKS[name]()
        task = task._replace(num_steps=NUM_CHECKS) if options.quick else task
        rows += compare(options, name, task, ax)
    axes[0].legend()
    report.figure(figure, "training")
    print("Test error, or −return: the median over the seeds, and its interval.")
    report.table(
        "errors", ["Task", "Method", "ms a step", "σ, rate", "At equal time"], rows, keys=2
    )


if __name__ == "__main__":
    main()
