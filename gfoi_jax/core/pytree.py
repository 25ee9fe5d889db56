"""`Node`: a frozen dataclass that is also a pytree.

`jax.tree_util.register_dataclass` falls short in two ways. It rebuilds through `__init__`, which
would run our checks on JAX's placeholders. And it fixes which fields are static, whereas `gamma`
is a leaf when it is a number and static when it is an optax schedule.
"""

import dataclasses
import enum
import functools
import inspect
import numbers
import types
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeAlias, dataclass_transform

import jax
import numpy as np

from gfoi_jax.core import checks

PyTree: TypeAlias = Any


@jax.tree_util.register_static
class Static:
    """Carries any object through JAX untouched. One that has no hash is compared by identity.

    If `is_unique`, it equals no other `Static`, so nothing that was compiled before is reused.
    """

    def __init__(self, value: Any, is_unique: bool = False) -> None:
        self.value = value
        try:
            hash(value)
            self._identity = (type(value), object() if is_unique else value)
        except TypeError:
            self._identity = (type(value), object() if is_unique else id(value))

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
    """Make leaves static: by default those that JAX cannot trace, such as strings and functions.

    An object that can change may have done so since it was last held, so it always counts as new.
    """
    return jax.tree.map(
        lambda leaf: leaf if is_traced(leaf) else Static(leaf, not _is_immutable(leaf)), tree
    )


def release(tree: PyTree) -> PyTree:
    """Undo `hold`."""
    return jax.tree.map(
        lambda leaf: leaf.value if isinstance(leaf, Static) else leaf,
        tree,
        is_leaf=lambda node: isinstance(node, Static),
    )


def count(tree: PyTree) -> int:
    """The numbers in all the leaves, which may be abstract."""
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def select(condition: jax.Array, new: PyTree, old: PyTree) -> PyTree:
    """`new` where the scalar `condition` holds and `old` otherwise, leaf by leaf."""
    if isinstance(condition, np.bool_):
        return new if condition else old
    return jax.tree.map(lambda a, b: a if a is b else jax.numpy.where(condition, a, b), new, old)


def keys_cloned(tree: PyTree) -> PyTree:
    """The same pytree. It tells JAX's check for reused keys that these are shared on purpose."""

    def cloned(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array)
        is_key = is_array and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return jax.random.clone(leaf) if is_key else leaf

    return jax.tree.map(cloned, tree)


def static(**options: Any) -> Any:
    """Declare a field of a `Node` that is fixed when tracing, such as a size."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(static,))
class Node:
    """Subclasses are frozen dataclasses and pytrees.

    A field is static if it is declared so, or was given a string or a plain function. What JAX
    puts in a leaf's place stays a leaf, whatever it is, so the structure never depends on leaves.
    """

    # In a node that JAX rebuilt, the fields that were its children.
    _children = ()  # type: tuple[str, ...]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False)
        cls.__init__.__qualname__ = f"{cls.__name__}.__init__"
        cls.__init__ = checks.lists_options(cls.__init__)  # type: ignore[method-assign]
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        children, names, fixed = [], [], []
        for name, key, is_static in _fields(type(self)):  # type: ignore[arg-type]
            value = getattr(self, name)
            if is_static or (name not in self._children and _is_fixed(value)):
                fixed.append((name, Static(value)))
            else:
                children.append((key, value))
                names.append(name)
        return children, (tuple(names), tuple(fixed))

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        names, fixed = structure
        node = object.__new__(cls)
        vars(node).update(zip(names, children, strict=True), _children=names)
        vars(node).update((name, held.value) for name, held in fixed)
        return node

    def _set(self, **fields: Any) -> None:
        """Store checked values, from `__post_init__`."""
        vars(self).update(fields, _children=tuple(set(self._children) - fields.keys()))

    def _replace(self, **fields: Any) -> Self:
        """A copy with other values in some fields, unchecked."""
        node = object.__new__(type(self))
        own = vars(node)
        own.update(vars(self), **fields)
        if len(own) > len(vars(self)):
            unknown = min(fields.keys() - vars(self).keys())
            raise TypeError(f"{type(self).__name__} has no field {unknown!r} to replace.")
        if self._children:
            own["_children"] = tuple(name for name in self._children if name not in fields)
        return node


def dynamic_values(node: Node) -> list[Any]:
    """The fields that are not declared static. It is much quicker than flattening the node."""
    fields = _fields(type(node))  # type: ignore[arg-type]
    return [getattr(node, name) for name, _, is_static in fields if not is_static]


@functools.lru_cache(maxsize=256)
def _fields(cls: Any) -> list[tuple[str, Any, bool]]:
    """Each field's name, its key, and whether it is declared static."""
    return [
        (field.name, jax.tree_util.GetAttrKey(field.name), field.metadata.get("static", False))
        for field in dataclasses.fields(cls)
    ]


def _is_fixed(value: Any) -> bool:
    return isinstance(value, str) or (callable(value) and jax.tree_util.all_leaves([value]))


def _is_immutable(value: Any) -> bool:
    """Functions, classes and modules count as immutable, as they do for `jax.jit`."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = (getattr(value, field.name) for field in dataclasses.fields(value))
        return value.__dataclass_params__.frozen and all(map(_is_immutable, fields))  # type: ignore[attr-defined]
    if isinstance(value, tuple | frozenset):
        return all(map(_is_immutable, value))
    values = str | bytes | numbers.Number | enum.Enum | np.dtype | None
    code = type | types.ModuleType | np.ufunc | jax.custom_jvp | jax.custom_vjp
    is_function = inspect.isroutine(value) and not inspect.ismethod(value)
    return is_function or isinstance(value, values | code)
