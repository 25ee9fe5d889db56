"""With no settings, does `smoothed_adam` train as well as strategies that were tuned on a grid?

All methods see the same batches, and make 128 evaluations a step. The others have their width and
learning rate tuned for each task, on seeds that are not reported. `smoothed_adam`'s constants were
chosen on the tasks in `SEEN`. Hopper needs the extra `brax`.
"""

import collections
import functools

import jax
import numpy as np

from benchmarks import harness
from benchmarks.training import runs

UNTUNED = ["smoothed_adam", "smoothed_adam, rank 1"]
PEERS = ["Open_ES", "PGPE", "ARS"]
METHODS = [*UNTUNED, "full rank", *PEERS]
SEEN = ("digits", "regression", "pendulum", "acrobot")
# These tasks have fewer reported seeds. Their grid is searched with one tuning seed, and only its
# best few settings get the others.
SLOW = {"larger": 5, "hopper": 8}
NUM_SEEDS, NUM_FINALISTS = 20, 3
# A step of evosax takes 0.1 s on the larger network, so here that task is cut short.
NUM_STEPS = {"larger": 300}
# A seed is stuck if it ends worse than this.
STUCK = {
    "digits": 0.09,
    "larger": 0.18,
    "regression": 1.4,
    "pendulum": 300,
    "acrobot": 100,
    "cartpole": -475,
    "mountaincar": -90,
    "hopper": -400,
}


def outcome(options, name, method):
    """The setting, and the test score of each reported seed."""
    task = runs.TASKS[name]()
    train, scores = runs.compiled(method, task), list(map(jax.jit, (task.validate, task.test)))
    num_steps = 3 if options.quick else NUM_STEPS.get(name, task.num_steps)

    def score(seed, setting):
        def run():
            model = jax.tree.map(lambda a: a[0], train(seed, setting, np.int32([num_steps])))
            return np.nan_to_num(scores[seed not in runs.TUNING_SEEDS](*model), nan=np.inf)

        return harness.kept(options, "untuned", (name, method, num_steps, *setting, seed), run)

    score, tried = functools.cache(score), set()

    def mean(setting, seeds=runs.TUNING_SEEDS):
        tried.add(setting)
        return np.mean([score(seed, setting) for seed in seeds])

    if method in UNTUNED or options.quick:
        setting = task.guess
    elif name in SLOW:
        first = functools.partial(mean, seeds=runs.TUNING_SEEDS[:1])
        runs.tuned(first, task.guess)
        setting = min(sorted(sorted(tried), key=first)[:NUM_FINALISTS], key=mean)
    else:
        setting = runs.tuned(mean, task.guess)
    num_seeds = 2 if options.quick else SLOW.get(name, NUM_SEEDS)
    return setting, np.array([score(seed, setting) for seed in range(num_seeds)])


def main() -> None:
    parser = harness.parser(__doc__, METHODS, reuse=True)
    parser.add_argument("--tasks", nargs="+", choices=runs.TASKS, default=list(runs.TASKS))
    report = harness.Report("untuned", parser, "evosax", "gymnax", ours=METHODS[:3])
    options, tables = report.options, collections.defaultdict(list)
    if options.quick:
        options.tasks, options.methods = ["regression", "cartpole"], [METHODS[0], "ARS"]
    for name in options.tasks:
        cells = {method: _cells(options, name, method) for method in options.methods}
        for table in ("scores", "stuck", "settings"):
            row = [cells[method][table] if method in cells else None for method in METHODS]
            tables[table].append([name + " (seen)" * (name in SEEN), *row])
    header = ["Task", *(f"Our chain, {m}" if m == "full rank" else m for m in METHODS)]
    print("The median and its interval. Then the seeds that got stuck, and the mean. Then σ, rate.")
    for table, rows in tables.items():
        report.table(table, header, rows)


def _cells(options, name, method):
    setting, scores = outcome(options, name, method)
    return {
        "scores": runs.summary(scores),
        "stuck": f"{np.sum(scores > STUCK[name])} of {len(scores)} ({runs.shown(scores.mean())})",
        "settings": "none" if method in UNTUNED else "{:g}, {:g}".format(*setting),
    }


if __name__ == "__main__":
    main()
