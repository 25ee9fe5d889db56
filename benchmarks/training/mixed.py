"""With a hard step in the middle of a network, what do exact gradients after it gain?

`smoothed_adam` perturbs all leaves, or only those before the step. The straight-through estimator
feeds Adam, at the best of three rates on seeds that are not reported. All minimise the
cross-entropy on the same batches of 128 digits.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems import thresholds, training_tasks
from benchmarks.training.runs import TUNING_SEEDS

ALONE, MIXED, THROUGH = "`smoothed_adam` alone", "With exact gradients", "Straight-through"
RATES = (0.003, 0.01, 0.03)
NUM_STEPS, PERIOD, ROWS, NUM_SEEDS = 500, 10, 128, 5


def compiled(network, method, num_steps):
    """`(seed, rate) ↦` the errors on the tuning set and the test set, after every few updates."""
    (images, labels), *others = training_tasks.digit_sets()
    step = network.straight_through if method == THROUGH else network.hard

    def loss(params, rows):
        logits = network.logits(params, images[rows], step)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def train(seed, rate):
        first, own, batches = jax.random.split(jax.random.key(seed), 3)
        mask = {"before": True, "after": method == ALONE}
        opt = gfoi.smoothed_adam(loss, key=own, mask=mask, add_to_updates=method == MIXED)
        opt = optax.chain(optax.adam(rate) if method == THROUGH else opt)

        def update(now, rows):
            params, state = now
            updates, state = opt.update(jax.grad(loss)(params, rows), state, params, rows=rows)
            return (optax.apply_updates(params, updates), state), None

        def period(now, rows):
            now, _ = jax.lax.scan(update, now, rows)
            logits = (network.logits(now[0], x, network.hard) for x, _ in others)
            return now, jnp.stack([*map(training_tasks.error_rate, logits, (y for _, y in others))])

        rows = jax.random.choice(batches, len(labels), (num_steps // PERIOD, PERIOD, ROWS))
        params = network.init(first)
        return jax.lax.scan(period, (params, opt.init(params)), rows)[1].T

    return jax.jit(train)


def errors(network, method, is_quick):
    """The median over the seeds of the test error, after every few updates."""
    train = compiled(network, method, 2 * PERIOD if is_quick else NUM_STEPS)

    def on_tuning_set(rate):
        return np.mean([train(seed, rate)[0, -1] for seed in TUNING_SEEDS])

    rate = min(RATES, key=on_tuning_set) if method == THROUGH else 0.0
    return np.median([train(seed, rate)[1] for seed in range(1 if is_quick else NUM_SEEDS)], axis=0)


def rows_of(name, is_quick):
    measured = functools.partial(errors, thresholds.NETWORKS[name], is_quick=is_quick)
    curves = {method: measured(method) for method in (ALONE, MIXED, THROUGH)}
    for method, curve in curves.items():
        (met,) = np.nonzero(curve <= curves[ALONE][-1])
        updates = f"{PERIOD * (met[0] + 1)}" if met.size else "never"
        yield [name, method, f"{curve[-1]:.3f}", updates]


def main() -> None:
    report = harness.Report("mixed", harness.parser(__doc__), "optax")
    is_quick = report.options.quick
    names = list(thresholds.NETWORKS)[: 1 if is_quick else None]
    header = ["Network", "Method", "Test error", "Updates to the first row's error"]
    report.table("errors", header, (r for name in names for r in rows_of(name, is_quick)), keys=2)


if __name__ == "__main__":
    main()
