"""The container: an uncompressed ZIP of a JSON header and raw arrays. It uses no pickle."""

import contextlib
import hashlib
import json
import math
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO, TypeAlias

import jax.numpy as jnp
import numpy as np

FORMAT, VERSION = "gfoi-jax checkpoint", 2
_HEADER = "header.json"
_MAX_HEADER_BYTES = 2**24

Header: TypeAlias = dict[str, Any]
Arrays: TypeAlias = dict[str, np.ndarray]


class UnusableError(ValueError):
    """What is wrong with a file, in words that follow its name."""


def write(file: BinaryIO, header: Header, arrays: Arrays) -> None:
    table = {name: [array.dtype.name, array.shape] for name, array in arrays.items()}
    header = {"format": FORMAT, "version": VERSION, **header, "arrays": table}
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_HEADER, json.dumps(header | {"sha256": _digest(header, arrays)}))
        for name, array in arrays.items():
            archive.writestr(name, array.tobytes())


def check_start(file: BinaryIO) -> None:
    """Refuse any other kind of file from its first bytes, however long it is."""
    start = file.read(30 + len(_HEADER))
    file.seek(0)
    if not (start.startswith(b"PK\x03\x04") and start[30:] == _HEADER.encode()):
        raise UnusableError("is not a checkpoint, or its start is damaged")


def read_header(file: BinaryIO) -> Header:
    with as_damage(), zipfile.ZipFile(file) as archive:
        header = json.loads(_member(archive, _HEADER, range(_MAX_HEADER_BYTES)))
        name, version = header["format"], header["version"]
    if name != FORMAT or type(version) is not int or not 1 <= version <= VERSION:
        raise UnusableError(
            f"has the format {name!r}, version {version}, and this release reads versions 1 to "
            f"{VERSION}. A newer gfoi-jax may read it"
        )
    return header


def read_arrays(file: BinaryIO, header: Header) -> Arrays:
    arrays = {}
    with as_damage(), zipfile.ZipFile(file) as archive:
        for name, (dtype_name, shape) in header["arrays"].items():
            dtype = jnp.dtype(dtype_name)
            size = math.prod(map(int, shape)) * dtype.itemsize
            data = _member(archive, name, range(size, size + 1))
            arrays[name] = np.frombuffer(data, dtype).reshape(shape)
        # Version 1 had only the members' CRCs.
        if header.get("sha256") != (_digest(header, arrays) if header["version"] > 1 else None):
            raise ValueError("its contents do not match its digest")
    return arrays


@contextlib.contextmanager
def as_damage() -> Iterator[None]:
    """Around code that reads a file's contents, which damage can make raise nearly anything."""
    try:
        yield
    except UnusableError:
        raise
    except Exception as error:
        raise UnusableError(f"is damaged ({type(error).__name__}: {error})") from error


def _member(archive: zipfile.ZipFile, name: str, sizes: range) -> bytes:
    """Stored members alone, so that nothing takes more memory than it does disk."""
    member = archive.getinfo(name)
    is_stored = member.compress_type == zipfile.ZIP_STORED
    if not (is_stored and member.compress_size == member.file_size and member.file_size in sizes):
        raise ValueError(f"{name} is compressed, or has the wrong size")
    return archive.read(member)


def _digest(header: Header, arrays: Arrays) -> str:
    rest = {name: value for name, value in header.items() if name != "sha256"}
    digest = hashlib.sha256(json.dumps(rest, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()
