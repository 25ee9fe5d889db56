"""Describe the settings that fix a run's path, so that a checkpoint can tell its own run."""

import dataclasses
import hashlib
import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.pytree import Node, PyTree, is_numeric
from gfoi_jax.run.options import rounds
from gfoi_jax.run.options.options import Mode, Options
from gfoi_jax.run.storage import contents
from gfoi_jax.run.storage.records import Header, UnusableError
from gfoi_jax.step.stepper import INDEPENDENT


def settings_of(options: Options) -> Header:
    """Plain data, by the name of each option. Budgets, workers and `fun` itself are not in it."""
    (objective, domain, stepper), trials = options.problem, options.trials
    names = ("num_samples", "sampler", "antithetic", "scaling", "projection", "noisy")
    with options.searching():
        settings = {name: getattr(stepper, name) for name in names} | {
            "family": _describe(stepper.family),
            "x0 or bounds": _digest(arrays.stacked(rounds.starts_of(options, 0))),
            "integrality": domain.integrality and _digest(domain.integrality.tree),
            "log_scale": domain.log_scale and _digest(domain.log_scale.tree),
            "args": contents.digest(objective.args),
            "trials": None if trials is None else contents.digest(trials),
            "key": options.key_data.tolist(),
            "num_restarts": options.num_restarts,
            "record_mean": options.record_mean,
            "constraints": objective.is_constrained,
            "equality_tol": objective.equality_tol,
            "loss": objective.loss and dataclasses.astuple(objective.loss),
            "precision": jax.dtypes.canonicalize_dtype(float).name,
            "x64": options.users.has_x64,
        }
    return json.loads(json.dumps(settings))


def check(stored: Header, version: int, options: Options) -> None:
    """Refuse a file that another call wrote.

    A run in float32 may go on in float64. A run that was in float64 only because it was called in
    Python may go on in float32. The starts are then compared in the stored precision.
    """
    expected, was_double = settings_of(options), stored["precision"] == "float64"
    if stored["precision"] != expected["precision"] and not stored.get("x64", was_double):
        users = options.users._replace(has_x64=False)
        expected = settings_of(
            options.replace(users=users, mode=Mode.PYTHON if was_double else Mode.COMPILED)
        )
    del expected["x64"]
    if (stored["noisy"], expected["noisy"]) in ((False, INDEPENDENT), (INDEPENDENT, False)):
        del expected["noisy"]  # Noise that a run has found may be declared later.
    if version == 1:
        expected["args"] = _digest(options.problem.objective.args)
    if stored["equality_tol"] is None:  # The older formats stored it only if it was used.
        del expected["equality_tol"]
    if differing := [name for name in expected if stored.get(name) != expected[name]]:
        changes = "; ".join(f"{k} was {stored.get(k)} and is {expected[k]}" for k in differing)
        raise UnusableError(f"comes from a run with other settings: {changes}")


def _describe(value: Any) -> Any:
    if isinstance(value, Node):
        fields = dataclasses.fields(value)  # type: ignore[arg-type]
        return {type(value).__name__: {f.name: _describe(getattr(value, f.name)) for f in fields}}
    if value is None or isinstance(value, str | float | int):
        return value
    if not jax.tree_util.all_leaves([value]):
        leaves = jax.tree.leaves_with_path(value, lambda node: isinstance(node, Node))
        return {jax.tree_util.keystr(path): _describe(leaf) for path, leaf in leaves}
    if callable(value):
        # A schedule has no name to go by, but a few of its values tell it from another.
        try:
            return [f"{float(value(jnp.int32(count))):.4g}" for count in (0, 10, 1_000)]
        except (TypeError, ValueError):
            return "function"
    return _digest(value)


def _digest(tree: PyTree) -> str:
    """The shapes of the arrays and a hash of the data. Other objects count by their type alone."""
    digest, shapes = hashlib.sha256(), []
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        elif not is_numeric(leaf) and hasattr(leaf, "__array__"):
            leaf = np.asarray(leaf)
        if is_numeric(leaf) or isinstance(leaf, str):
            array = np.asarray(leaf)
            digest.update(array.tobytes())
            shapes.append(f"{array.dtype.name}{list(array.shape)}")
        else:
            shapes.append(type(leaf).__name__)
    return f"{' '.join(shapes[:6])} #{digest.hexdigest()[:12]}"
