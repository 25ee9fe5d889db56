"""Does the smoothed gradient train as well as evosax's Open_ES and PGPE, and sooner?

All methods see the same batches. Each has its width and learning rate tuned for each budget, on
seeds that are not reported. The equal time is that which rank 1 takes for all its steps. On the
larger network the others run for that long only.
"""

import functools
import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.stats

from benchmarks import harness
from benchmarks.problems import training_tasks as tasks
from benchmarks.training import trainers

NUM_CHECKS = 10
TUNING_SEEDS = (100, 101, 102)
METHODS = ["rank 1", "full rank", "Open_ES", "PGPE"]
TASKS = {
    "digits": tasks.digits,
    "larger": functools.partial(tasks.digits, (256, 256), 32, (0.05, 0.01)),
    "pendulum": tasks.pendulum,
}


def compiled(method, task, start=tasks.new_network):
    """`(seed, (sigma, rate), ends) ↦` the network after each of those numbers of steps."""

    @jax.jit
    def train(seed, setting, ends):
        network_key, method_key, batch_key = jax.random.split(jax.random.key(seed), 3)
        network = start(network_key, task.layers)
        state, step, read = trainers.METHODS[method](task.loss, network, *setting, method_key)

        def one(count, state):
            return step(state, jax.random.fold_in(batch_key, count))

        def stretch(old, end):
            state = jax.lax.fori_loop(old[0], end, one, old[1])
            return (end, state), read(state)

        return jax.lax.scan(stretch, (0, state), ends)[1]

    return train


def checks(num_steps):
    return np.linspace(0, num_steps, NUM_CHECKS + 1)[1:].round().astype(np.int32)


def step_seconds(trains, task):
    """From runs of two lengths, so that starting and reading the network do not count."""
    lengths = (NUM_CHECKS, NUM_CHECKS + task.num_steps // 10)
    calls = {
        (method, n): functools.partial(train, 0, task.guess, checks(n))
        for (method, train), n in itertools.product(trains.items(), lengths)
    }
    times = [timing.run for timing in harness.race(calls, 5).values()]
    return np.diff(np.reshape(times, (-1, 2)))[:, 0] / np.diff(lengths)


def tuned(score, guess):
    """The best setting of a grid with factors of 2, which grows until that setting is inside it."""
    spans = [[-1, 1], [-1, 1]]

    def setting(powers):
        return tuple(middle * 2.0**power for middle, power in zip(guess, powers, strict=True))

    while True:
        grid = itertools.product(*(range(low, high + 1) for low, high in spans))
        best = min(grid, key=lambda powers: (score(setting(powers)), np.abs(powers).sum()))
        wider = [[min(a, p - 1), max(b, p + 1)] for (a, b), p in zip(spans, best, strict=True)]
        if wider == spans:
            return setting(best)
        spans = wider


def outcome(options, case, task, train, num_steps):
    """The tuned setting, and its test curves: seeds × checks."""
    scores = jax.jit(jax.vmap(lambda network: (task.validate(network), task.test(network))))

    def curves(seed, setting):
        def run():
            return scores(train(seed, setting, checks(num_steps)))

        return harness.kept(options, "training", (*case, num_steps, *setting, seed), run)

    @functools.cache
    def score(setting):
        return np.mean([curves(seed, setting)[0, -1] for seed in TUNING_SEEDS])

    best = task.guess if options.quick else tuned(score, task.guess)
    return best, np.array([curves(seed, best)[1] for seed in range(options.seeds)])


def summary(values):
    """The median, and a bootstrap's 90% interval for it."""
    low, high = scipy.stats.bootstrap(
        (values,), np.median, confidence_level=0.9, method="percentile", rng=0
    ).confidence_interval
    style = ".3f" if high <= 1 else ".0f"
    return f"{np.median(values):{style}} ({low:{style}} to {high:{style}})"


def compare(options, name, task, ax):
    trains = {method: compiled(method, task) for method in METHODS}
    seconds = harness.kept(options, "training", (name, task.num_steps), step_seconds, trains, task)
    rows, in_all = [], seconds[0] * task.num_steps
    for (method, train), own in zip(trains.items(), seconds, strict=True):
        if method not in options.methods:
            continue
        in_time = task.num_steps if options.quick else round(in_all / own)
        run = functools.partial(outcome, options, (name, method), task, train)
        budgets = [None if name == "larger" else run(task.num_steps), run(in_time)]
        cells = [
            ("{:g}, {:g}".format(*b[0]), summary(b[1][:, -1])) if b else ("", "") for b in budgets
        ]
        rows.append([name, method, f"{1e3 * own:.1f}", *cells[0], *cells[1]])
        low, median, high = np.quantile(budgets[1][1], [0.25, 0.5, 0.75], axis=0)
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
        task = TASKS[name]()
        task = task._replace(num_steps=NUM_CHECKS) if options.quick else task
        rows += compare(options, name, task, ax)
    axes[0].legend()
    report.figure(figure, "training")
    print("Test error, or −return: the median over the seeds, and its interval.")
    budgets = ["σ, rate", "At equal evaluations", "σ, rate", "At equal time"]
    report.table("errors", ["Task", "Method", "ms a step", *budgets], rows, keys=2)


if __name__ == "__main__":
    main()
