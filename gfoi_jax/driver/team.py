"""The processes whose devices make up a mesh. They must all take the same steps."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


@dataclasses.dataclass(frozen=True)
class Team:
    """Agrees on what each process would otherwise decide alone. Usually it has one member.

    Every member must call `most` and `from_leader` at the same points.
    """

    mesh: Mesh | None

    @property
    def is_leader(self) -> bool:
        """Whether this is the one process that writes files and draws the progress bar."""
        return self.mesh is None or jax.process_index() == self.mesh.devices.flat[0].process_index

    def most(self, values: Any) -> np.ndarray:
        """The greatest of the members' values, entry by entry."""
        values = np.asarray(values)
        if self.mesh is None or not self.mesh.is_multi_process:
            return values
        stacked = jax.make_array_from_callback(
            (self.mesh.size, *values.shape),
            NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names)),
            lambda _: values[None],
        )
        return np.asarray(_greatest(self.mesh)(stacked))

    def from_leader(self, data: bytes | None) -> bytes | None:
        """The leader's data. The others pass None."""
        size = int(self.most(-1 if data is None else len(data)))
        if size <= 0:
            return None if size else b""
        return self.most(np.frombuffer(data or bytes(size), np.uint8)).tobytes()


@functools.lru_cache(maxsize=8)
def _greatest(mesh: Mesh) -> Any:
    return jax.jit(
        lambda rows: rows.max(axis=0), out_shardings=NamedSharding(mesh, PartitionSpec())
    )
