"""Open formats 1 and 2, and turn their contents into a snapshot of the present format.

Both are uncompressed ZIP archives of a JSON header and raw arrays. Version 2 gave the lasting
arrays nearly their present names. Version 1 named each array by its path through the classes of its
release. Of their internal state only the surrogate's points are read, which are real evaluations.
"""

import hashlib
import json
import math
import re
import zipfile
from typing import Any, BinaryIO

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.phases.status import Status, is_settled
from gfoi_jax.run.restarts.run import Run
from gfoi_jax.run.storage import records, snapshot
from gfoi_jax.run.storage.records import Arrays, Header

_HEADER = "header.json"
# A damaged file may claim any length, and must not exhaust the memory.
_MAX_HEADER_BYTES = 2**24
# The present name of an array, and version 1's.
_IN_VERSION_1 = {
    "key": "carry/key_data",
    "steps": "carry/state/count",
    "scale": "carry/state/scale",
    "multipliers": "carry/state/penalty/multipliers",
    "best/value": "carry/state/best_value",
    "best/violation": "carry/state/best_violation",
    "status": "carry/watch/status",
    "history/step": "log/step",
    "history/nfev": "log/nfev",
    "history/mean": "log/records/mean",
}
_OF_A_GAUSSIAN = {"factor": "factor/array", "margins": "space/margins", "blind_steps": "num_blind"}


def is_zip(start: bytes) -> bool:
    """Whether a file that begins with these bytes is of one of the two formats."""
    return start.startswith(b"PK\x03\x04") and start[30:].startswith(_HEADER.encode())


def read(file: BinaryIO) -> tuple[Header, Arrays]:
    """The header and the arrays, as they were stored."""
    with zipfile.ZipFile(file) as archive:
        header, arrays = json.loads(_member(archive, _HEADER, range(_MAX_HEADER_BYTES))), {}
        version = header["version"]
        if header["format"] != records.FORMAT or type(version) is not int or version not in (1, 2):
            raise records.unknown_version(version)
        for name, (dtype_name, shape) in header["arrays"].items():
            size = math.prod(map(int, shape)) * (dtype := jnp.dtype(dtype_name)).itemsize
            data = _member(archive, name, range(size, size + 1))
            arrays[name] = np.frombuffer(data, dtype).reshape(shape)
    # Version 1 has only the archive's own checksums.
    if header.get("sha256") != (_digest(header, arrays) if version > 1 else None):
        raise ValueError("its contents do not match its digest")
    _check_counters(header, arrays)
    return header, arrays


def upgraded_header(header: Header) -> tuple[Header, Header]:
    """The settings and the snapshot's header, as the present format has them."""
    settings = dict(header["settings"])
    total, (num_equalities, tolerance) = (
        settings["constraints"],
        settings.get("equalities") or (0, None),
    )
    settings |= {"constraints": total is not None, "equality_tol": tolerance}
    counters = {name: header[name] for name in ("round", "nit", "nfev", "stride")}
    sizes = [(total or 0) - 2 * num_equalities, num_equalities]
    return settings, counters | {"cycle": 0, "widths": sizes, "num_events": 0}


def upgraded_arrays(version: int, old: Arrays, blank: Run) -> Arrays:
    """The lasting arrays under their present names. `blank` is the same call's stored round."""
    fresh = snapshot.stored(blank.replace(earlier=blank.bests() if blank.round else None))[1]
    fresh = {name: array for name, array in fresh.items() if not name.startswith("internal/")}
    arrays = _from_version_1(old, fresh, blank) if version == 1 else _from_version_2(old)
    # Reaching the target is no longer a stored status, but is read off the best value.
    status = np.where(arrays["status"] == Status.TARGET, Status.RUNNING, arrays["status"])
    return arrays | {"status": status.astype(np.int32)}


def _from_version_2(old: Arrays) -> Arrays:
    arrays = old | {"status": old["stopping/status"]}
    if "model/points" in old:
        arrays |= {
            f"internal/newest.{name}": old[f"model/{name}"] for name in ("points", "outputs")
        }
    if "course/scales" not in old:
        return arrays
    arrays["scales/first"] = old["course/scales"]
    arrays["verified/value"], arrays["verified/status"] = (
        old["course/assured"],
        old["course/verdict"],
    )
    arrays["scales/is_known"] = old.get("survey/is_check", np.ones(len(old["key"]), bool))
    # While it probed an answer or searched the axes, version 2 kept the ending elsewhere.
    ending = arrays["status"]
    if "survey/is_check" in old:
        ending = np.where(old["survey/is_check"], old["course/claim"], ending)
    elif "scan/ending" in old and not old["scan/is_done"].all():
        ending = old["scan/ending"]
    arrays["status"] = np.where(arrays["status"] == Status.RUNNING, ending, arrays["status"])
    return arrays


def _from_version_1(old: Arrays, fresh: Arrays, blank: Run) -> Arrays:
    """Version 1 had neither scale estimation nor verification. Its search goes on as it was, and
    is verified when it has ended."""

    def leaves(prefix: str) -> list[np.ndarray]:
        """The header lists a pytree's leaves in their order."""
        return [array for name, array in old.items() if re.match(rf"{prefix}($|[/#])", name)]

    def find(name: str) -> np.ndarray:
        folder, _, last = name.rpartition("/")
        # Past d = 200 the covariance was diagonal, which is a limited one with no directions yet.
        if folder in ("scales", "verified") or last == "directions":
            return np.ones_like(fresh[name]) if last == "is_known" else fresh[name]
        if name in _IN_VERSION_1 or folder == "earlier":
            return old[_IN_VERSION_1.get(name, name)]
        if folder == "history":
            return old[f"log/records/info/{last}"]
        if folder == "best/x":
            return _unpacked(leaves("carry/state/best_packed"), blank)[int(last)]
        if not folder.startswith("distribution"):
            return leaves(_IN_VERSION_1.get(folder, folder))[int(last)]
        part = "carry/state/params" + "".join(f"/parts/{i}" for i in re.findall(r"\d+", folder))
        is_other_family = folder.endswith("/params")
        return (
            leaves(part)[int(last)]
            if is_other_family
            else old[f"{part}/{_OF_A_GAUSSIAN.get(last, last)}"]
        )

    arrays = {name: find(name) for name in fresh}
    if "verified/value" in arrays and "earlier/value" in arrays:
        # The rounds that are over cannot be verified any more, so their statuses stand.
        is_answer = (arrays["earlier/violation"] == 0) & is_settled(arrays["earlier/status"])
        arrays["verified/value"] = np.where(is_answer, arrays["earlier/value"], np.inf)
        arrays["verified/status"] = arrays["earlier/status"]
    return arrays


def _unpacked(vectors: list[np.ndarray], blank: Run) -> list[np.ndarray]:
    """The leaves of the best point, which version 1 stored as one vector for each dtype."""
    rests, leaves = {vector.dtype.name: vector for vector in vectors}, []
    for like in jax.tree.leaves(blank.options.like.packing.like):
        # The run may be in float64 now.
        dtype = like.dtype.name if like.dtype.name in rests else like.dtype.name[:-2] + "32"
        piece, rests[dtype] = rests[dtype][:, : like.size], rests[dtype][:, like.size :]
        leaves.append(piece.reshape(len(piece), *like.shape))
    return leaves


def _check_counters(header: Header, arrays: Arrays) -> None:
    """Version 1's header has no checksum of its own, so it is held against the history."""
    round, nit, nfev, stride = numbers = [header[n] for n in ("round", "nit", "nfev", "stride")]
    prefix = "log" if header["version"] == 1 else "history"
    steps, nfevs = arrays[f"{prefix}/step"], arrays[f"{prefix}/nfev"]
    if not (
        all(type(number) is int and 0 <= number < 2**62 for number in numbers)
        and round <= nit
        and (round > 0) == ("earlier/value" in arrays)
        and np.array_equal(steps, np.minimum(stride * np.arange(len(steps)), nit - 1))
        and (nit, nfev) == ((steps[-1] + 1, nfevs[-1]) if len(steps) else (0, 0))
    ):
        raise ValueError("its counters do not fit its history")


def _member(archive: zipfile.ZipFile, name: str, sizes: range) -> bytes:
    """Only stored members are read, so that nothing takes more memory than it does disk."""
    member = archive.getinfo(name)
    is_stored = member.compress_type == zipfile.ZIP_STORED
    if not (is_stored and member.compress_size == member.file_size and member.file_size in sizes):
        raise ValueError(f"{name} is compressed, or has the wrong size")
    return archive.read(member)


def _digest(header: Header, arrays: Arrays) -> Any:
    rest = {name: value for name, value in header.items() if name != "sha256"}
    digest = hashlib.sha256(json.dumps(rest, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()
