"""A traced loss, which takes each leaf whole or as factors, and how to choose those factors."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from gfoi_jax.core import checks, devices, strictness, tracing
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.smoothing.low_rank.perturbed import Perturbed
from gfoi_jax.smoothing.low_rank.products import Use
from gfoi_jax.smoothing.low_rank.walk import Formed, Walk
from gfoi_jax.smoothing.pieces import Shape

# Forming an array of this many entries, for each candidate, is worth a warning.
_LARGE = 2**14


class TracedLoss:
    """`loss(leaves, data)`, traced once where the user called us, and run in any mesh.

    Attributes:
        data: All the other arrays that it reads, those of its closure too.
        returned: The shapes of what it returns, which is any pytree.
        largest_activation: The most entries in an array that a candidate has made, in any run.
    """

    def __init__(self, loss: Callable[..., Any], leaves: list[jax.Array], data: PyTree) -> None:
        with strictness.users().applied():
            trace = jax.make_jaxpr(lambda *inputs: loss(*inputs), return_shape=True)
            self._body, self.returned = trace(leaves, data)
        _, consts = tracing.opened(self._body)
        self._mesh = jax.sharding.get_abstract_mesh()
        self._formed: list[Formed] = []
        self.largest_activation = 0
        self.data = jax.tree.map(
            lambda a: a if isinstance(a, jax.Ref) else jnp.asarray(a),
            (list(consts), jax.tree.leaves(data)),
        )

    def __call__(self, x: list[Any], leaves: list[jax.Array], data: PyTree) -> PyTree:
        return self._walked(x, leaves, data)[0]

    def factors(self, leaves: list[jax.Array], rank: int) -> list[tuple[Shape, Shape] | None]:
        """The shapes of each leaf's A and B, or None if it is no matrix.

        A dry run with a factor for every axis shows which axes the loss takes for rows.
        """
        uses: list[Use] = []

        def dry_run(leaves: list[jax.Array], data: PyTree) -> None:
            x = [
                tuple(jnp.zeros(_shape(leaf.shape, [axis], 1)) for axis in axes)
                if len(axes := _long_axes(leaf.shape)) > 1
                else leaf
                for leaf in leaves
            ]
            uses.extend(self._walked(x, leaves, data)[1].uses)

        jax.eval_shape(functools.partial(devices.placed_by_compiler, dry_run), leaves, self.data)
        return [
            _factors(leaf.shape, [use for use in uses if use.leaf == index], rank)
            for index, leaf in enumerate(leaves)
        ]

    @property
    def num_formed(self) -> int:
        """About how many entries of dense arrays a candidate holds."""
        by_size = sorted(self._formed, key=lambda formed: formed.size)
        return sum({formed.leaf: formed.size for formed in by_size}.values())

    def warn(self, names: Sequence[str], leaves: list[jax.Array]) -> None:
        """Name the largest leaf that was formed, if it cost more than what was made of it."""
        sizes = {f: min(f.size, leaves[f.leaf].size) for f in self._formed}
        costly = [f for f, size in sizes.items() if size >= _LARGE and f.result_size < 2 * size]
        if not costly:
            return
        worst, count = max(costly, key=sizes.__getitem__), len({f.leaf for f in costly})
        warnings.warn(
            f"With rank, params{names[worst.leaf]} is used by `{worst.operation}`, which has no "
            f"low-rank rule for it, so every candidate forms {worst.size:,} entries of it. "
            + f"So it is with {count - 1} more of the leaves. "
            * (count > 1)
            + "The estimate is right, but slow. Move that operation out of the loss: "
            "optax.add_decayed_weights, for one, takes the place of a penalty on the weights.",
            stacklevel=checks.users_stacklevel(),
        )

    def _walked(self, x: list[Any], leaves: list[jax.Array], data: PyTree) -> tuple[Any, Walk]:
        walk = Walk(has_moved=tracing.has_left(self._mesh))
        inputs = [
            Perturbed(leaf, own, index) if isinstance(own, tuple) else own
            for index, (leaf, own) in enumerate(zip(leaves, x, strict=True))
        ]
        walk.share(data[1])
        with strictness.Strictness().applied():
            made = walk.run(self._body, [*inputs, *data[1]], consts=data[0])
            made = [walk.dense(value, "return") for value in made]
        self._formed += walk.formed
        self.largest_activation = max(self.largest_activation, walk.largest_activation)
        return jax.tree.unflatten(jax.tree.structure(self.returned), made), walk


def _factors(shape: Shape, uses: list[Use], rank: int) -> tuple[Shape, Shape] | None:
    """The first use that splits a leaf in two decides. With none, the last axis is the columns."""
    axes = _long_axes(shape)
    if len(axes) < 2:
        return None
    every = frozenset(range(len(axes)))
    ways = [(use.rows, every - use.rows - use.stacked) for use in uses]
    rests = [every - use.stacked for use in uses] + [every]
    ways += [(rest - {max(rest)}, frozenset([max(rest)])) for rest in rests if rest]
    rows, columns = sorted(next(way for way in ways if all(way)), key=min)
    first, second = (_shape(shape, [axes[n] for n in every - o], rank) for o in (columns, rows))
    return first, second


def _long_axes(shape: Shape) -> list[int]:
    return [axis for axis, size in enumerate(shape) if size > 1]


def _shape(shape: Shape, axes: list[int], rank: int) -> Shape:
    return (rank, *(size if axis in axes else 1 for axis, size in enumerate(shape)))
