"""Describe the settings that fix a run's path, so that a checkpoint can tell its own run."""

import dataclasses
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.driver.rounds import Rounds
from gfoi_jax.pytree import Node, PyTree, is_numeric, release


def settings_of(rounds: Rounds, num_constraints: int | None) -> dict[str, Any]:
    """Plain data, by the name of each option. Budgets, workers and `fun` itself are not in it."""
    search = rounds.search
    names = ("num_samples", "sampler", "antithetic", "scaling", "projection", "noisy")
    return {name: getattr(search, name) for name in names} | {
        "family": _describe(search.family),
        "x0 or bounds": _digest(rounds.starts(0)),
        "args": _digest(release(search.args)),
        "key": np.asarray(jax.random.key_data(rounds.key)).tolist(),
        "num_restarts": rounds.num_restarts,
        "record_mean": rounds.record_mean,
        "constraints": num_constraints,
        "precision": jax.dtypes.canonicalize_dtype(float).name,
    }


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
