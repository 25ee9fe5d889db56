"""An update of `smoothed_adam`, beside its forward passes and evosax's Open_ES.

The transformer is GPT-2, with 124 million random weights in bfloat16. Its forward pass is one of
the plain model, over as many rows as all the candidates see. Several updates are timed in one
`scan`, which leaves out the host's cost of a call.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import optax

import gfoi_jax as gfoi
from benchmarks.accelerator import cells as parts
from benchmarks.accelerator.cells import Cell, Entrant

NUM_SAMPLES, NUM_TOKENS = 128, 64
# Each network's layers, from its inputs to its classes, and the rows of its batch.
NETWORKS = {
    "64-32-10": ((64, 32, 10), 128),
    "64-256-256-10": ((64, 256, 256, 10), 32),
    "784-256-10": ((784, 256, 10), 32),
}
_NUM_UPDATES, _NUM_LARGE_UPDATES = 50, 8


def _random(shapes, dtype):
    """Weights of the usual sizes. Initialising a model would compile it once more."""
    leaves, structure = jax.tree.flatten(shapes)
    each = zip(leaves, jax.random.split(jax.random.key(0), len(leaves)), strict=True)
    weights = [jax.random.normal(k, a.shape, dtype) * len(a) ** -0.5 for a, k in each]
    return structure.unflatten(weights)


def _updater(opt):
    def update(state, batch):
        updates, opt_state = opt.update(None, state[1], state[0], batch=batch)
        return optax.apply_updates(state[0], updates), opt_state

    return update


def _training(update, state, batches):
    train = functools.partial(jax.lax.scan, lambda *both: (update(*both), None))
    return Entrant(train, (state, batches), len(batches))


def transformer(depth, num_rows):
    from benchmarks.problems import gpt2

    model, key = gpt2.GPT2(depth), jax.random.key(1)
    shape = _NUM_LARGE_UPDATES, NUM_SAMPLES * num_rows, NUM_TOKENS + 1
    rows = jax.random.randint(key, shape, 0, gpt2.WORDS)
    params = _random(jax.eval_shape(model.init, key, rows[0, :1, :-1]), jnp.bfloat16)

    def loss(params, batch):
        logits = model.apply(params, batch[:, :-1])
        right = jnp.take_along_axis(logits, batch[:, -1:], axis=1)
        return -jnp.mean(1 / jnp.sum(logits >= right, axis=1))

    opt = gfoi.smoothed_adam(loss, rank=1, num_samples=NUM_SAMPLES)

    def forward(params, rows):
        return jax.lax.map(functools.partial(loss, params), rows)

    return {
        "ours": _training(_updater(opt), (params, jax.jit(opt.init)(params)), rows[:, :num_rows]),
        "forward": Entrant(forward, (params, rows), len(rows)),
    }


def network(name, num_samples):
    sizes, num_rows = NETWORKS[name]
    shapes = [[(a, b), (b,)] for a, b in itertools.pairwise(sizes)]
    params = _random([[jnp.empty(shape) for shape in layer] for layer in shapes], jnp.float32)
    batches = jax.random.normal(jax.random.key(1), (_NUM_UPDATES, num_rows, sizes[0]))

    def loss(params, batch):
        for weights, biases in params:
            batch = jax.nn.relu(logits := batch @ weights + biases)
        return jnp.mean(logits.argmax(axis=-1) != 0)

    each = {}
    for label, rank in {"ours": 1, "full rank": None}.items():
        opt = gfoi.smoothed_adam(loss, rank=rank, num_samples=num_samples)
        each[label] = _training(_updater(opt), (params, jax.jit(opt.init)(params)), batches)
    if parts.is_installed("evosax"):
        from benchmarks.training import trainers

        peer = trainers.METHODS["Open_ES"](
            loss, params, 0.01, 0.001, jax.random.key(0), num_samples=num_samples
        )
        each["Open_ES"] = _training(lambda *both: peer.step(*both)[0], peer.state, batches)
    return each


def cells(quick):
    if quick:
        return [Cell("training", network, ("64-32-10", 4))]
    large = [Cell("training", transformer, (12, num_rows)) for num_rows in (1, 4, 16)]
    cases = [(name, 128) for name in NETWORKS] + [("64-32-10", 4_096), ("784-256-10", 4_096)]
    return large + [Cell("training", network, case) for case in cases]


def tables(records):
    def large(record):
        both = record["entrants"].values()
        millis = (parts.shown(own, "seconds", ".1f", 1e3) for own in both)
        tokens = f"{NUM_TOKENS * record['case'][1]:,}"
        return [tokens, *millis, parts.ratio(*both), parts.compiles(*both)]

    def small(record):
        (name, count), each = record["case"], record["entrants"]
        three = each["ours"], each["full rank"], each.get("Open_ES", {})
        micros = (parts.shown(own, "seconds", ",.0f", 1e6) for own in three)
        ratios = (parts.ratio(three[2], own) for own in three[:2])
        return [name, f"{count:,}", *micros, *ratios, parts.compiles(*three)]

    header = ["Tokens a candidate", "An update, ms", "Forward, ms", "Ratio", "Compile, s"]
    yield "transformer", header, [large(r) for r in records if r["case"][0] not in NETWORKS]
    header = ["Network", "N", "Rank 1, µs", "Full rank, µs", "Open_ES, µs", "Ratio at rank 1"]
    rows = [small(record) for record in records if record["case"][0] in NETWORKS]
    yield "networks", [*header, "At full rank", "Compile, s"], rows
