"""Loops, branches and `shard_map`, written again around a walk of their bodies.

A perturbed array may be a loop's constant, be scanned over, or be carried along unchanged. One that
a loop changes, or that comes out of a loop or a branch, is formed.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from gfoi_jax.core import batching, tracing
from gfoi_jax.smoothing.low_rank.perturbed import Perturbed


class Walker(Protocol):
    def run(self, body: Any, inputs: Sequence[Any], wanted: Sequence[bool] = ()) -> list[Any]: ...

    def dense(self, value: Any, operation: str) -> Any: ...

    def is_shared(self, value: Any) -> bool: ...

    def share(self, values: Iterable[Any]) -> None: ...


class _Carry:
    """A loop's carry, less the perturbed arrays that its body only hands on."""

    def __init__(self, walk: Walker, name: str, first: Sequence[Any], body: Any, start: int):
        self._walk, self._name = walk, name
        sources = _sources(body)
        self._kept = {
            index: value
            for index, value in enumerate(first)
            if isinstance(value, Perturbed) and sources[index] == start + index
        }

    def packed(self, values: Sequence[Any]) -> list[Any]:
        return [
            None if index in self._kept else self._walk.dense(value, self._name)
            for index, value in enumerate(values)
        ]

    def whole(self, packed: Sequence[Any]) -> list[Any]:
        return [self._kept.get(index, value) for index, value in enumerate(packed)]


def _sources(body: Any) -> list[int | None]:
    """For each result of a body, the number of the input that it is, if any."""
    jaxpr, _ = tracing.opened(body)
    known: dict[int, int | None] = {id(var): index for index, var in enumerate(jaxpr.invars)}
    for eqn in jaxpr.eqns:
        if (inner := tracing.called_body(eqn)) is not None:
            for var, index in zip(eqn.outvars, _sources(inner), strict=True):
                known[id(var)] = None if index is None else known.get(id(eqn.invars[index]))
    return [known.get(id(var)) for var in jaxpr.outvars]


def _scan(walk: Walker, eqn: JaxprEqn, inputs: list[Any], wanted: list[bool]) -> list[Any]:
    body = eqn.params["jaxpr"]
    consts, first, xs = tracing.scan_inputs(eqn, inputs)
    num_carried = len(first)
    carry = _Carry(walk, "scan", first, body, len(consts))

    def step(packed: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        layers = [_layer(walk, x, row) for x, row in zip(xs, rows, strict=True)]
        walk.share(layer for x, layer in zip(xs, layers, strict=True) if walk.is_shared(x))
        is_read = [True] * num_carried + wanted[num_carried:]
        made = walk.run(body, [*consts, *carry.whole(packed), *layers], is_read)
        return carry.packed(made[:num_carried]), [walk.dense(y, "scan") for y in made[num_carried:]]

    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    packed, ys = lax.scan(step, carry.packed(first), list(map(_scanned, xs)), **options)
    return [*carry.whole(packed), *ys]


def _scanned(x: Any) -> Any:
    """The arrays that vary along the first axis, with that axis in front."""
    if not isinstance(x, Perturbed):
        return x
    return x.base, [f.swapaxes(0, 1) if f.shape[1] > 1 else None for f in x.factors]


def _layer(walk: Walker, x: Any, row: Any) -> Any:
    if not isinstance(x, Perturbed):
        return row
    base, parts = row
    each = zip(x.factors, parts, strict=True)
    layer = x._replace(base=base, factors=tuple(f[:, 0] if p is None else p for f, p in each))
    return walk.dense(layer, "scan") if layer.saves_nothing else layer


def _while(walk: Walker, eqn: JaxprEqn, inputs: list[Any], wanted: list[bool]) -> list[Any]:
    test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
    middle = eqn.params["cond_nconsts"]
    end = middle + eqn.params["body_nconsts"]
    carry = _Carry(walk, "while", inputs[end:], body, end - middle)
    return carry.whole(
        lax.while_loop(
            lambda packed: walk.run(test, [*inputs[:middle], *carry.whole(packed)])[0],
            lambda packed: carry.packed(
                walk.run(body, [*inputs[middle:end], *carry.whole(packed)])
            ),
            carry.packed(inputs[end:]),
        )
    )


def _cond(walk: Walker, eqn: JaxprEqn, inputs: list[Any], wanted: list[bool]) -> list[Any]:
    """A branch runs if any candidate takes it. With an index of each candidate's own, `vmap` would
    give every one of them a copy of the weights."""
    index, *operands = inputs

    def branch(body: Any) -> list[Any]:
        return [walk.dense(value, "cond") for value in walk.run(body, operands, wanted)]

    branches = [functools.partial(branch, body) for body in eqn.params["branches"]]
    if platforms := eqn.params.get("branches_platforms"):
        pairs = zip(platforms, branches, strict=True)
        named = {name: own for names, own in pairs for name in names or ["default"]}
        return lax.platform_dependent(**named)
    avals: list[Any] = [var.aval for var in eqn.outvars]
    blank = [jnp.zeros(a.shape, a.dtype) if w else None for a, w in zip(avals, wanted, strict=True)]
    each = [
        lax.cond(batching.for_any(index == number), own, lambda: blank)
        for number, own in enumerate(branches)
    ]
    return jax.tree.map(functools.partial(lax.select_n, index), *each)


def _shard_map(walk: Walker, eqn: JaxprEqn, inputs: list[Any], wanted: list[bool]) -> list[Any]:
    """An array that every device gets whole stays perturbed. One that is split is formed."""
    params = eqn.params
    each = zip(inputs, params["in_specs"], strict=True)
    inputs = [walk.dense(value, "shard_map") if any(spec) else value for value, spec in each]

    def body(*shards: Any) -> tuple[Any, ...]:
        made = walk.run(params["jaxpr"], shards, wanted)
        return tuple(walk.dense(value, "shard_map") for value in made)

    options = {name: params[name] for name in ("mesh", "in_specs", "out_specs", "check_vma")}
    return list(jax.shard_map(body, axis_names=params["newly_manual_axes"], **options)(*inputs))


CONTROL: dict[str, Callable[..., list[Any]]] = {
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "shard_map": _shard_map,
}
