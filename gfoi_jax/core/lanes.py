"""`vmap` for a block of tiny problems on a CPU, with the batch as every array's last axis.

`jax.vmap` puts the batch first, so the innermost loop of each kernel runs over a problem's four or
six numbers, and leaves most of the CPU's vector lanes idle. With the batch last, each lane holds a
problem, and a step's own work takes a third of the time.

This walks a jaxpr. An array is batched if it has one more axis than its variable. A primitive that
has no rule here goes to `jax.vmap`, and so does a function that is marked as `opaque`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from gfoi_jax.core import batching, devices
from gfoi_jax.core.tracing import bind, called_body, largest_array, opened, scan_inputs

Arrays: TypeAlias = list[Any]

# A problem with a larger array fills the lanes by itself, and its products are a library's.
_MAX_ARRAY = 1_024
# Fewer problems than this would not fill the lanes either.
_MIN_PROBLEMS = 16

_OPAQUE = "opaque"
_ELEMENTWISE = frozenset({
    "abs", "add", "and", "clamp", "convert_element_type", "div", "eq",
    "exp", "exp2", "ge", "gt", "integer_pow", "is_finite", "le", "log", "log1p", "lt", "max", "min",
    "mul", "ne", "neg", "not", "or", "rem", "round", "rsqrt", "select_n", "shift_right_logical",
    "sign", "sqrt", "square", "sub", "xor",
})  # fmt: skip
_OF_ONE_SHAPE = frozenset({"clamp", "select_n"})
# These name their axes by number, and a last axis more changes no number.
_ALONG_AXES = frozenset({
    "argmax", "argmin", "concatenate", "cumsum", "reduce_and", "reduce_max", "reduce_min",
    "reduce_or", "reduce_sum", "split", "squeeze", "stack", "unstack",
})  # fmt: skip


def opaque(function: Callable[..., Any]) -> Callable[..., Any]:
    """A callable pytree, to be batched as `jax.vmap` would. All its calls share one trace."""

    def call(function: Callable[..., Any], *args: Any) -> Any:
        return function(*args)

    call.__name__ = _OPAQUE
    return functools.partial(jax.jit(call), function)


def mapped(
    function: Callable[[Arrays], Arrays], axes: list[int | None], size: int, inputs: Arrays
) -> Arrays:
    """`jax.vmap(function, (axes,), axis_size=size)(inputs)`, where each axis is 0 or None."""
    pairs = list(zip(inputs, axes, strict=True))
    if devices.is_cpu() and not jax.export.is_symbolic_dim(size) and size >= _MIN_PROBLEMS:
        likes = [x if axis is None else jax.eval_shape(_first, x) for x, axis in pairs]
        body = jax.make_jaxpr(function)(likes)
        if largest_array(body, skipping=_OPAQUE) <= _MAX_ARRAY:
            turned = [x if axis is None else _batch_last(x) for x, axis in pairs]
            return [*map(_batch_first, _Walk(size).batched(body, turned))]
    return jax.vmap(function, (axes,), axis_size=size)(inputs)


def _first(x: jax.Array) -> jax.Array:
    return x[0]


def _batch_last(x: jax.Array) -> jax.Array:
    return lax.transpose(x, (*range(1, x.ndim), 0))


def _batch_first(x: jax.Array) -> jax.Array:
    return lax.transpose(x, (x.ndim - 1, *range(x.ndim - 1)))


class _Walk:
    """Evaluates jaxprs for `size` problems."""

    def __init__(self, size: int) -> None:
        self.size = size

    def run(self, body: Any, inputs: Sequence[Any]) -> Arrays:
        jaxpr, consts = opened(body)
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *inputs), strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for eqn in jaxpr.eqns:
            results = self._apply(eqn, [*map(read, eqn.invars)])
            values.update(zip(eqn.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def batched(self, body: Any, inputs: Sequence[Any]) -> Arrays:
        """`run`, with a batch axis on every result."""
        return self._all_spread(self.run(body, inputs), opened(body)[0].outvars)

    def _apply(self, eqn: JaxprEqn, inputs: Arrays) -> Arrays:
        name = eqn.primitive.name
        is_batched = [*map(_is_batched, inputs, eqn.invars)]
        if not any(is_batched) or name == "optimization_barrier":
            return _bound(eqn, *inputs)
        if name in _ELEMENTWISE:
            return self._elementwise(eqn, inputs)
        if name in _ALONG_AXES:
            return _bound(eqn, *self._all_spread(inputs, eqn.invars))
        rule = getattr(self, f"_on_{name}", None)
        if rule and (results := rule(eqn, *inputs, **eqn.params)) is not None:
            return results
        axes = [-1 if flag else None for flag in is_batched]
        return jax.vmap(functools.partial(_bound, eqn), axes, -1)(*inputs)

    def _elementwise(self, eqn: JaxprEqn, inputs: Arrays) -> Arrays:
        shape, takes_scalars = _shape(eqn.outvars[0]), eqn.primitive.name not in _OF_ONE_SHAPE
        alike = [
            x if takes_scalars and not jnp.ndim(x) else self._spread(x, var, shape)
            for x, var in zip(inputs, eqn.invars, strict=True)
        ]
        return _bound(eqn, *alike)

    def _spread(self, x: Any, var: Any, shape: tuple[int, ...]) -> Any:
        """The value of a variable, broadcast to this shape and the batch."""
        if jnp.shape(x) == (*shape, self.size):
            return x
        axes = [*range(len(_shape(var))), *[len(shape)] * _is_batched(x, var)]
        return lax.broadcast_in_dim(x, (*shape, self.size), axes)

    def _all_spread(self, values: Sequence[Any], variables: Sequence[Any]) -> Arrays:
        return [self._spread(x, var, _shape(var)) for x, var in zip(values, variables, strict=True)]

    # `_on_<name>` is a primitive's rule. One that returns None leaves its case to `jax.vmap`.

    def _on_bitcast_convert_type(self, eqn: JaxprEqn, x: Any, **params: Any) -> Arrays | None:
        """Between dtypes of different widths it adds or takes a last axis."""
        return _bound(eqn, x) if _shape(eqn.invars[0]) == _shape(eqn.outvars[0]) else None

    def _on_broadcast_in_dim(self, eqn: JaxprEqn, x: Any, **params: Any) -> Arrays:
        shape, axes = params["shape"], params["broadcast_dimensions"]
        return [lax.broadcast_in_dim(x, (*shape, self.size), (*axes, len(shape)))]

    def _on_reshape(self, eqn: JaxprEqn, x: Any, **params: Any) -> Arrays | None:
        return None if params["dimensions"] else [x.reshape(*params["new_sizes"], self.size)]

    def _on_transpose(self, eqn: JaxprEqn, x: Any, permutation: tuple[int, ...]) -> Arrays:
        return [lax.transpose(x, (*permutation, len(permutation)))]

    def _on_slice(self, eqn: JaxprEqn, x: Any, **params: Any) -> Arrays:
        starts, limits = params["start_indices"], params["limit_indices"]
        strides = params["strides"] and (*params["strides"], 1)
        return [lax.slice(x, (*starts, 0), (*limits, self.size), strides)]

    def _on_dynamic_slice(
        self, eqn: JaxprEqn, x: Any, *starts: Any, **params: Any
    ) -> Arrays | None:
        if not starts or any(map(jnp.ndim, starts)):
            return None
        sizes = *params["slice_sizes"], self.size
        return [eqn.primitive.bind(x, *starts, jnp.zeros_like(starts[0]), slice_sizes=sizes)]

    def _on_reduce(self, eqn: JaxprEqn, *inputs: Any, **params: Any) -> Arrays:
        count = len(eqn.outvars)  # The operands are followed by their identities.
        return _bound(eqn, *self._all_spread(inputs[:count], eqn.invars[:count]), *inputs[count:])

    def _on_custom_jvp_call(self, eqn: JaxprEqn, *inputs: Any, **params: Any) -> Arrays:
        return self.run(called_body(eqn), inputs)

    def _on_jit(self, eqn: JaxprEqn, *inputs: Any, name: str, **params: Any) -> Arrays | None:
        if name == "for_any":
            return [batching.for_any(inputs[0].any())]
        if name == "unless_over":
            flag, *both = inputs
            shapes = map(_shape, eqn.outvars)
            flags = [self._spread(flag, eqn.invars[0], shape) for shape in shapes]
            both = self._all_spread(both, eqn.invars[1:])
            return [*map(lax.select, flags, both, both[len(flags) :])]
        return None if name == _OPAQUE else self.run(called_body(eqn), inputs)

    def _on_cond(self, eqn: JaxprEqn, index: Any, *inputs: Any, **params: Any) -> Arrays | None:
        if jnp.ndim(index):
            return None
        branches = [functools.partial(self.batched, body, inputs) for body in params["branches"]]
        if not (platforms := params.get("branches_platforms")):
            return lax.switch(index, branches)
        pairs = zip(platforms, branches, strict=True)
        return lax.platform_dependent(**{n: f for names, f in pairs for n in names or ["default"]})

    def _on_while(self, eqn: JaxprEqn, *inputs: Any, **params: Any) -> Arrays | None:
        """All problems must agree on when the loop ends."""
        middle, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        body, consts = params["body_jaxpr"], inputs[middle:end]
        carried = self._carrier(body, inputs[middle:], slice(len(consts), None))

        def goes_on(carry: Arrays) -> Any:
            return self.run(params["cond_jaxpr"], [*inputs[:middle], *carry])[0]

        def turn(carry: Arrays) -> Arrays:
            return carried(self.run(body, [*consts, *carry]))

        first = carried(inputs[end:])
        return None if jnp.ndim(goes_on(first)) else lax.while_loop(goes_on, turn, first)

    def _on_scan(self, eqn: JaxprEqn, *inputs: Any, **params: Any) -> Arrays:
        consts, first, xs = scan_inputs(eqn, inputs)
        body, count = params["jaxpr"], len(first)
        rows = [jax.eval_shape(_first, x) for x in xs]
        carried = self._carrier(
            body, [*consts, *first, *rows], slice(len(consts), len(consts) + count)
        )

        def turn(carry: Arrays, rows: Arrays) -> tuple[Arrays, Arrays]:
            results = self.run(body, [*consts, *carry, *rows])
            return carried(results[:count]), results[count:]

        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        last, ys = lax.scan(turn, carried(first), xs, **options)
        return [*last, *ys]

    def _carrier(self, body: Any, inputs: Sequence[Any], carry: slice) -> Callable[..., Arrays]:
        """A function that batches a loop's carry, which is this slice of its body's inputs.

        The problems go on sharing an array that no batched one can reach, such as a counter.
        """
        jaxpr = opened(body)[0]
        carried = jaxpr.invars[carry]
        reached = {var for x, var in zip(inputs, jaxpr.invars, strict=True) if _is_batched(x, var)}
        links = [(eqn.invars, eqn.outvars) for eqn in jaxpr.eqns]
        links += [([new], [old]) for new, old in zip(jaxpr.outvars, carried, strict=False)]
        count = 0
        while count < len(reached):
            count = len(reached)
            for sources, results in links:
                if any(not isinstance(atom, Literal) and atom in reached for atom in sources):
                    reached.update(results)

        def batched(values: Sequence[Any]) -> Arrays:
            pairs = zip(values, carried, strict=True)
            return [self._spread(x, v, _shape(v)) if v in reached else x for x, v in pairs]

        return batched


def _bound(eqn: JaxprEqn, *inputs: Any) -> Arrays:
    made = bind(eqn.primitive, eqn.params, eqn.ctx, inputs, has_moved=False)
    return list(made) if eqn.primitive.multiple_results else [made]


def _shape(var: Any) -> tuple[int, ...]:
    return var.aval.shape


def _is_batched(x: Any, var: Any) -> bool:
    return len(getattr(x, "shape", ())) > len(_shape(var))
