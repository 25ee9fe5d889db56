"""Why do some runs on the digits end with a high error, and what prevents it?

A class is *lost* if the trained network gives it to under 1% of the test images. The error rate
says nothing of such a class until some candidate puts it first. The remedies tried are to start the
last layer at zero, and to train on the right class's reciprocal rank, which has no gradient either.
"""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import harness
from benchmarks.problems import training_tasks as tasks
from benchmarks.training import runs

SETTING, HIGH = (0.2, 0.02), 0.09


def level_start(key, layers):
    *hidden, last = tasks.new_network(key, layers)
    return [*hidden, jax.tree.map(jnp.zeros_like, last)]


def reciprocal_rank(logits, labels):
    right = jnp.take_along_axis(logits, labels[:, None], axis=1)
    return -jnp.mean(1 / jnp.sum(logits >= right, axis=1))


WAYS = {
    "The error rate": (tasks.error_rate, tasks.new_network),
    "The same, with the last layer starting at zero": (tasks.error_rate, level_start),
    "The right class's reciprocal rank": (reciprocal_rank, tasks.new_network),
}


def outcome(train, seed, num_steps):
    """The test error, and whether a class was lost."""
    images, labels = tasks.digit_sets()[2]
    network, _ = jax.tree.map(lambda a: a[-1], train(seed, SETTING, np.int32([num_steps])))
    logits = tasks.forward(network, images)
    counts = np.bincount(logits.argmax(axis=1), minlength=10)
    return tasks.error_rate(logits, labels), counts.min() < 0.01 * len(labels)


def cell(options, way, method):
    """The number of runs with a high error, and the median error."""
    score, start = WAYS[way]
    task = tasks.digits(score=score)
    train = runs.compiled(method, task, start)
    steps, num_seeds = (2, 1) if options.quick else (task.num_steps, 32)
    errors, is_lost = np.transpose(
        [
            harness.kept(options, "lost", (way, method, steps, s), outcome, train, s, steps)
            for s in range(num_seeds)
        ]
    )
    is_high = errors > HIGH
    print(f"{way}, {method}: {is_lost[is_high].sum():.0f} runs with a high error lost a class.")
    return f"{is_high.sum()} ({np.median(errors):.3f})"


def main() -> None:
    report = harness.Report("lost_classes", harness.parser(__doc__, reuse=True))
    options = report.options
    rows = (
        [
            way,
            cell(options, way, "rank 1"),
            None if options.quick else cell(options, way, "full rank"),
        ]
        for way in WAYS
    )
    report.table("errors", ["Trained on", "Rank 1", "Full rank"], rows)


if __name__ == "__main__":
    main()
