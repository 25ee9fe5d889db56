"""Store what this release writes, in a new folder: `python -m tests.released.write <folder>`."""

import inspect
import json
import pickle
import sys
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import orbax.checkpoint

import gfoi_jax as gfoi
import gfoi_jax.plot
from gfoi_jax.sklearn import AUCClassifier
from tests.released import calls

ROOT = Path(__file__).parents[2]
METHODS = {
    "Search": ["init", "step", "run", "ask", "tell"],
    "Family": ["dispersion", "sample", "prepare", "init", "variates", "statistics", "project"],
    "sklearn.AUCClassifier": ["fit", "predict", "decision_function"],
}


def public(name):
    """The object with this dotted name in the package."""
    found = gfoi
    for part in name.split("."):
        found = getattr(found, part)
    return found


def parameters(name):
    """The name, the kind and the default of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(public(name)).parameters.values()
    ]


def signatures():
    lines = (ROOT / "docs/api.md").read_text().splitlines()
    names = [line.removeprefix("::: gfoi_jax.") for line in lines if line.startswith(":::")]
    names = [
        name for name in names if name not in ("Result", "Solution", "State", "Batch", "Status")
    ]
    names += [f"{owner}.{method}" for owner, methods in METHODS.items() for method in methods]
    return {name: parameters(name) for name in [*names, "Family.mode"]}


def main(folder):
    folder.mkdir()

    def store(name, value):
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))

    for name, call in calls.CHECKPOINTS_2.items():
        stored = call(call.budget, checkpoint=folder / f"{name}.checkpoint")
        store(name, {"stored": stored, "continued": call(call.more)})

    state, _ = calls.trained(calls.optimiser().init(jnp.asarray(calls.X0)), 3)
    store("optax", jax.device_get({"state": state, "next": calls.trained(state, 1)[1]}))
    (folder / "optax.msgpack").write_bytes(flax.serialization.to_bytes(state))
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder.resolve() / "optax.orbax", state)

    features, labels = calls.examples()
    classifier = AUCClassifier(num_steps=20, random_state=0).fit(features, labels)
    store("classifier", {"model": classifier, "scores": classifier.decision_function(features)})

    search = gfoi.Search(calls.sphere, args=(), num_samples=8, bounds=(-2, 3))
    state, _ = search.run(search.init(calls.X0), jax.random.key(0), 3)
    after = search.step(state, jax.random.key(1))[0].mean
    store("search", {"search": search} | jax.device_get({"state": state, "next": after}))

    solution = jax.device_get(gfoi.solve(calls.sphere, calls.X0, num_steps=6))
    store("solution", {"solution": solution, "fields": solution._asdict()})

    search = gfoi.Search(calls.sphere, gfoi.AdaptiveGaussian(), integrality=[True, False, False])
    state, _ = search.run(search.init(calls.X0), jax.random.key(0), 3)
    after = search.step(state, jax.random.key(1))[0].mean
    store("adaptive", {"search": search} | jax.device_get({"state": state, "next": after}))
    (folder / "adaptive.msgpack").write_bytes(flax.serialization.to_bytes(state))

    paths = {name: calls.path(name) for name in calls.PATHS}
    for name, table in {"paths": paths, "signatures": signatures()}.items():
        rows = ",\n".join(f" {json.dumps(key)}: {json.dumps(row)}" for key, row in table.items())
        (folder / f"{name}.json").write_text(f"{{\n{rows}\n}}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
