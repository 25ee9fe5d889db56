"""Share work out over the devices of a mesh.

Everything goes in and comes out whole on every device. In between, each device does its own share
under `shard_map`, so the collectives written here are all that crosses between them. A mesh's axes
count as one long row of devices.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree

# A step on a CPU holds at most this many numbers, which is 64 MiB of float32.
MAX_HELD_ON_CPU = 2**24
# An accelerator holds one number for each so many bytes of its memory. Chunks are made twice,
# so on an H100 a network's update took 9.2 ms in four of them, and 5.3 ms in one.
_BYTES_FOR_EACH_HELD = 32


def check_mesh(mesh: Any) -> None:
    """Check the `mesh` option."""
    if mesh is not None and not (isinstance(mesh, Mesh) and mesh.axis_names):
        raise TypeError(
            f"mesh={mesh!r} is not allowed: it must be a jax.sharding.Mesh, such as "
            "jax.make_mesh((jax.device_count(),), ('devices',))."
        )


def is_cpu() -> bool:
    """Whether what is compiled now will run on a CPU."""
    return platform() == "cpu"


def max_numbers_held() -> int:
    """The most random numbers that a step with no `chunk_size` holds at a time: a power of two."""
    memory = jax.local_devices(backend=platform())[0].memory_stats() if not is_cpu() else None
    room = (memory or {}).get("bytes_limit", 0) // _BYTES_FOR_EACH_HELD
    return 1 << max(room, MAX_HELD_ON_CPU).bit_length() - 1


def has_float64() -> bool:
    """Whether float64 is worth advising. A TPU only emulates it, with fewer digits."""
    return platform() != "tpu"


def platform() -> str:
    """The kind of JAX's default device."""
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(device, "platform", device)


def on_each(mesh: Mesh | None, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Call `function` on every device. It may use those below, and must end alike on all."""
    if mesh is None:
        with _where_they_lie(args):
            return function(*args)
    whole = PartitionSpec()

    def gathered(leaf: jax.Array) -> jax.Array:
        """JAX does this unasked, except along axes of the `Explicit` type."""
        is_split = any(jax.typeof(leaf).sharding.spec)
        return jax.reshard(leaf, NamedSharding(mesh, whole)) if is_split else leaf

    # JAX's check would refuse ordinary objectives, such as a scan whose carry starts as a constant.
    mapped = jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return mapped(*jax.tree.map(gathered, args))


def placed_by_compiler(
    function: Callable[..., PyTree], *args: PyTree, out: PyTree = None
) -> PyTree:
    """`function(*args)`, with a mesh's `Explicit` axes taken as `Auto`.

    Along those, JAX asks of every gather where its result should lie. Unless `out` has their specs,
    the results come out whole, but for the axis of a `vmap`, which stays sharded as it was.
    """
    with _where_they_lie(args):
        if not jax.sharding.get_abstract_mesh().explicit_axes:
            return function(*args)
        return jax.sharding.auto_axes(function, out_sharding=out or PartitionSpec())(*args)


def is_on_mesh(tree: PyTree) -> bool:
    """Whether any of these JAX arrays may be sharded."""
    return any(mesh.explicit_axes or mesh.auto_axes for mesh in _meshes(tree))


def is_explicit(tree: PyTree) -> bool:
    """Whether any of these JAX arrays lies on a mesh with `Explicit` axes."""
    return any(mesh.explicit_axes for mesh in _meshes(tree))


def count(tree: PyTree) -> int:
    """The number of devices over which these JAX arrays may be sharded."""
    meshes = [*_meshes(tree), jax.sharding.get_abstract_mesh()]
    return max(
        math.prod(size for name, size in mesh.shape.items() if name not in mesh.manual_axes)
        for mesh in meshes
    )


def sharded_like(array: jax.Array, like: jax.Array, always: jax.Array) -> jax.Array:
    """`array`, lying where `like` does. `always` is True, but not to the compiler's knowledge.

    Along `Auto` axes a sharding cannot be read. The compiler gives it to what seems to use `like`.
    """
    sharding = jax.typeof(like).sharding
    if sharding.mesh.explicit_axes:
        array = jax.reshard(array, sharding)
    return jnp.where(always, array, like) if sharding.mesh.auto_axes else array


def index(mesh: Mesh) -> jax.Array:
    """This device's place in the row."""
    return jax.lax.axis_index(mesh.axis_names)


def own_rows(mesh: Mesh, tree: PyTree) -> PyTree:
    """This device's share of each leaf's rows. The last row is repeated to fill short shares."""

    def share(leaf: jax.Array) -> jax.Array:
        size = -(-len(leaf) // mesh.size)
        return leaf[jnp.minimum(size * index(mesh) + jnp.arange(size), len(leaf) - 1)]

    return jax.tree.map(share, tree)


def joined(mesh: Mesh, size: int, tree: PyTree, axis: int = 0) -> PyTree:
    """All devices' shares in a row, up to `size`."""

    def join(leaf: jax.Array) -> jax.Array:
        whole = jax.lax.all_gather(leaf, mesh.axis_names, axis=axis, tiled=True)
        return jax.lax.slice_in_dim(whole, 0, size, axis=axis)

    return jax.tree.map(join, tree)


def summed(mesh: Mesh, tree: PyTree) -> PyTree:
    """The sum over all devices, in each leaf's own dtype."""
    return jax.tree.map(lambda a, b: a.astype(b.dtype), jax.lax.psum(tree, mesh.axis_names), tree)


def _meshes(tree: PyTree) -> list[Any]:
    return [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]


def _where_they_lie(args: PyTree) -> contextlib.AbstractContextManager[Any]:
    """Arrays that are made here then lie on the same mesh, whether or not the user has set it."""
    meshes = _meshes([leaf for leaf in jax.tree.leaves(args) if checks.is_traced(leaf)])
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    return contextlib.nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh)
