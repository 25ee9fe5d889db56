"""Store what this release writes, in a new folder: `python -m tests.released.write <folder>`.

The package that Python imports must be that of the release. Version 1 was written by commit
22f5696, version 2 by 895e268 and version 3 by 86c17bb.
"""

import inspect
import json
import pickle
import shutil
import struct
import sys
import tempfile
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint

import gfoi_jax as gfoi
import gfoi_jax.optuna
import gfoi_jax.plot
from gfoi_jax.sklearn import AUCClassifier
from tests.released import calls, fields

ROOT = Path(__file__).parents[2]
METHODS = {
    "Search": ["init", "step", "run", "ask", "tell"],
    "Family": ["dispersion", "sample", "prepare", "init", "variates", "statistics", "project"],
    "sklearn.AUCClassifier": ["fit", "predict", "decision_function"],
    "Minimizer": ["ask", "tell", "fail", "add", "result", "close"],
    "Front": ["hypervolume"],
}
INTERNAL_CONSTRUCTORS = ("Result", "Front", "Trial", "Solution", "State", "Batch", "Status")
# The calls of `minimize` that are stored for their phase. A `Loop` names its own.
PHASES = {
    "scaling": "scale estimation",
    "verifying": "verification",
    "scan": "coordinate search",
    "in_asymptote": "asymptote",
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


def documented():
    lines = (ROOT / "docs/api.md").read_text().splitlines()
    return [line.removeprefix("::: gfoi_jax.") for line in lines if line.startswith(":::")]


def signatures():
    names = [name for name in documented() if name not in INTERNAL_CONSTRUCTORS]
    names += [f"{owner}.{method}" for owner, methods in METHODS.items() for method in methods]
    return {name: parameters(name) for name in [*names, "Family.mode"]}


def headers(path, kind):
    """The JSON of a checkpoint's records of one kind, read as the manual describes the format."""
    data, found = path.read_bytes(), []
    start = len(b"gfoi-jax checkpoint\n")
    assert struct.unpack_from("<I", data, start) == (3,)
    start += 16
    while start < len(data):
        length, _ = struct.unpack_from("<QI", data, start)
        found.append(json.loads(data[start + 12 : data.index(b"\n", start + 12)]))
        start += 12 + length
    return [header for header in found if header["kind"] == kind]


def store(folder, name, value):
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))


def with_fields(value, names):
    return {"stored": value, "fields": fields.plain(value, names)}


def store_by_flax_and_orbax(folder, name, state):
    (folder / f"{name}.msgpack").write_bytes(flax.serialization.to_bytes(state))
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(path := folder.resolve() / f"{name}.orbax", state)
    # Orbax puts the folder's absolute path into this marker, and never reads it back.
    marker = path / "commit_success.txt"
    marker.write_text(marker.read_text().replace(str(path), path.name))


def write_calls(folder):
    for name, call in calls.CHECKPOINTS_3.items():
        stored = call(call.budget, checkpoint=(path := folder / f"{name}.checkpoint"))
        phase = headers(path, "snapshot")[-1]["internal"]["phase"]
        assert phase == PHASES.get(name, phase), (name, phase)
        assert name != "restarts" or (stored.trials is None and len(stored.minima) > 1)
        assert name != "fit" or np.isfinite(stored.x_stderr).all()
        assert name != "final_draws" or 0 < stored.fun_stderr < np.inf
        with tempfile.TemporaryDirectory() as scratch:
            continued = call(call.more, checkpoint=shutil.copy(path, scratch))
        after = fields.plain(continued, ["nit", "nfev", "fun"])
        for field in ("gamma", "min_value"):
            after[field] = getattr(continued.history, field)[:, stored.nit : stored.nit + 3].copy()
        store(folder, name, with_fields(stored, fields.RESULT) | {"phase": phase, "next": after})

    for name, call in calls.FRONTS.items():
        front = call(call.budget, checkpoint=(path := folder / f"{name}.checkpoint"))
        assert sum(header["count"] for header in headers(path, "evaluations")) == front.nfev
        store(folder, name, with_fields(front, fields.FRONT) | {"volume": front.hypervolume()})


def write_loop(folder, name, loop):
    path = folder / f"{name}.checkpoint"
    with loop.open(path) as minimizer:
        for _ in range(loop.num_told):
            trial = minimizer.ask()
            minimizer.tell(trial, loop.value(trial))
        if name == "pending":  # It also has a trial of each status, and they end out of order.
            first, second, third = (minimizer.ask() for _ in range(3))
            minimizer.tell(third, loop.value(third))
            minimizer.fail(second)
            minimizer.tell(first, np.nan)
            point = {"a": np.full(2, 0.6), "b": 0.4}
            minimizer.add(point, loop.fun(point))
        pending = [minimizer.ask() for _ in range(loop.num_pending)]
        assert minimizer.pending == pending
        result, unclosed = minimizer.result(), path.read_bytes()
    if name == "killed":
        path.write_bytes(unclosed)

    last = headers(path, "snapshot")[-1]
    if loop.phase is not None:
        assert last["internal"]["phase"] == loop.phase, (name, last["internal"])
        assert loop.phase in headers(path, "ask")[-1]["origin"], name
    assert name != "killed" or last["num_events"] == 0
    assert name != "found_noise" or last["found_noise"]
    assert name != "pending" or set(result.trials.status) == {"ok", "invalid", "failed", "added"}
    more = {
        # A snapshot covers these steps. Later ones are repeated from the events.
        "nit": last["nit"],
        "ends_on_a_step": last["nfev"] == result.nfev,
        "pending": [fields.of_trial(trial) for trial in pending],
        # Whether a pickle of a typed key opens is up to JAX.
        "trials": [trial for trial in pending if trial.key is None],
    }
    store(folder, name, with_fields(result, fields.RESULT) | more)


def write_optax(folder):
    state, _ = calls.trained(calls.optimiser().init(jnp.asarray(calls.X0)), 3)
    store(folder, "optax", jax.device_get({"state": state, "next": calls.trained(state, 1)[1]}))
    store_by_flax_and_orbax(folder, "optax", state)

    for name, transform in calls.TRANSFORMS.items():
        state, update = transform.init(calls.PARAMS), calls.UPDATES[name]
        for _ in range(8):
            _, state = update(None, state, calls.PARAMS)
        updates, _ = jax.device_get(update(None, state, calls.PARAMS))
        assert np.all(updates["w"] != 0)
        names = fields.GRADIENT_STATE if name == "gradient" else fields.MONITORED_STATE
        more = {"fields": fields.plain(state, names), "next": updates}
        store(folder, name, {"state": jax.device_get(state)} | more)
        store_by_flax_and_orbax(folder, name, state)


def write_objects(folder):
    features, labels = calls.examples()
    model = AUCClassifier(alpha=0.5, num_steps=20, random_state=0).fit(features, labels)
    more = {"scores": model.decision_function(features), "params": model.get_params()}
    names = ["classes_", "coef_", "intercept_", "n_features_in_"]
    store(folder, "classifier", {"model": model, "fields": fields.plain(model, names)} | more)
    store(folder, "sampler", gfoi_jax.optuna.Sampler(seed=11))

    searches = {
        "search": gfoi.Search(calls.sphere, args=(), num_samples=8, bounds=(-2, 3)),
        "adaptive": gfoi.Search(
            calls.sphere, gfoi.AdaptiveGaussian(), integrality=[True, False, False]
        ),
    }
    for name, search in searches.items():
        state, _ = search.run(search.init(calls.X0), jax.random.key(0), 3)
        after = search.step(state, jax.random.key(1))[0].mean
        more = {"search": search, "fields": fields.plain(state, fields.STATE)}
        store(folder, name, more | jax.device_get({"state": state, "next": after}))
    store_by_flax_and_orbax(folder, "adaptive", state)

    solutions = {
        "solution": gfoi.solve(calls.sphere, calls.X0, num_steps=6),
        "solution_fit": gfoi.solve(calls.line, np.ones(2)),
        "solution_noise": gfoi.solve(calls.noisy, calls.X0, noisy=True, num_steps=6),
    }
    assert np.isfinite(solutions["solution_fit"].x_stderr).all()
    assert solutions["solution_noise"].fun_stderr > 0
    for name, solution in solutions.items():
        store(folder, name, with_fields(jax.device_get(solution), fields.SOLUTION))


def main(folder):
    folder.mkdir()
    write_calls(folder)
    for name, loop in calls.LOOPS.items():
        write_loop(folder, name, loop)
    write_optax(folder)
    write_objects(folder)

    tables = {
        "paths": {name: calls.path(name) for name in calls.PATHS},
        "signatures": signatures(),
        "statuses": {status.name: status.value for status in gfoi.Status},
    }
    for name, table in tables.items():
        rows = ",\n".join(f" {json.dumps(key)}: {json.dumps(row)}" for key, row in table.items())
        (folder / f"{name}.json").write_text(f"{{\n{rows}\n}}\n")


if __name__ == "__main__":
    print(f"Writing with the package in {Path(gfoi.__file__).parent}")
    main(Path(sys.argv[1]))
