"""Trace a function into two parts: what it computes, and the numbers that it computes with.

The first part can be compared, so two functions that compute alike share their programs. The second
goes into those programs as arguments, so nothing that a function reads is ever out of date.
"""

import contextlib
import functools
import hashlib
import itertools
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from gfoi_jax.core.pytree import Node, PyTree, Static, static

# Primitives that only call a body, and the parameter that holds it. No derivative is taken here.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
# Floats that are written into a function become arguments too, up to this many. More than that come
# from an unrolled loop, and passing them would cost more than it saves.
_MAX_SCALARS = 256


class Instruction(NamedTuple):
    """One primitive, which reads and writes numbered slots."""

    primitive: Any
    params: dict[str, Any]
    context: Any
    reads: tuple[int, ...]
    writes: tuple[int, ...]


class Computation:
    """What a function computes. It equals any other that computes the same from its arguments.

    Attributes:
        owner: None, unless it still refers to something of the user's, such as a callback or data
            inside a loop's body. Then it is a weak reference to the function that was traced.
    """

    def __init__(self, listing: "_Listing", results: Sequence[int], structure: Any, owner: Any):
        self._instructions, self._fixed = listing.instructions, listing.fixed
        self._arguments = (*listing.inputs, *listing.operands)
        self._results, self._structure = tuple(results), structure
        parts = [(i.primitive, _essence(i), repr(i.context), *i[3:]) for i in self._instructions]
        self._mesh, summary = jax.sharding.get_abstract_mesh(), _Summary()
        try:
            content = summary.of((parts, self._fixed))
        except Exception:
            # A library's own primitive may hold anything, even a stale tracer. This computation
            # then equals no other, which costs a compilation.
            content, summary.refers_to_user = object(), True
        self._key = (content, self._arguments, self._results, structure)
        self._hash = hash(self._key)
        self.owner = _weakly(owner) if summary.refers_to_user else None

    def __call__(self, *arguments: Any) -> PyTree:
        slots = self._fixed | dict(zip(self._arguments, arguments, strict=True))
        _run(self._instructions, slots, has_left(self._mesh))
        return self._structure.unflatten(map(slots.get, self._results))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Computation) and self._key == other._key)


class Traced(Node):
    """A function as it was when `trace` saw it. Its leaves are all the numbers that it reads."""

    operands: list[Any]
    computation: Computation = static()

    def __call__(self, *inputs: PyTree) -> PyTree:
        return self.computation(*jax.tree.leaves(inputs), *self.operands)


class Trace(NamedTuple):
    """Two forms of one traced function. Both are pytrees of the numbers that it reads.

    Attributes:
        opened: It can share programs, but has lost any custom derivatives.
        whole: It is for taking derivatives.
    """

    opened: Traced
    whole: Callable[..., PyTree]


def trace(
    function: Callable[..., PyTree], like: tuple[PyTree, ...], data: PyTree, owner: Any
) -> Trace:
    """Trace `function(*inputs, data)` afresh, for inputs shaped `like`.

    `owner` is the user's function. No program that refers to their objects outlives it.
    """
    # JAX would answer for a function that it has seen from its cache, so it gets a new one.
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*like, data)
    listing, given = _Listing(), jax.tree.leaves(data)
    num_inputs = len(closed.in_avals) - len(given)
    listing.inputs = [listing.new_slot() for _ in range(num_inputs)]
    slots = map(listing.operand, given, closed.in_avals[num_inputs:])
    results = listing.add(closed, [*listing.inputs, *slots])
    listing.free_scalars()
    jaxpr, consts = opened(closed)
    structure = jax.tree.structure(shapes)

    def whole(consts: list[Any], given: list[Any], *inputs: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(jaxpr, consts, *jax.tree.leaves(inputs), *given)
        return jax.tree.unflatten(structure, results)

    computation = Computation(listing, results, structure, owner)
    traced = Traced(list(listing.operands.values()), computation)
    return Trace(traced, jax.tree_util.Partial(whole, list(consts), given))


def called_body(eqn: JaxprEqn) -> Any:
    """The body of an equation that only calls one, and otherwise None.

    JAX's coming forms of `remat`, `scan` and custom derivatives are one opaque primitive. Its body
    is what JAX lowers it to.
    """
    if name := CALLS.get(eqn.primitive.name):
        return eqn.params[name]
    avals = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    if eqn.primitive.name != "call_hi_primitive" or not all(hasattr(a, "shape") for a in avals):
        return None
    call = jax.jit(lambda *inputs: bind(eqn.primitive, eqn.params, eqn.ctx, inputs, False))
    return call.trace(*avals[: len(eqn.invars)]).lojax.jaxpr


def scan_inputs(eqn: JaxprEqn, inputs: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """A scan's inputs, split into its constants, its first carry, and those that it scans over."""
    body, _ = opened(eqn.params["jaxpr"])

    def num_stacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        """The parameters that count these differ between versions of JAX."""
        pairs = zip(outer, inner, strict=True)
        return sum(getattr(a.aval, "ndim", 0) > getattr(b.aval, "ndim", 0) for a, b in pairs)

    end = len(inputs) - num_stacked(eqn.invars, body.invars)
    start = end - (len(eqn.outvars) - num_stacked(eqn.outvars, body.outvars))
    return [*inputs[:start]], [*inputs[start:end]], [*inputs[end:]]


def with_closure_apart(function: Callable[[], list[Any]]) -> tuple[Any, list[Any], Any]:
    """A function of a list of all the arrays that this one closes over, that list, and a jaxpr."""
    # With the `jit`, what is traced or batched again is one equation, whose body JAX has cached.
    closed = jax.make_jaxpr(jax.jit(function))()
    jaxpr, consts = opened(closed)
    return functools.partial(jax.core.eval_jaxpr, jaxpr), list(consts), closed


def largest_array(body: Any, skipping: str = "") -> int:
    """The most numbers in an array that a jaxpr or one of its inner bodies makes. At least 1.

    The bodies of calls whose name is `skipping` do not count.
    """
    results = (var for eqn in _innermost(body, skipping) for var in eqn.outvars)
    return max([1, *(getattr(var.aval, "size", 1) for var in results)])


def names_an_axis(body: Any) -> bool:
    """Whether a jaxpr uses a named axis that is not a mesh's, as `axis_index` or `psum` may."""
    named = (eqn.params.get(key, ()) for eqn in _innermost(body) for key in ("axis_name", "axes"))
    names = {
        name for name in jax.tree.leaves(list(named)) if not isinstance(name, int | np.integer)
    }
    return bool(names - {*jax.sharding.get_abstract_mesh().axis_names})


def _innermost(body: Any, skipping: str = "") -> Iterator[JaxprEqn]:
    """The equations of a jaxpr and of its inner bodies, but for those that hold a body."""
    for eqn in opened(body)[0].eqns:
        values = [v for p in eqn.params.values() for v in (p if type(p) is tuple else [p])]
        inner = [*itertools.compress(values, _bodies(tuple(values)))]
        if not inner:
            yield eqn
        elif eqn.params.get("name") != skipping:
            for own in inner:
                yield from _innermost(own, skipping)


def has_left(traced_in: jax.sharding.AbstractMesh) -> bool:
    """Whether what was traced in that mesh has to be moved to the present one."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh != traced_in and not mesh.explicit_axes


def bind(
    primitive: Any, params: dict[str, Any], context: Any, inputs: Sequence[Any], has_moved: bool
) -> Any:
    """Apply an equation. If it `has_moved`, the mesh's axes are not those that the trace saw."""
    mesh = jax.sharding.get_abstract_mesh()
    params = {name: _moved(value) for name, value in params.items()} if has_moved else params
    # An equation does not record that it was traced inside `jax.enable_x64`, but its types show it.
    is_wide = any(map(_is_too_wide, (*inputs, *params.values())))
    precision = jax.enable_x64(True) if is_wide else contextlib.nullcontext()
    with context.manager, jax.sharding.use_abstract_mesh(mesh), precision:
        return primitive.bind(*inputs, **primitive.get_bind_params(params))


def _run(instructions: list[Instruction], slots: dict[int, Any], has_moved: bool) -> None:
    """Fill in the slots."""
    for primitive, params, context, reads, writes in instructions:
        made = bind(primitive, params, context, [*map(slots.get, reads)], has_moved)
        slots.update(zip(writes, made if primitive.multiple_results else [made], strict=True))


def _moved(value: Any) -> Any:
    """A parameter for the present mesh. A body's types name a mesh, so it is traced again."""
    if isinstance(value, jax.NamedSharding) and value.mesh.explicit_axes:
        return None
    if type(value) is tuple and any(_bodies(value)):
        return tuple(map(_moved, value))
    if not isinstance(value, ClosedJaxpr):
        return value
    listing = _Listing()
    listing.inputs = [listing.new_slot() for _ in value.in_avals]
    results = listing.add(value, listing.inputs)

    def body(*inputs: Any) -> list[Any]:
        slots = listing.fixed | listing.operands | dict(zip(listing.inputs, inputs, strict=True))
        _run(listing.instructions, slots, has_moved=True)
        return [slots[slot] for slot in results]

    whole = jax.NamedSharding(jax.sharding.get_abstract_mesh(), jax.P())
    like = functools.partial(jax.ShapeDtypeStruct, sharding=whole)
    avals: list[Any] = value.in_avals
    return jax.make_jaxpr(body)(*(like(a.shape, a.dtype, weak_type=a.weak_type) for a in avals))


class _Listing:
    """A jaxpr being written out as instructions, with its calls opened and its data taken out."""

    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self.inputs: list[int] = []
        self.operands: dict[int, Any] = {}
        self.fixed: dict[int, Any] = {}
        self.new_slot = itertools.count().__next__

    def operand(self, value: Any, aval: Any) -> int:
        """A 64-bit array stays in the computation, if as an argument it would be narrowed."""
        slot = self.new_slot()
        (self.fixed if _is_too_wide(aval) else self.operands)[slot] = _typed(value, aval)
        return slot

    def add(self, body: Any, inputs: Sequence[int]) -> list[int]:
        """Append a jaxpr's equations, and give the slots of its results."""
        jaxpr, consts = opened(body)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        slots |= {v: self.operand(c, v.aval) for v, c in zip(jaxpr.constvars, consts, strict=True)}

        def read(atom: Any) -> int:
            if not isinstance(atom, Literal):
                return slots[atom]
            if np.ndim(atom.val):
                return self.operand(atom.val, atom.aval)
            self.fixed[slot := self.new_slot()] = _typed(atom.val, atom.aval)
            return slot

        for eqn in jaxpr.eqns:
            reads = tuple(map(read, eqn.invars))
            if _is_worth_opening(eqn):
                writes = tuple(self.add(eqn.params[CALLS[eqn.primitive.name]], reads))
            else:
                writes = tuple(self.new_slot() for _ in eqn.outvars)
                self.instructions += [
                    Instruction(eqn.primitive, eqn.params, eqn.ctx, reads, writes)
                ]
            slots.update(zip(eqn.outvars, writes, strict=True))
        return list(map(read, jaxpr.outvars))

    def free_scalars(self) -> None:
        """Make operands of the floats. An exponent stays, since XLA makes x**2.0 a product."""
        exponents = {i.reads[1] for i in self.instructions if i.primitive.name == "pow"}
        floats = [
            slot
            for slot, value in self.fixed.items()
            if jax.dtypes.issubdtype(value.dtype, np.inexact)
            and not (slot in exponents or _is_too_wide(value))
        ]
        if len(floats) <= _MAX_SCALARS:
            self.operands |= {slot: self.fixed.pop(slot) for slot in floats}


class _Summary:
    """Makes hashable stand-ins, which are equal only for things that compute alike."""

    def __init__(self) -> None:
        self.refers_to_user = False
        self._jaxprs: dict[int, Hashable] = {}

    def of(self, value: Any) -> Hashable:
        if isinstance(value, int | str | None):
            return value
        if isinstance(value, Jaxpr | ClosedJaxpr):
            if id(value) not in self._jaxprs:
                self._jaxprs[id(value)] = self._of_jaxpr(value)
            return self._jaxprs[id(value)]
        if isinstance(value, dict):
            return tuple((name, self.of(item)) for name, item in value.items())
        if type(value) in (list, tuple) or (isinstance(value, tuple) and any(_bodies(value))):
            return tuple(map(self.of, value))
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return value.dtype, self.of(jax.random.key_data(value))
        if isinstance(value, float | complex) or hasattr(type(value), "__array__"):
            array = np.asarray(value)
            return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
        # A mesh, which every `jit` holds, can be called only because it is a decorator.
        self.refers_to_user |= callable(value) and not isinstance(value, jax.sharding.Mesh)
        return Static(value)

    def _of_jaxpr(self, body: Any) -> Hashable:
        jaxpr, consts = opened(body)
        self.refers_to_user |= bool(consts)
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, Literal):
                return atom.aval, self.of(_typed(atom.val, atom.aval))
            return atom.aval, numbers.setdefault(atom, len(numbers))

        head = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
        lines = tuple(
            (e.primitive, self.of(_essence(e)), repr(e.ctx), *map(name, (*e.invars, *e.outvars)))
            for e in jaxpr.eqns
        )
        return self.of(list(consts)), head, lines, tuple(map(name, jaxpr.outvars))


def _essence(operation: JaxprEqn | Instruction) -> dict[str, Any]:
    """The parameters that bear on the result. A call's name and its derivative rules do not."""
    params, name = operation.params, operation.primitive.name
    if name == "jit":
        return params | {"name": None}
    return {"body": params[CALLS[name]]} if name in CALLS else params


def _is_worth_opening(eqn: JaxprEqn) -> bool:
    """A `jit` that holds no data stays whole, so that it is lowered once however often it runs."""
    name = eqn.primitive.name
    return name in CALLS and (name != "jit" or _holds_data(eqn.params["jaxpr"]))


def _holds_data(body: Any) -> bool:
    jaxpr, consts = opened(body)
    calls = (eqn for eqn in jaxpr.eqns if eqn.primitive.name in CALLS)
    return bool(consts) or any(_holds_data(e.params[CALLS[e.primitive.name]]) for e in calls)


def _bodies(values: tuple[Any, ...]) -> Iterator[bool]:
    return (isinstance(value, Jaxpr | ClosedJaxpr) for value in values)


def opened(body: Any) -> tuple[Any, Sequence[Any]]:
    """A body's jaxpr and constants."""
    return (body.jaxpr, body.consts) if isinstance(body, ClosedJaxpr) else (body, ())


def _typed(value: Any, aval: Any) -> Any:
    """A number from the host, in the dtype that it was traced with."""
    if isinstance(value, jax.Array | jax.Ref):
        return value
    with np.errstate(over="ignore"):
        return np.asarray(value).astype(aval.dtype, copy=False)


def _is_too_wide(value: Any) -> bool:
    """Whether this is an array or a dtype of 64 bits, and JAX's present setting is 32."""
    dtype = getattr(value, "dtype", value)
    return isinstance(dtype, np.dtype) and jax.dtypes.canonicalize_dtype(dtype) != dtype


def _weakly(function: Any) -> Any:
    try:
        return weakref.ref(getattr(function, "__self__", function))
    except TypeError:
        return None
