"""Tune all 82 million weights of distilgpt2 on a reward that has no gradient.

A prompt is like " Anna met Ben. Anna thanked", and the right next word is the other name. The
reward is the reciprocal of its rank among all 50,257 tokens. The held-out prompts share no name
with those that are trained on.
"""

import functools
import itertools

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
NUM_SAMPLES, NUM_PROMPTS, NUM_GROUPS, STRETCH = 128, 4, 16, 15
SIGMA, RATE = 3e-3, 1.5e-3
GROUPED = "smoothed_adam, 16 groups"
# Each method's number of stretches of updates.
METHODS = {"hand-tuned": 2, "smoothed_adam": 3, GROUPED: 3}
PARTS = ["cost", "rewards"]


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


def optimizer(method, seed, num_samples):
    def loss(variables, rows):
        return -reward(variables, rows)

    options = {"rank": 1, "num_samples": num_samples, "key": seed}
    if method == "hand-tuned":
        gradient = gfoi.smoothed_gradient(loss, gamma=SIGMA**2, scaling="always", **options)
        return optax.chain(gradient, optax.adam(RATE))
    return gfoi.smoothed_adam(loss, group_over=("rows",) * (method == GROUPED), **options)


def update(opt, state, rows):
    updates, opt_state = opt.update(None, state[1], state[0], rows=rows)
    return optax.apply_updates(state[0], updates), opt_state


def begin(method, seed, num_samples):
    """A compiled update that reuses its state's memory, the first state, and a batch maker."""
    opt, variables = optimizer(method, seed, num_samples), gpt2.weights()
    step = jax.jit(functools.partial(update, opt), donate_argnums=0)
    shape = (min(NUM_GROUPS, num_samples // 2),) * (method == GROUPED) + (NUM_PROMPTS,)
    draw = functools.partial(np.random.default_rng(seed).choice, examples()[0], shape)
    return step, (variables, opt.init(variables)), draw


def rewards(method, seed, options):
    """The held-out reward at first, and after each stretch of updates."""
    step, state, draw = begin(method, seed, options.samples)
    score = functools.partial(jax.jit(reward), rows=examples()[1][: 4 if options.quick else None])
    scores = [score(state[0])]
    for count in trange(1, METHODS[method] * options.stretch + 1, disable=None):
        state = jax.block_until_ready(step(state, draw()))
        if count % options.stretch == 0:
            scores.append(score(state[0]))
    return scores


def costs(options):
    """A row for each method's time and memory."""
    calls, held, forward = {}, {}, jax.jit(reward)
    for method in options.methods:
        step, state, draw = begin(method, 0, options.samples)
        step, states = step.lower(state, draw()).compile(), [state]

        def advance(step=step, states=states, draw=draw):
            states.append(step(states.pop(), draw()))
            return states

        memory = step.memory_analysis()
        calls[method] = advance
        held[method] = memory.argument_size_in_bytes + memory.temp_size_in_bytes
    size, whole = 4 * optax.tree.size(state[0]), examples()[0][: NUM_PROMPTS * options.samples]
    calls["Forward passes alone"] = lambda: forward(states[0][0], whole)
    return [
        [name, f"{timing.run:.2f}", f"{held[name] / size:.2f}" if name in held else ""]
        for name, timing in harness.race(calls, 1 if options.quick else 5).items()
    ]


def difference_from_transformers():
    """The greatest gap between our logits and those of Hugging Face's own GPT-2."""
    import torch
    from transformers import GPT2LMHeadModel

    tokens = np.random.default_rng(0).integers(gpt2.WORDS, size=(8, 32))
    with torch.no_grad():
        theirs = GPT2LMHeadModel.from_pretrained(gpt2.NAME)(torch.tensor(tokens)).logits[:, -1]
    return np.abs(gpt2.GPT2().apply(gpt2.weights(), tokens) - theirs.numpy()).max()


def main() -> None:
    parser = harness.parser(__doc__, METHODS, reuse=True)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", nargs="*", type=int, default=[0, 1, 2])
    parser.add_argument("--samples", type=int, default=NUM_SAMPLES)
    parser.add_argument("--stretch", type=int, default=STRETCH, help="updates between two scores")
    parser.add_argument("--check", action="store_true", help="needs torch and transformers")
    report = harness.Report("language_model", parser, "flax", ours=list(METHODS))
    options = report.options
    if options.check:
        print(f"The logits differ by {difference_from_transformers():.1e} at most.")
        return
    if options.quick:
        options.methods, options.seeds, options.samples, options.stretch = [GROUPED], [0], 4, 1
    if "cost" in options.parts:
        report.table("cost", ["Method", "An update, s", "Copies of the weights"], costs(options))
    if "rewards" in options.parts:
        passes = options.stretch * options.samples * NUM_PROMPTS
        after = (f"{n * options.stretch} updates, {n * passes} passes" for n in (1, 2, 3))
        rows = (
            [method, str(seed), *_cells(options, method, seed)]
            for method, seed in itertools.product(options.methods, options.seeds)
        )
        report.table("rewards", ["Method", "Seed", "Before", *after], rows, keys=2)


def _cells(options, method, seed):
    case = (method, options.samples, options.stretch, seed)
    scores = harness.kept(options, "language_model", case, rewards, method, seed, options)
    return [f"{score:.3f}" for score in scores] + [""] * (4 - len(scores))


if __name__ == "__main__":
    main()
