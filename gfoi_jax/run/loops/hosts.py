"""The processes whose devices make up a mesh, on one host or several. All take the same steps."""

import dataclasses
import functools
import io
from collections.abc import Callable
from typing import Any, BinaryIO

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


@dataclasses.dataclass(frozen=True)
class Hosts:
    """Agrees on what each process would otherwise decide alone. Usually there is only one.

    All must call `most` and `from_leader` at the same points.
    """

    mesh: Mesh | None

    @property
    def is_leader(self) -> bool:
        """Whether this is the one process that writes files and draws the progress bar."""
        return self.mesh is None or jax.process_index() == self.mesh.devices.flat[0].process_index

    def most(self, values: Any) -> np.ndarray:
        """The greatest of all the processes' values, entry by entry."""
        values = np.asarray(values)
        if self.mesh is None or not self.mesh.is_multi_process:
            return values
        stacked = jax.make_array_from_callback(
            (self.mesh.size, *values.shape),
            NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names)),
            lambda _: values[None],
        )
        return np.asarray(_greatest(self.mesh)(stacked))

    def from_leader(self, opened: Callable[[], BinaryIO | None]) -> BinaryIO | None:
        """The file that `opened` gives the leader, if any. If that fails, it fails for all."""
        if self.mesh is None or not self.mesh.is_multi_process:
            return opened()
        data, failure = b"", None
        if self.is_leader:
            try:
                file = opened()
                data = file.read() if file else b""
            except (OSError, ValueError) as error:
                data, failure = str(error).encode(), error
        size, has_failed = self.most([len(data), failure is not None]).tolist()
        if size:
            data = self.most(np.frombuffer(data or bytes(size), np.uint8)).tobytes()
        if has_failed:
            raise failure or ValueError(data.decode())
        return io.BytesIO(data) if size else None


@functools.lru_cache(maxsize=8)
def _greatest(mesh: Mesh) -> Any:
    return jax.jit(
        lambda rows: rows.max(axis=0), out_shardings=NamedSharding(mesh, PartitionSpec())
    )
