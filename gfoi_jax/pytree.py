"""`Node`: a frozen dataclass that is also a pytree.

`jax.tree_util.register_dataclass` falls short in two ways. It rebuilds through `__init__`, which
would run our checks on JAX's placeholders. And it fixes which fields are static, whereas `gamma`
is a leaf when it is a number and static when it is an optax schedule.
"""

import copy
import dataclasses
import numbers
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeAlias, dataclass_transform

import jax
import numpy as np

from gfoi_jax import checks

PyTree: TypeAlias = Any


@jax.tree_util.register_static
class Static:
    """Carries any object through JAX untouched. One that has no hash is compared by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._identity = (type(value), value)
        except TypeError:
            self._identity = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._identity == other._identity

    def __repr__(self) -> str:
        return repr(self.value)


def is_numeric(leaf: Any) -> bool:
    """Whether JAX can trace this leaf."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array | numbers.Number)


def hold(tree: PyTree, is_traced: Callable[[Any], bool] = is_numeric) -> PyTree:
    """Make leaves static: by default those that JAX cannot trace, such as strings and functions."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else Static(leaf), tree)


def release(tree: PyTree) -> PyTree:
    """Undo `hold`."""
    return jax.tree.map(
        lambda leaf: leaf.value if isinstance(leaf, Static) else leaf,
        tree,
        is_leaf=lambda node: isinstance(node, Static),
    )


def select(condition: jax.Array, new: PyTree, old: PyTree) -> PyTree:
    """`new` where the scalar `condition` holds and `old` otherwise, leaf by leaf."""
    return jax.tree.map(lambda a, b: a if a is b else jax.numpy.where(condition, a, b), new, old)


def static(**options: Any) -> Any:
    """Declare a field of a `Node` that is fixed when tracing, such as a size."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(static,))
class Node:
    """Subclasses are frozen dataclasses and pytrees.

    A field is static if it is declared so, or holds a string or a plain function.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False)
        cls.__init__.__qualname__ = f"{cls.__name__}.__init__"
        cls.__init__ = checks.lists_options(cls.__init__)  # type: ignore[method-assign]
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        children, names, fixed = [], [], []
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            is_function = callable(value) and jax.tree_util.all_leaves([value])
            if field.metadata.get("static") or is_function or isinstance(value, str):
                fixed.append((field.name, Static(value)))
            else:
                children.append((jax.tree_util.GetAttrKey(field.name), value))
                names.append(field.name)
        return children, (tuple(names), tuple(fixed))

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        names, fixed = structure
        node = object.__new__(cls)
        vars(node).update(zip(names, children, strict=True))
        vars(node).update((name, held.value) for name, held in fixed)
        return node

    def _set(self, **fields: Any) -> None:
        """Store checked values, from `__post_init__`."""
        vars(self).update(fields)

    def _replace(self, **fields: Any) -> Self:
        """A copy with other values in some fields, unchecked."""
        if unknown := fields.keys() - vars(self).keys():
            raise TypeError(f"{type(self).__name__} has no field {min(unknown)!r} to replace.")
        node = copy.copy(self)
        node._set(**fields)
        return node
