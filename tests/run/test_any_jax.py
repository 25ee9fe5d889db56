"""Whatever runs under plain `jit` and `vmap` runs in `solve`, and is compiled by `minimize`."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest

import gfoi_jax as gfoi


def decay(rate, solver, **options):
    """y′ = −rate·y from y(0) = 1."""
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    options |= {"stepsize_controller": diffrax.PIDController(1e-5, 1e-7), "throw": False}
    return diffrax.diffeqsolve(term, solver, 0.0, 4.0, 0.1, 1.0, rate, max_steps=128, **options)


def by_a_stiff_solver(p):
    return -jnp.log(decay(p / 4, diffrax.Kvaerno3()).ys[-1])


def by_an_event(p):
    event = diffrax.Event(lambda t, y, *_, **__: y - np.exp(-1), optimistix.Newton(1e-6, 1e-6))
    return 1 / decay(p, diffrax.Tsit5(), event=event).ts[-1]


def by_a_root(p):
    newton = optimistix.Newton(1e-6, 1e-6)
    found = optimistix.root_find(lambda y, p: y**3 + y - p**3 - p, newton, 1.0, p, throw=False)
    return found.value


def by_a_linear_solve(p):
    matrix = lineax.MatrixLinearOperator(jnp.array([[2.0, 1], [1, 3]]) + p * jnp.eye(2))
    return lineax.linear_solve(matrix, matrix.mv(jnp.array([p, 1])), throw=False).value[0]


def by_a_checkpointed_loop(p):
    def halved(gap):
        return gap / 2

    options = {"max_steps": 64, "kind": "checkpointed"}
    return p - eqx.internal.while_loop(lambda gap: abs(gap) > 1e-9, halved, p, **options)


def by_a_callback(p):
    return jax.pure_callback(np.copy, p, p, vmap_method="expand_dims")


# Each of these computes p itself, the long way round.
MODELS = [
    by_a_stiff_solver,
    by_an_event,
    by_a_root,
    by_a_linear_solve,
    by_a_checkpointed_loop,
    by_a_callback,
]


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_a_batch_is_solved(model):
    def fit(goal):
        return gfoi.solve(lambda p: (model(p) - goal) ** 2, 1.0, bounds=(0.5, 3)).x

    goals = jnp.array([0.8, 1.7])
    np.testing.assert_allclose(jax.jit(jax.vmap(fit))(goals), goals, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_minimize_compiles_it(model):
    """It would warn if it called the objective in Python, and it would then keep the trials."""
    result = gfoi.minimize(lambda p: (model(jnp.asarray(p)) - 1.7) ** 2, 1.0, bounds=(0.5, 3))
    assert result.trials is None
    assert result.x == pytest.approx(1.7, abs=2e-3)


@pytest.mark.slow
def test_problems_may_read_their_place_along_a_named_axis():
    def fit(offset):
        def loss(x):
            return jnp.abs(x - jax.lax.axis_index("rows") - jax.lax.pmean(offset, "rows"))

        return gfoi.solve(loss, 0.5)

    fits = jax.vmap(fit, axis_name="rows")(jnp.linspace(0, 2, 20))
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, np.arange(20) + 1, atol=1e-4)


@pytest.mark.slow
def test_a_batch_is_exported_for_any_size():
    batch = jax.jit(jax.vmap(lambda goal: gfoi.solve(lambda x: jnp.abs(x - goal), 0.5).x))
    exported = jax.export.export(batch)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), "f"))
    np.testing.assert_allclose(exported.call(jnp.arange(20.0)), np.arange(20), atol=1e-4)
