"""Open the pickles of dataclasses that used to be named tuples."""

import dataclasses
from typing import Any, Self


class WasTuple:
    """Pickle passes a tuple's fields to `__new__`, and then sets any further attributes.

    An old tuple may have fewer fields. An ordinary call's keywords are left to `__init__`.
    """

    def __new__(cls, *values: Any, **_: Any) -> Self:
        self = super().__new__(cls)
        names = (field.name for field in dataclasses.fields(cls))  # type: ignore[arg-type]
        vars(self).update(zip(names, values, strict=False))
        return self
