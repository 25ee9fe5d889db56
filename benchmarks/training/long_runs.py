"""Does `smoothed_adam` keep what it has learnt, if it runs ten times as long as a task needs?

The test score is taken at ten even places. A run's *slip* is its last score less its best, and its
*noise* is the range of the four scores before the last.
"""

import jax
import numpy as np

from benchmarks import harness
from benchmarks.training import runs, untuned

FACTOR, NUM_SEEDS = 10, 3


def row(name, is_quick):
    task = runs.TASKS[name]()
    train, score = runs.compiled("smoothed_adam", task), jax.jit(jax.vmap(task.test))
    num_steps = FACTOR * (1 if is_quick else untuned.NUM_STEPS.get(name, task.num_steps))
    seeds = range(1 if is_quick or name in untuned.SLOW else NUM_SEEDS)
    scores = np.array([score(*train(seed, task.guess, runs.checks(num_steps))) for seed in seeds])
    first, last = scores[:, 0], scores[:, -1]
    columns = first, last, last - scores.min(axis=1), np.ptp(scores[:, -5:-1], axis=1)
    return [name, str(len(scores)), *(runs.shown(column.mean()) for column in columns)]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=runs.TASKS, default=list(runs.TASKS))
    report = harness.Report("long_runs", parser, "gymnax")
    is_quick = report.options.quick
    names = ["regression"] if is_quick else report.options.tasks
    header = ["Task", "Seeds", "After the usual steps", "After ten times as many", "Slip", "Noise"]
    report.table("scores", header, (row(name, is_quick) for name in names))


if __name__ == "__main__":
    main()
