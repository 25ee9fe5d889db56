"""Tune all 82 million weights of distilgpt2 on a reward that has no gradient.

A prompt is like " Anna met Ben. Anna thanked", and the right next word is the other name. The
reward is the reciprocal of its rank among all 50,257 tokens. The held-out prompts share no name
with those that are trained on.
"""

import functools
import itertools
import resource

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm.auto import trange

import gfoi_jax as gfoi
from benchmarks import harness
from benchmarks.problems import gpt2

NAMES = """
Aaron Adam Alan Alex Alice Amanda Amy Andrew Anna Anne Arthur Barbara Ben Beth Brian Carl Carol
Charles Claire Dan David Diana Edward Emily Emma Eric Frank Gary George Grace Hannah Harry Helen
Henry Ian Jack James Jane Jason Jean Jessica Joe John Julia Karen Kate Kevin Laura Linda Lisa Louis
Lucy Maria Mark Martin Mary Michael Nancy Nick Oliver Paul Peter Rachel Robert Rose Ruth Sam Sarah
Simon Steve Susan Tom
"""
NUM_SAMPLES, NUM_PROMPTS, NUM_UPDATES = 128, 4, 30
SIGMA, RATE = 3e-3, 1.5e-3


def examples():
    """All the prompts to train on, and all that are held out. A row ends in its answer."""
    tokens, names = gpt2.vocabulary(), [f" {name}" for name in NAMES.split()]

    def rows(names):
        pairs = itertools.permutations(names, 2)
        texts = [(a, " met", b, ".", *ab) for a, b in pairs for ab in ((a, b), (b, a))]
        return np.array([[tokens[w] for w in (*t[:-1], " thanked", t[-1])] for t in texts])

    return rows(names[1::3] + names[2::3]), rows(names[::3])


def reward(variables, rows):
    logits = gpt2.GPT2().apply(variables, rows[:, :-1])
    right = jnp.take_along_axis(logits, rows[:, -1:], axis=1)
    return jnp.mean(1 / jnp.sum(logits >= right, axis=1))


def optimizer(seed, num_samples, sigma, rate):
    gradient = gfoi.smoothed_gradient(
        lambda variables, rows: -reward(variables, rows),
        gamma=sigma**2,
        rank=1,
        num_samples=num_samples,
        scaling="always",
        key=seed,
    )
    return optax.chain(gradient, optax.adam(rate))


def update(opt, state, rows):
    updates, opt_state = opt.update(None, state[1], state[0], rows=rows)
    return optax.apply_updates(state[0], updates), opt_state


def begin(seed, options):
    """A compiled update that reuses its state's memory, and the first state."""
    opt, variables = optimizer(seed, options.samples, options.sigma, options.rate), gpt2.weights()
    step = jax.jit(functools.partial(update, opt), donate_argnums=0)
    return step, (variables, opt.init(variables))


def rewards(seed, options):
    """The held-out reward, before and after."""
    (train, held_out), (step, state) = examples(), begin(seed, options)
    score = functools.partial(jax.jit(reward), rows=held_out[: 4 if options.quick else None])
    before, rng = score(state[0]), np.random.default_rng(seed)
    for _ in trange(options.updates, disable=None):
        state = jax.block_until_ready(step(state, rng.choice(train, NUM_PROMPTS)))
    return before, score(state[0])


def cost(options):
    """The cells for an update's time and memory."""
    train, _ = examples()
    step, state = begin(0, options)
    size, states = 4 * optax.tree.size(state[0]), [state]
    batch, whole = train[:NUM_PROMPTS], train[: NUM_PROMPTS * options.samples]
    step, forward = step.lower(state, batch).compile(), jax.jit(reward)

    def advance():
        states.append(step(states.pop(), batch))
        return states

    calls = {"update": advance, "forward": lambda: forward(states[0][0], whole)}
    ours, floor = (t.run for t in harness.race(calls, 1 if options.quick else 5).values())
    held = step.memory_analysis()
    peak = 1_024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    memory = held.argument_size_in_bytes + held.temp_size_in_bytes
    return [f"{ours:.2f}", f"{floor:.2f}", f"{memory / size:.1f}", f"{peak / size:.1f}"]


def difference_from_transformers():
    """The greatest gap between our logits and those of Hugging Face's own GPT-2."""
    import torch
    from transformers import GPT2LMHeadModel

    tokens = np.random.default_rng(0).integers(gpt2.WORDS, size=(8, 32))
    with torch.no_grad():
        theirs = GPT2LMHeadModel.from_pretrained(gpt2.NAME)(torch.tensor(tokens)).logits[:, -1]
    return np.abs(gpt2.GPT2().apply(gpt2.weights(), tokens) - theirs.numpy()).max()


def main() -> None:
    parser = harness.parser(__doc__, reuse=True)
    parser.add_argument("--seeds", nargs="*", type=int, default=[0, 1, 2])
    parser.add_argument("--samples", type=int, default=NUM_SAMPLES)
    parser.add_argument("--updates", type=int, default=NUM_UPDATES)
    parser.add_argument("--sigma", type=float, default=SIGMA)
    parser.add_argument("--rate", type=float, default=RATE)
    parser.add_argument("--check", action="store_true", help="needs torch and transformers")
    report = harness.Report("language_model", parser, "flax")
    options = report.options
    if options.check:
        print(f"The logits differ by {difference_from_transformers():.1e} at most.")
        return
    if options.quick:
        options.seeds, options.samples, options.updates = [0], 2, 1
    header = ["Model", "An update, s", "Its forward passes, s", "Memory, in copies of the weights"]
    report.table("cost", [*header, "The process's peak"], [["distilgpt2", *cost(options)]])
    rows, settings = [], (options.samples, options.updates, options.sigma, options.rate)
    for seed in options.seeds:
        scores = harness.kept(options, "language_model", (*settings, seed), rewards, seed, options)
        rows.append([str(seed), *(f"{score:.3f}" for score in scores)])
    report.table("rewards", ["Seed", "Held-out reward, before", "After"], rows)


if __name__ == "__main__":
    main()
