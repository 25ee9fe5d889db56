"""Match pandas Series by their labels, without importing pandas.

Options are read before `x0` is known, and pass through `jax.jit`. So a Series in an option becomes
a `Labelled` array, which is put in the order of `x0` when the start is prepared.
"""

import sys
from typing import Any

import jax
import numpy as np

from gfoi_jax.core.pytree import Node, PyTree, static


class Labelled(Node):
    """A vector with a label for each entry."""

    values: Any
    labels: tuple[Any, ...] = static()


def of(node: Any) -> tuple[Any, ...] | None:
    """The labels of a Series, or None for anything else."""
    # Whoever holds a Series has imported pandas already.
    pandas = sys.modules.get("pandas")
    return tuple(node.index) if pandas and isinstance(node, pandas.Series) else None


def kept(tree: PyTree) -> PyTree:
    """The tree with each Series as a `Labelled` array."""
    if "pandas" not in sys.modules:
        return tree
    return jax.tree.map(lambda a: Labelled(np.asarray(a), own) if (own := of(a)) else a, tree)


def are_in(tree: PyTree) -> bool:
    """Whether the tree holds a Series or a `Labelled` array."""
    return any(_is_labelled(a) or of(a) is not None for a in jax.tree.leaves(tree, _is_labelled))


def ordered(name: str, prefix: PyTree, x0: PyTree) -> PyTree:
    """A pytree prefix of `x0`, with each Series as an array in the order of `x0`'s Series there."""
    if not are_in(prefix):
        return prefix
    series = [(path, of(leaf)) for path, leaf in jax.tree.leaves_with_path(x0)]

    def reordered(path: jax.tree_util.KeyPath, node: Any) -> Any:
        if not _is_labelled(node):
            return node
        place = name + jax.tree_util.keystr(path)
        targets = (labels for own, labels in series if labels and own[: len(path)] == path)
        orders = {_order(place, node.labels, labels) for labels in targets}
        if len(orders) > 1:
            raise ValueError(
                f"{place} is one Series for several of x0's, whose labels are in different orders. "
                "Give a Series for each."
            )
        return node.values[np.array(orders.pop(), int)] if orders else node.values

    return jax.tree.map_with_path(reordered, kept(prefix), is_leaf=_is_labelled)


def _order(name: str, given: tuple[Any, ...], wanted: tuple[Any, ...]) -> tuple[int, ...]:
    """The position in `given` of each wanted label."""
    positions = {label: position for position, label in enumerate(given)}
    if len(given) == len(wanted) == len(positions) and positions.keys() == set(wanted):
        return tuple(positions[label] for label in wanted)
    # A Series that was given no labels has 0, 1, 2 and so on, and is matched by position.
    if given == wanted or any(own == tuple(range(len(own))) for own in (given, wanted)):
        return tuple(range(len(given)))
    known = set(wanted)
    missing = [label for label in wanted if label not in positions]
    extra = [label for label in given if label not in known]
    faults = [f"it lacks {missing}"] * bool(missing) + [f"x0 lacks {extra}"] * bool(extra)
    raise ValueError(
        f"{name} is a Series whose labels do not match those of x0: "
        f"{', and '.join(faults) or 'some are repeated'}. Give it each of x0's labels once, or "
        "pass its .to_numpy() to match by position."
    )


def _is_labelled(node: Any) -> bool:
    return isinstance(node, Labelled)
