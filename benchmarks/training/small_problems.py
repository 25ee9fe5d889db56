"""Does `smoothed_adam` end at the minimum of small deterministic losses, with no settings?

Each problem has two instances and four starts: zeros, and normal vectors of three sizes. A run is
solved if its last parameters have at most a thousandth of the start's loss.
"""

import jax
import jax.numpy as jnp
import numpy as np

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems import small_models

NUM_STEPS, SHARE_LEFT = 3_000, 1e-3
SIZES_OF_START = (0.0, 0.1, 1.0, 3.0)
# The constants were chosen on instance 0.
INSTANCES = (1, 2)
SETS = {"tuning": small_models.TUNING, "held out": small_models.HELD_OUT}


def shares_left(make, seed, num_steps):
    """For each start, the last loss over the first."""
    loss, size = make(seed)

    def train(start, key):
        opt = gfoi.smoothed_adam(loss, key=key)

        def step(now, _):
            updates, state = opt.update(None, now[1], now[0])
            return (now[0] + updates, state), None

        last, _ = jax.lax.scan(step, (start, opt.init(start)), length=num_steps)[0]
        return loss(last) / loss(start)

    rng = np.random.default_rng([seed, size])
    starts = jnp.asarray([own * rng.normal(size=size) for own in SIZES_OF_START])
    return jax.jit(jax.vmap(train))(starts, jax.random.split(jax.random.key(seed), len(starts)))


def row(name, is_quick):
    problems = list(SETS[name].items())[: 1 if is_quick else None]
    num_steps, seeds = (10, INSTANCES[:1]) if is_quick else (NUM_STEPS, INSTANCES)
    is_solved = np.array(
        [[shares_left(make, s, num_steps) <= SHARE_LEFT for s in seeds] for _, make in problems]
    )
    missed = [own for (own, _), flags in zip(problems, is_solved, strict=True) if not flags.all()]
    counts = (f"{flags.sum()} of {flags.size}" for flags in (is_solved, *is_solved.T))
    return [name, *counts, "; ".join(missed) or "none"]


def main() -> None:
    report = harness.Report("small_problems", harness.parser(__doc__), "optax")
    starts = (f"From size {size:g}" for size in SIZES_OF_START)
    header = ["Problems", "Solved", *starts, "Problems with a miss"]
    report.table("solved", header, (row(name, report.options.quick) for name in SETS))


if __name__ == "__main__":
    main()
