"""Each rule gives the loss that the model has with its matrices formed in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from gfoi_jax.smoothing.low_rank.loss import TracedLoss


@pytest.fixture(autouse=True)
def _exact_products():
    """A GPU would otherwise round the two forms differently."""
    with jax.default_matmul_precision("highest"):
        yield


def check(model, *shapes, rank=2, formed=0, seed=0):
    """Three candidates' outputs agree, and just so many entries are formed. Gives the factors."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return rng.normal(size=shape).astype(np.float32)

    leaves = [normal(*shape) for shape in shapes]
    traced = TracedLoss(
        lambda w, _: jnp.concatenate([a.ravel() for a in jax.tree.leaves(model(*w))]), leaves, ()
    )
    factors, x, dense = traced.factors(leaves, rank), [], []
    for leaf, pair in zip(leaves, factors, strict=True):
        own = tuple(normal(3, *shape) for shape in pair) if pair else normal(3, *leaf.shape)
        x.append(own)
        dense.append(leaf + (own[0] * own[1]).sum(axis=1) if pair else own)
    found = jax.jit(jax.vmap(lambda x: traced(x, leaves, traced.data)))(x)
    expected = jax.jit(jax.vmap(model))(*dense)
    expected = np.concatenate([a.reshape(3, -1) for a in jax.tree.leaves(expected)], axis=1)
    np.testing.assert_allclose(found, expected, atol=1e-4 * max(1, np.nanmax(np.abs(expected))))
    assert formed is None or traced.num_formed == formed
    return factors


def data(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


X, ROWS = data(2, 4), np.array([[3, 0], [1, 1]])


@jax.custom_vjp
def with_own_gradient(w, x):
    return x @ w


with_own_gradient.defvjp(lambda w, x: (x @ w, None), lambda _, g: (None, None))


@jax.custom_jvp
def with_own_tangent(w, x):
    return x @ w


with_own_tangent.defjvp(lambda primals, tangents: (with_own_tangent(*primals), tangents[1]))


def carried(w):
    hand_on = jax.jit(lambda w, h: (w, jnp.tanh(h @ w @ w.T)))
    return lax.scan(lambda carry, _: (hand_on(*carry), None), (w, X), length=3)[0][1]


def decoded(w):
    def step(carry):
        count, token, total, w = carry
        scores = w @ jnp.take(w, token, axis=0)
        return jax.jit(lambda *a: a)(count + 1, scores.argmin(), total + scores, w)

    return lax.while_loop(lambda c: c[0] < 2 + c[1], step, (0, 0, jnp.zeros(4), w))[2]


def branched(w):
    return lax.switch((X @ w).argmax() % 3, [lambda: X @ w, lambda: -X @ w, lambda: data(2, 6)])


def data_parallel(w):
    def shard(w, x, rows):
        return lax.pmean(jnp.tanh(x @ w) + w[rows[0]], "data")

    mesh = jax.sharding.Mesh(jax.devices("cpu")[:2], ("data",))
    specs = (jax.P(), jax.P("data"), jax.P("data"))
    return jax.shard_map(shard, mesh=mesh, in_specs=specs, out_specs=jax.P())(w, X, ROWS)


REF = jax.new_ref(jnp.asarray(X))
OF_A_MATRIX = {
    "right": lambda w: X @ w,
    "left": lambda w: w.T @ X.T,
    "vector": lambda w: X[0] @ w,
    "tied": lambda w: jnp.tanh(w[ROWS]) @ w.T,
    "columns": lambda w: w[:, ROWS],
    "entries": lambda w: w[ROWS, ROWS.T],
    "past the end": lambda w: jnp.take(w, ROWS + 2, axis=0),
    "filled": lambda w: w.at[ROWS + 2].get(mode="fill", fill_value=7),
    "clipped": lambda w: jnp.take(w, ROWS + 2, axis=0, mode="clip"),
    "heads": lambda w: jnp.einsum("bd,dhk->hbk", X, w.reshape(4, 2, 3)),
    "some of the rows' axes": lambda w: jnp.einsum("ba,acf->bcf", X[:, :2], w.reshape(2, 2, 6)),
    "split": lambda w: [X @ part for part in jnp.split(w, 3, axis=1)],
    "sliced": lambda w: X[:, 1:] @ w[1:, ::2],
    "reversed": lambda w: X @ w[::-1, ::-1],
    "window": lambda w: X @ lax.dynamic_slice_in_dim(w, (X @ w).argmax(), 2, axis=1),
    "broadcast": lambda w: X @ jnp.broadcast_to(w, (3, 4, 6)),
    "summed over a broadcast": lambda w: jnp.einsum("bd,bdf", X, jnp.broadcast_to(w, (2, 4, 6))),
    "scaled": lambda w: X @ (-(w * 0.5) / (1 + (X @ w).var())),
    "vmap": lambda w: jax.vmap(lambda x: x @ lax.stop_gradient(w.copy()))(X),
    "calls": lambda w: jax.jit(jax.checkpoint(with_own_gradient))(w, X) + with_own_tangent(w, X),
    "gradient": lambda w: jax.grad(lambda x: jnp.tanh(x @ w).sum())(X),
    "rollout": lambda w: lax.scan(
        lambda h, u: (jnp.tanh(h @ w) @ w.T + u, h), X, data(3), reverse=True
    ),
    "carried": carried,
    "branches": branched,
    "by platform": lambda w: lax.platform_dependent(
        w, cpu=lambda w: X @ w, default=lambda w: -X @ w
    ),
    "swapped by a broadcast": lambda w: lax.broadcast_in_dim(w, (3, 6, 4), (2, 1)) @ X.T,
    "placed": lambda w: X @ jax.device_put((ROWS, w))[1] + X @ lax.optimization_barrier(w),
    "beside a Ref": lambda w: REF[...] @ w,
    "data-parallel": data_parallel,
    "dropped": lambda w: (jnp.sin(w), X @ w)[1],
}


@pytest.mark.parametrize("name", OF_A_MATRIX)
def test_uses_of_a_matrix_form_nothing(name):
    assert check(OF_A_MATRIX[name], (4, 6)) == [((2, 4, 1), (2, 1, 6))]


@pytest.fixture
def coming_forms():
    """JAX's next implementations, which are still behind flags."""
    names = {f"jax_{name}3" for name in ("remat", "scan", "custom_vjp", "custom_jvp")}
    before = {name: value for name, value in jax.config.values.items() if name in names}
    for name in before:
        jax.config.update(name, True)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


def test_coming_forms_of_remat_and_custom_derivatives_form_nothing(coming_forms):
    vjp, jvp = jax.custom_vjp(lambda w: X @ w), jax.custom_jvp(lambda w: X @ w)
    vjp.defvjp(lambda w: (X @ w, None), lambda _, g: (None,))
    jvp.defjvp(lambda primals, tangents: (jvp(*primals), X @ tangents[0]))

    def model(w):
        return jax.checkpoint(lambda w: vjp(w))(w) + jvp(w)

    assert "call_hi_primitive" in {e.primitive.name for e in jax.make_jaxpr(model)(data(4, 6)).eqns}
    check(model, (4, 6))


def test_decoding_loop_forms_one_row():
    check(decoded, (4, 6), formed=6)


@pytest.mark.parametrize(
    "model",
    [
        jnp.sin,
        lambda w: w * w,
        lambda w: ((1j * X) @ w).imag,
        lambda w: 1 / (9 + w),
        lambda w: w.T @ w,
        lambda w: X @ (w * data(6)),
        lambda w: w.reshape(6, 4) @ X.T,
        lambda w: (w > 0).astype(float) + w.astype(int),
        lambda w: X @ (w / 7).astype(jnp.float8_e4m3fn).astype(float),
        lambda w: X @ w.astype(jnp.float4_e2m1fn).astype(float),
        lambda w: X @ (w * 9).astype(jnp.int8),
        lambda w: X @ (w * (X @ w).std()).astype(jnp.bfloat16),
        lambda w: jnp.take_along_axis(w, ROWS.reshape(4, 1), axis=1),
        lambda w: lax.fori_loop(0, 2, lambda _, w: w.T.reshape(4, 6), w),
        lambda w: lax.cond(w[0, 0] > 0, lambda: w, lambda: -w),
    ],
)
def test_other_uses_form_the_matrix(model):
    check(model, (4, 6), formed=24)


def layer(h, w):
    return jnp.tanh(h @ w), w


STACKS = {
    "scanned": lambda w: lax.scan(layer, X, w)[0],
    "indexed": lambda w: functools.reduce(lambda h, n: layer(h, w[n])[0], range(3), X),
    "unstacked": lambda w: [X @ own for own in jnp.unstack(w)],
    "looped": lambda w: lax.fori_loop(0, 3, lambda n, h: layer(h, w[n])[0], X),
    "chosen": lambda w: X @ jnp.take(w, (X @ w[0]).argmax() % 3, axis=0),
    "batched": lambda w: jnp.einsum("bd,edf->ebf", X, w[:1]) + data(3, 2, 4) @ w,
}


@pytest.mark.device
@pytest.mark.parametrize("name", STACKS)
def test_each_matrix_of_a_stack_has_its_own_factors(name):
    assert check(STACKS[name], (3, 4, 4)) == [((2, 3, 4, 1), (2, 3, 1, 4))]


@pytest.mark.device
def test_attention_kernels_split_where_they_are_contracted():
    def model(into, out, column):
        heads = jnp.einsum("bd,dhk->bhk", X, into)
        return heads.reshape(2, 6) @ out.reshape(6, 5) @ column

    assert check(model, (4, 2, 3), (2, 3, 5), (5, 1), rank=1) == [
        ((1, 4, 1, 1), (1, 1, 2, 3)),
        ((1, 2, 3, 1), (1, 1, 1, 5)),
        None,
    ]


@given(st.data())
def test_any_contraction(draws):
    sizes = dict(zip("abcde", draws.draw(st.tuples(*[st.integers(1, 4)] * 5)), strict=True))
    labels = st.lists(st.sampled_from("abcde"), min_size=2, max_size=4, unique=True).map("".join)
    first, second = draws.draw(labels), draws.draw(labels)
    both = sorted(set(first) & set(second))
    kept = [n for n in both if draws.draw(st.booleans())] + sorted(set(first) ^ set(second))
    x, rank = data(*map(sizes.get, first)), draws.draw(st.integers(1, 3))
    formula = f"{first},{second}->{''.join(draws.draw(st.permutations(kept)))}"
    check(lambda w: jnp.einsum(formula, x, w), [*map(sizes.get, second)], rank=rank)


@given(st.data())
def test_any_reshape_and_transpose(draws):
    primes = draws.draw(st.lists(st.integers(1, 3), min_size=4, max_size=4))

    def shape():
        cuts = sorted(draws.draw(st.sets(st.integers(1, 3), min_size=1)))
        return [int(part.prod()) for part in np.split(np.array(primes), cuts)]

    old, new = shape(), shape()
    order = draws.draw(st.permutations(range(len(new))))
    x = data(new[order[-1]])
    check(lambda w: w.reshape(new).transpose(order) @ x, old, formed=None)


@given(st.data())
def test_any_convolution(draws):
    count, small = draws.draw(st.integers(1, 2)), st.integers(1, 3)

    def each(strategy):
        return draws.draw(st.tuples(*[strategy] * count))

    groups, inputs, outputs, rank = draws.draw(st.tuples(small, small, small, small))
    space = "HW"[:count]
    layouts = ["".join(draws.draw(st.permutations(own + space))) for own in ("NC", "OI", "NC")]
    sizes = {"N": 2, "C": groups * inputs, "O": groups * outputs, "I": inputs, "H": 8, "W": 7}
    x = data(*map(sizes.get, layouts[0]))
    kernel = sizes | dict(zip(space, each(small), strict=True))
    convolve = functools.partial(
        lax.conv_general_dilated,
        window_strides=each(small),
        padding=each(st.tuples(st.integers(-1, 2), st.integers(0, 2))),
        lhs_dilation=each(st.integers(1, 2)),
        rhs_dilation=each(st.integers(1, 2)),
        dimension_numbers=tuple(layouts),
        feature_group_count=groups,
    )
    check(lambda w: convolve(x, w), [*map(kernel.get, layouts[1])], rank=rank)


@pytest.mark.device
def test_convolution_tied_to_its_transpose():
    def model(w):
        numbers = ("NHWC", "HWIO", "NHWC")
        code = lax.conv_general_dilated(data(2, 6, 6, 2), w, (2, 2), "SAME", None, None, numbers)
        return lax.conv_transpose(code, w, (2, 2), "SAME", transpose_kernel=True)

    assert check(model, (3, 3, 2, 5)) == [((2, 3, 3, 2, 1), (2, 1, 1, 1, 5))]
