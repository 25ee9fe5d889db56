"""Under `vmap`, spend time only on the problems that have not finished.

JAX runs a batched branch for every problem, and a batched loop until the slowest problem has ended.
Here a batching rule gathers the problems whose flag is set into *blocks* of fixed sizes, and runs
as many blocks as they fill. So finished problems *retire*, and one compiled program serves however
many are left. Only one block's candidates are in memory at a time.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from gfoi_jax.core import batching, devices, lanes, stretches
from gfoi_jax.core.pytree import PyTree, keys_cloned, select
from gfoi_jax.core.tracing import largest_array, names_an_axis, with_closure_apart

Tree = TypeVar("Tree")
Arrays: TypeAlias = list[jax.Array]

# The problems in a block, on a CPU. A wide block keeps several cores busy, and a narrow one is all
# that the last few problems pay for. One size from 32 to 128 would compile a fifth sooner, but fits
# with a slow tail then took up to 2.5 times as long.
_SIZES = (512, 16)
# The same on an accelerator. On an H100, a narrow block is as quick as its kernels can be launched.
# Without it, the slowest few of 65,536 fits made the batch take five times as long.
_ACCELERATOR_SIZES = (65_536, 4_096)
# A wide block is quicker than narrow ones if it is this full, on a CPU and on an accelerator.
_FULL_ENOUGH, _FULL_ENOUGH_ON_ACCELERATORS = 3 / 4, 3 / 16
# A problem counts as several if its largest array has several times this many numbers.
_SMALL_PROBLEM = 2_048


def only_where(
    flag: jax.Array,
    make_new: Callable[[], Tree],
    old: Tree,
    sizes: tuple[int, ...] = _SIZES,
    *,
    is_brief: bool = False,
) -> Tree:
    """Without `vmap` this is always `make_new()`, so call it only if some problem's flag is set.

    Under `vmap`, a problem whose own flag is not set keeps `old`, and takes no place in a block.

    Args:
        sizes: The sizes of the blocks on a CPU.
        is_brief: Whether the work is called only a few times. It is then compiled only for the
            widest block that the batch is worth.
    """
    leaves, structure = jax.tree.flatten(old)
    changed: list[int] = []

    def changed_leaves() -> Arrays:
        """A leaf that has not changed is left out, so it need not become batched."""
        new = jax.tree.leaves(make_new())
        changed.extend(n for n, leaf in enumerate(new) if leaf is not leaves[n])
        return [new[n] for n in changed]

    function, inputs, jaxpr = with_closure_apart(changed_leaves)
    sizes = sizes if devices.is_cpu() else _ACCELERATOR_SIZES
    sizes = _divided(sizes, largest_array(jaxpr) // _SMALL_PROBLEM)
    inputs, kept = keys_cloned(inputs), [leaves[n] for n in changed]
    if names_an_axis(jaxpr):  # Problems that read their place, or one another, must stay in place.
        new = batching.unless_over(flag, function(inputs), kept)
    else:
        # JAX batches a loop's body twice, and with the `jit` it remembers the first time.
        new = jax.jit(_with_rule(function, sizes, is_brief))(flag, inputs, kept)
    places = dict(zip(changed, new, strict=True))
    return jax.tree.unflatten(structure, [places.get(n, leaf) for n, leaf in enumerate(leaves)])


def cond(flag: jax.Array, make_new: Callable[[], Tree], old: Tree) -> Tree:
    """`make_new()` if the scalar flag is set, and otherwise `old`. It is for brief work."""
    branch = functools.partial(only_where, flag, make_new, old, is_brief=True)
    return jax.lax.cond(batching.for_any(flag), branch, lambda: old)


def while_loop(
    goes_on: Callable[[Tree], Any],
    body: Callable[[Tree, PyTree], Tree],
    first: Tree,
    input_of: Callable[[jax.Array], PyTree],
) -> Tree:
    """Apply `body(carry, input_of(index))` while `goes_on(carry)`, a stretch of turns at a time.

    The blocks are formed anew for each stretch. All problems share the index.
    """

    def stretch(old: Tree, start: jax.Array) -> Tree:
        inputs = stretches.inputs(input_of, start)
        return stretches.run(goes_on, lambda *both: (body(*both), None), old, inputs)[0]

    def turn(loop: tuple[Tree, jax.Array]) -> tuple[Tree, jax.Array]:
        old, start = loop
        new = only_where(goes_on(old), lambda: stretch(old, start), old)
        return new, start + stretches.LENGTH

    def any_goes_on(loop: tuple[Tree, jax.Array]) -> jax.Array:
        return batching.for_any(goes_on(loop[0]))

    return jax.lax.while_loop(any_goes_on, turn, (first, jnp.int32(0)))[0]


class _Work(NamedTuple):
    """What the batching rule has to do.

    Attributes:
        function: Takes one problem's inputs, and gives its new arrays.
        axes: For each input, 0 if every problem has its own, and None if they share it.
    """

    function: Callable[[Arrays], Arrays]
    axes: list[int | None]
    block_sizes: tuple[int, ...]
    is_brief: bool


def _divided(block_sizes: Iterable[int], weight: int) -> tuple[int, ...]:
    """The blocks' sizes if each problem counts as this many."""
    return tuple(max(size // max(weight, 1), 1) for size in block_sizes)


def _with_rule(
    function: Callable[[Arrays], Arrays], block_sizes: tuple[int, ...], is_brief: bool
) -> Callable[..., Arrays]:
    """`only_where`, for a function that closes over nothing and a flat list of old arrays."""

    @custom_vmap
    def alone(flag: jax.Array, inputs: Arrays, old: Arrays) -> Arrays:
        return function(inputs)

    @alone.def_vmap
    def batched(
        size: int, is_batched: list[Any], flags: jax.Array, inputs: Arrays, old: Arrays
    ) -> tuple[Arrays, list[bool]]:
        def stacked(has_axis: bool, leaf: jax.Array) -> jax.Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

        of_flags, of_inputs, of_old = is_batched
        flags, old = jax.tree.map(stacked, (of_flags, of_old), (flags, old))
        axes = [0 if has_axis else None for has_axis in of_inputs]
        work = _Work(function, axes, block_sizes, is_brief)
        if jax.export.is_symbolic_dim(size):  # Blocks need to know the size of the batch.
            return _each(work, flags, inputs, old), [True] * len(old)
        num_shares = math.gcd(size, devices.count((flags, inputs)))
        if size <= num_shares * min(block_sizes):
            new = _at_once(work, flags, inputs, old)
        elif num_shares > 1:
            new = _in_shares(work, num_shares, flags, inputs, old)
        else:
            new = _in_blocks(work, flags, inputs, old)
        return new, [True] * len(new)

    return alone


def _each(work: _Work, flags: jax.Array, inputs: Arrays, old: Arrays) -> Arrays:
    """Work on every problem, and keep the results of the flagged ones."""
    new = lanes.mapped(work.function, work.axes, flags.shape[0], inputs)
    return jax.vmap(select)(flags, new, old)


def _at_once(work: _Work, flags: jax.Array, inputs: Arrays, old: Arrays) -> Arrays:
    """A batch that fits in one block. To a further `vmap`, it is a single large problem."""
    arrays, structure = jax.tree.flatten((flags, inputs, old))

    def all_of(arrays: Arrays) -> Arrays:
        return _each(work, *jax.tree.unflatten(structure, arrays))

    sizes = _divided(work.block_sizes, len(flags))
    return _with_rule(all_of, sizes, work.is_brief)(flags.any(), arrays, old)


def _in_shares(
    work: _Work, num_shares: int, flags: jax.Array, inputs: Arrays, old: Arrays
) -> Arrays:
    """Form blocks within each device's share of the batch, so that no problem has to move."""

    def split(leaf: jax.Array) -> jax.Array:
        return leaf.reshape(num_shares, len(leaf) // num_shares, *leaf.shape[1:])

    each = jax.vmap(functools.partial(_in_blocks, work), (0, work.axes, 0))
    new = each(split(flags), _own_inputs(work, split, inputs), [split(leaf) for leaf in old])
    return [jax.lax.collapse(leaf, 0, 2) for leaf in new]


def _in_blocks(work: _Work, flags: jax.Array, inputs: Arrays, old: Arrays) -> Arrays:
    """Gather each block of flagged problems, work on it, and scatter its results."""
    size = len(flags)
    share = _FULL_ENOUGH if devices.is_cpu() else _FULL_ENOUGH_ON_ACCELERATORS
    *wider, narrowest = sorted(set(work.block_sizes), reverse=True)
    # Each wide size, cut to the batch, and the fewest problems for which it is worth taking.
    wide = {min(n, size): math.ceil(share * n) for n in wider if share * n <= size}
    if work.is_brief and wide:
        narrowest, wide = max(wide), {}
    # The rows of the flagged problems come first. A row past the end of the batch fills the rest.
    # `jnp.nonzero` would do, but on a CPU it compiles into twenty kernels.
    rows = jnp.where(flags, jnp.arange(size, dtype=np.int32), size)
    rows = jnp.pad(jnp.sort(rows, stable=False), (0, max([narrowest, *wide])), constant_values=size)

    def in_blocks_of(block_size: int, least: int, first: tuple[Arrays, Any]) -> tuple[Arrays, Any]:
        """Take blocks for as long as at least `least` problems are left."""

        def one_block(loop: tuple[Arrays, jax.Array]) -> tuple[Arrays, jax.Array]:
            arrays, start = loop
            own = jax.lax.dynamic_slice_in_dim(rows, start, block_size)
            # A block that is not full repeats its first problem, and drops those results.
            read = jnp.where(own < size, own, own[0])
            taken = _own_inputs(work, functools.partial(_gathered, read), inputs)
            new = lanes.mapped(work.function, work.axes, block_size, taken)
            return [*map(functools.partial(_scattered, own), arrays, new)], start + block_size

        # Under a further `vmap`, a share that has run out of problems drops all its results.
        return jax.lax.while_loop(
            lambda loop: batching.for_any(rows[loop[1] + least - 1] < size), one_block, first
        )

    progress = old, jnp.int32(0)
    for block_size, least in wide.items():
        progress = in_blocks_of(block_size, least, progress)
    return in_blocks_of(narrowest, 1, progress)[0]


def _own_inputs(work: _Work, function: Callable[[jax.Array], jax.Array], inputs: Arrays) -> Arrays:
    """The inputs, with `function` applied to those that the problems do not share."""
    pairs = zip(inputs, work.axes, strict=True)
    return [leaf if axis is None else function(leaf) for leaf, axis in pairs]


# A state has dozens of arrays in a few shapes, and with a `jit` each shape is traced once.


@jax.jit
def _gathered(rows: jax.Array, array: jax.Array) -> jax.Array:
    return array.at[rows].get(mode="clip", wrap_negative_indices=False)


@jax.jit
def _scattered(rows: jax.Array, array: jax.Array, new: jax.Array) -> jax.Array:
    return array.at[rows].set(new, mode="drop", wrap_negative_indices=False)
