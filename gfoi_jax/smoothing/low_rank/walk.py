"""Run a jaxpr on values that are plain arrays or `Perturbed`.

A primitive with no rule gets the dense array, which is slow and always right.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal

from gfoi_jax.core import tracing
from gfoi_jax.smoothing.low_rank.control import CONTROL
from gfoi_jax.smoothing.low_rank.moves import MOVES, scaled
from gfoi_jax.smoothing.low_rank.perturbed import Perturbed
from gfoi_jax.smoothing.low_rank.products import PRODUCTS, Use


class Formed(NamedTuple):
    """A dense array that each candidate has to hold, and the size of what is made of it."""

    leaf: int
    operation: str
    size: int
    result_size: int


class Walk:
    """Keeps note of how the perturbed arrays were used, and of those that had to be formed.

    Args:
        has_moved: Whether the mesh's axes are not those that the trace saw.
    """

    def __init__(self, has_moved: bool) -> None:
        self.uses: list[Use] = []
        self.formed: list[Formed] = []
        # The most entries in a dense array that a candidate has made for itself.
        self.largest_activation = 0
        self._has_moved = has_moved
        # By `id`, the values that are known to be the same for all candidates.
        self._shared: dict[int, Any] = {}

    def share(self, values: Iterable[Any]) -> None:
        """Note that all candidates have the same of these values."""
        self._shared.update((id(value), value) for value in values)

    def is_shared(self, value: Any) -> bool:
        return id(value) in self._shared

    def run(
        self, body: Any, inputs: Sequence[Any], wanted: Sequence[bool] = (), consts: Any = None
    ) -> list[Any]:
        """The body's results. If only some are `wanted`, the others are None."""
        jaxpr, own = tracing.opened(body)
        consts = own if consts is None else consts
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *inputs), strict=True))
        wanted = wanted or [True] * len(jaxpr.outvars)
        results = [v if flag else None for v, flag in zip(jaxpr.outvars, wanted, strict=True)]

        self.share(consts)

        def read(atom: Any) -> Any:
            if not isinstance(atom, Literal):
                return values[atom]
            self.share([atom.val])
            return atom.val

        for eqn, is_read in _live(jaxpr.eqns, results):
            operands = list(map(read, eqn.invars))
            made = self._apply(eqn, operands, is_read)
            if all(map(self.is_shared, operands)):
                self.share(made)
            else:
                sizes = [value.size for value in made if isinstance(value, jax.Array)]
                self.largest_activation = max([self.largest_activation, *sizes])
            values.update(zip(eqn.outvars, made, strict=True))
        return [None if atom is None else read(atom) for atom in results]

    def dense(self, value: Any, operation: str, result_size: int = 0) -> Any:
        if not isinstance(value, Perturbed):
            return value
        self.uses.append(Use.of(value))
        self.formed.append(Formed(value.leaf, operation, value.base.size, result_size))
        return value.dense()

    def _apply(self, eqn: JaxprEqn, inputs: list[Any], wanted: list[bool]) -> list[Any]:
        name, held = eqn.primitive.name, [v for v in inputs if isinstance(v, Perturbed)]
        if held or self._has_moved:
            if (body := tracing.called_body(eqn)) is not None:
                return self.run(body, inputs, wanted)
            if name in CONTROL:
                return CONTROL[name](self, eqn, inputs, wanted)
        if name in ("reshard", "sharding_constraint") and self._has_moved:
            return inputs

        made = None
        avals: list[Any] = [var.aval for var in eqn.outvars]
        size = max((getattr(aval, "size", 0) for aval in avals), default=0)
        results = [] if eqn.primitive.multiple_results else avals
        if held and size and all(map(_is_fine_float, [*results, *(w.base for w in held)])):
            made = self._by_rule(eqn, inputs, held, size)
        if made is None:
            made = self._bind(eqn, *(self.dense(value, name, size) for value in inputs))
        return [
            self.dense(value, name)
            if isinstance(value, Perturbed) and value.saves_nothing
            else value
            for value in (made if eqn.primitive.multiple_results else [made])
        ]

    def _by_rule(self, eqn: JaxprEqn, inputs: list[Any], held: list[Perturbed], size: int) -> Any:
        name, bind = eqn.primitive.name, functools.partial(self._bind, eqn)
        if name in MOVES:
            return MOVES[name](bind, *inputs, **eqn.params)
        if name in ("mul", "div") and not eqn.params.get("out_dtype"):
            return scaled(bind, name, inputs[0], inputs[1], self.is_shared)
        if name not in PRODUCTS:
            return None
        if len(held) > 1:
            lesser = int(held[1].base.size < held[0].base.size)
            inputs[lesser] = self.dense(inputs[lesser], name, size)
        made, use = PRODUCTS[name](bind, *inputs, **eqn.params) or (None, None)
        self.uses += [use] if use else []
        return made

    def _bind(self, eqn: JaxprEqn, *inputs: Any, **changes: Any) -> Any:
        return tracing.bind(eqn.primitive, eqn.params | changes, eqn.ctx, inputs, self._has_moved)


def _is_fine_float(array: Any) -> bool:
    """Whether it is a float of 16 bits or more. The rules round the base and not the sum, which is
    as good only if the spacing is small. In float8 the rounding is the point of the cast."""
    return jnp.issubdtype(array.dtype, jnp.floating) and jnp.finfo(array.dtype).bits >= 16


def _live(eqns: Sequence[JaxprEqn], results: list[Any]) -> list[tuple[JaxprEqn, list[bool]]]:
    """The equations that matter, each with the results that are read.

    Libraries trace much that they drop, such as a layer's weights among a scan's results.
    """
    needed, live = set(map(id, results)), []
    for eqn in reversed(eqns):
        is_read = [id(var) in needed for var in eqn.outvars]
        if any(is_read) or eqn.effects:
            live.append((eqn, is_read))
            needed.update(map(id, eqn.invars))
    return live[::-1]
