"""The bytes of format 3: a preamble, and then records that each hold JSON and raw arrays.

Each record's checksum continues that of the record before it, so a record that is changed, lost or
moved is noticed. The preamble says how much of the file is known to be on disk. A bad record within
that length is damage. A bad record beyond it is a write that a crash tore, and is ignored.
"""

import contextlib
import json
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

FORMAT, VERSION = "gfoi-jax checkpoint", 3
MAGIC = f"{FORMAT}\n".encode()
# After the magic: the version, the length that is known to be on disk, and their checksum.
_PREAMBLE, _CHECKSUM = struct.Struct("<IQ"), struct.Struct("<I")
START = len(MAGIC) + _PREAMBLE.size + _CHECKSUM.size
# Before each record's payload: its length and its checksum.
_FRAME = struct.Struct("<QI")

Header: TypeAlias = dict[str, Any]
Arrays: TypeAlias = dict[str, np.ndarray]


class UnusableError(ValueError):
    """What is wrong with a file, in words that follow the file's name."""


class Position(NamedTuple):
    """Where the next record goes, and the checksum that it continues."""

    offset: int = START
    checksum: int = 0


def preamble(length: int) -> bytes:
    numbers = _PREAMBLE.pack(VERSION, length)
    return MAGIC + numbers + _CHECKSUM.pack(zlib.crc32(numbers))


def encoded(header: Header, arrays: Arrays) -> bytes:
    """A payload: one line of JSON, and then the bytes of the arrays that the line lists."""
    table = {name: [array.dtype.name, array.shape] for name, array in arrays.items()}
    line = json.dumps(header | {"arrays": table}, separators=(",", ":"))
    return b"".join([line.encode(), b"\n", *(array.tobytes() for array in arrays.values())])


def decoded(payload: bytes) -> tuple[Header, Arrays]:
    offset = payload.index(b"\n") + 1
    header, arrays = json.loads(payload[:offset]), {}
    for name, (dtype, shape) in header.pop("arrays").items():
        arrays[name] = np.frombuffer(payload, jnp.dtype(dtype), math.prod(shape), offset).reshape(
            shape
        )
        offset += arrays[name].nbytes
    return header, arrays


def framed(payload: bytes, at: Position) -> tuple[bytes, Position]:
    """The bytes to write at this position, and the position after them."""
    checksum = zlib.crc32(payload, at.checksum)
    data = _FRAME.pack(len(payload), checksum) + payload
    return data, Position(at.offset + len(data), checksum)


def read(file: BinaryIO) -> Iterator[tuple[bytes, Position]]:
    """Each whole record's payload, and the position after it."""
    size, _, start = file.seek(0, 2), file.seek(0), file.read(START)
    with as_damage():
        version, length = _PREAMBLE.unpack_from(start, len(MAGIC))
        if zlib.crc32(start[len(MAGIC) : -4]) != _CHECKSUM.unpack(start[-4:])[0]:
            raise ValueError("its preamble does not match its checksum")
    if version != VERSION:
        raise unknown_version(version)
    at = Position()
    while at.offset + _FRAME.size <= size:
        count, checksum = _FRAME.unpack(file.read(_FRAME.size))
        end = at.offset + _FRAME.size + count
        if (
            not count
            or end > size
            or zlib.crc32(payload := file.read(count), at.checksum) != checksum
        ):
            break
        yield payload, (at := Position(end, checksum))
    if at.offset < length:
        raise UnusableError(f"is damaged (it is cut short or changed, from byte {at.offset:,})")


def unknown_version(version: Any) -> UnusableError:
    return UnusableError(
        f"has format version {version}, and this release reads versions 1 to {VERSION}. A newer "
        "gfoi-jax may read it"
    )


@contextlib.contextmanager
def as_damage() -> Iterator[None]:
    """Put this around code that reads a file's contents. Damage can make it raise anything."""
    try:
        yield
    except UnusableError:
        raise
    except Exception as error:
        raise UnusableError(f"is damaged ({type(error).__name__}: {error})") from error
