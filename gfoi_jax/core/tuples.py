"""A released named tuple cannot gain a field, since programs may unpack it."""

from collections.abc import Iterable
from typing import Any, ClassVar, Self

import jax


class WithExtra:
    """Gives a named tuple one more attribute, which is in its pytree but not in the tuple.

    A subclass lists this before the tuple, names the attribute in `_extra`, gives it a default, and
    is registered with `jax.tree_util.register_pytree_with_keys_class`.
    """

    _extra: ClassVar[str]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        names = (*self._fields, self._extra)  # type: ignore[attr-defined]
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Iterable[Any]) -> Self:
        *fields, extra = children
        setattr(whole := cls(*fields), cls._extra, extra)
        return whole

    def _replace(self, **fields: Any) -> Self:
        extra = fields.pop(self._extra, getattr(self, self._extra))
        return self.tree_unflatten(None, (*super()._replace(**fields), extra))  # type: ignore[misc]
