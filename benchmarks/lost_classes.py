"""Why do some runs on the digits end with a high error, and what prevents it?

A class is *lost* if the trained network gives it to under 1% of the test images. The error rate
says nothing of such a class until some candidate puts it first. The remedies tried are to start the
last layer at zero, and to train on the right class's reciprocal rank, which has no gradient either.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import harness, training
from benchmarks import training_tasks as tasks

SETTING, HIGH = (0.2, 0.02), 0.09


def level_start(key, layers):
    *hidden, last = tasks.new_network(key, layers)
    return [*hidden, jax.tree.map(jnp.zeros_like, last)]


def reciprocal_rank(logits, labels):
    right = jnp.take_along_axis(logits, labels[:, None], axis=1)
    return -jnp.mean(1 / jnp.sum(logits >= right, axis=1))


WAYS = {
    "error rate": (tasks.error_rate, tasks.new_network),
    "last layer at zero": (tasks.error_rate, level_start),
    "reciprocal rank": (reciprocal_rank, tasks.new_network),
}


def outcome(train, seed, num_steps):
    """The test error, and whether a class was lost."""
    images, labels = tasks.digit_sets()[2]
    network = jax.tree.map(lambda a: a[-1], train(seed, SETTING, np.array([num_steps], np.int32)))
    logits = tasks.forward(network, images)
    counts = np.bincount(logits.argmax(axis=1), minlength=10)
    return tasks.error_rate(logits, labels), counts.min() < 0.01 * len(labels)


def main() -> None:
    options, rows = harness.parser(__doc__, reuse=True).parse_args(), []
    harness.print_setup()
    methods, num_seeds = (["rank 1"], 1) if options.quick else (["rank 1", "full rank"], 32)
    for (way, (score, start)), method in itertools.product(WAYS.items(), methods):
        task = tasks.digits(score=score)
        train, steps = (
            training.compiled(method, task, start),
            2 if options.quick else task.num_steps,
        )
        errors, is_lost = np.transpose(
            [
                harness.kept(options, "lost", (way, method, steps, s), outcome, train, s, steps)
                for s in range(num_seeds)
            ]
        )
        counts = [errors > HIGH, is_lost > 0, (errors > HIGH) & (is_lost > 0)]
        rows.append([way, method, f"{np.median(errors):.3f}", *(str(c.sum()) for c in counts)])
    print(f"Of {num_seeds} runs.")
    harness.print_table(["way", "method", "median", f"error over {HIGH}", "lost", "both"], rows)


if __name__ == "__main__":
    main()
