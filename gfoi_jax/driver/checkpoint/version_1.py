"""Open version 1, which named each array by its path through the classes of its release."""

import dataclasses
import re

import jax
import numpy as np

from gfoi_jax.driver.checkpoint import fields
from gfoi_jax.driver.checkpoint.archive import Arrays
from gfoi_jax.driver.snapshot import Snapshot
from gfoi_jax.solver.stopping import is_settled

_INFO = ("min_value", "max_value", "gamma", "scale", "grad_norm", "ess", "num_invalid")
_WATCH = ("status", "last_valid", "last_gain", "least", "greatest", "trend", "rival")
# Version 2's name, and version 1's.
_NAMES = {
    "key": "carry/key_data",
    "steps": "carry/state/count",
    "scale": "carry/state/scale",
    "multipliers": "carry/state/penalty/multipliers",
    "best/value": "carry/state/best_value",
    "best/violation": "carry/state/best_violation",
    "stopping/repeats": "carry/watch/num_repeats",
    "history/step": "log/step",
    "history/nfev": "log/nfev",
    **{f"history/{name}": f"log/records/info/{name}" for name in _INFO},
    **{f"stopping/{name}": f"carry/watch/{name}" for name in _WATCH},
    **{f"stopping/window_{n}": f"carry/watch/window/{n}" for n in ("least", "greatest", "total")},
    **{f"earlier/{name}": f"earlier/{name}" for name in ("value", "violation", "status")},
}
_OF_A_GAUSSIAN = {"factor": "factor/array", "margins": "space/margins", "blind_steps": "num_blind"}
_TREES = {
    "earlier/x": "earlier/x",
    "earlier/mean": "earlier/mean",
    "history/mean": "log/records/mean",
}


def renamed(arrays: Arrays, blank: Snapshot) -> Arrays:
    """The arrays under the names of version 2. `blank` is a run of the same call.

    Version 1 had no surveys, so its search goes on as it was, and is checked when it has ended.
    """
    fresh = fields.arrays_of(dataclasses.replace(blank, survey=None))

    def leaves(prefix: str) -> list[np.ndarray]:
        """The header lists a pytree's leaves in their order."""
        return [a for name, a in arrays.items() if re.match(rf"{prefix}($|[/#])", name)]

    def find(name: str) -> np.ndarray:
        if name.startswith(("course/", "stopping/band", "stopping/is_patient")):
            return fresh[name]
        # Past d = 200 the covariance was diagonal, which is a limited one with no directions yet.
        if name.endswith("/directions"):
            return fresh[name]
        if name in _NAMES:
            return arrays[_NAMES[name]]
        group, _, last = name.rpartition("/")
        if group == "best/x":
            return best_x[int(last)]
        if group in _TREES:
            return leaves(_TREES[group])[int(last)]
        part = "carry/state/params" + "".join(f"/parts/{i}" for i in re.findall(r"\d+", group))
        if group.endswith("/params"):
            return leaves(part)[int(last)]
        return arrays[f"{part}/{_OF_A_GAUSSIAN.get(last, last)}"]

    best_x = _unpacked(leaves("carry/state/best_packed"), blank)
    found = {name: find(name) for name in fresh if not name.startswith("model/")}
    if "course/assured" in found and "earlier/value" in found:
        # The rounds that are over cannot be checked any more, so their statuses stand.
        is_answer = (found["earlier/violation"] == 0) & is_settled(found["earlier/status"])
        found["course/assured"] = np.where(is_answer, found["earlier/value"], np.inf)
        found["course/verdict"] = found["earlier/status"]
    return found


def _unpacked(vectors: list[np.ndarray], blank: Snapshot) -> list[np.ndarray]:
    """The best point was one vector for each dtype."""
    like, leaves = jax.tree.leaves(blank.carry.state.packing.like), []
    rests = {vector.dtype.name: vector for vector in vectors}
    for leaf in like:
        # The run may be in float64 now.
        dtype = leaf.dtype.name if leaf.dtype.name in rests else leaf.dtype.name[:-2] + "32"
        piece, rests[dtype] = rests[dtype][:, : leaf.size], rests[dtype][:, leaf.size :]
        leaves.append(piece.reshape(len(piece), *leaf.shape))
    return leaves
