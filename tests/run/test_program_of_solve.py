"""What the program of `jit(vmap(solve))` holds, which sets its compile time and its pace."""

import collections

import jax
import jax.numpy as jnp
import pytest
from jax.extend.core import jaxprs_in_params

import gfoi_jax as gfoi
from benchmarks.speed.operations import as_on_an_accelerator


def residuals(x, heights):
    """No other part of the program takes a tangent."""
    return jnp.tan(x[0] * jnp.arange(8)) + x[1] - heights


FUNCTIONS = {
    "value": lambda x, heights: abs(residuals(x, heights)).sum(),
    "residuals": lambda x, heights: gfoi.Evaluation(residuals=residuals(x, heights)),
}


def equations(jaxpr):
    """Those of every inner body too, once for each place that calls it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def results_by_primitive(name, size, is_on_cpu, **options):
    def fit(heights):
        return gfoi.solve(FUNCTIONS[name], jnp.ones(2), (heights,), **options)

    with jax.default_device("cpu") if is_on_cpu else as_on_an_accelerator():
        program = jax.make_jaxpr(jax.vmap(fit))(jax.ShapeDtypeStruct((size, 8), "float32"))
    found = collections.defaultdict(list)
    for equation in equations(program.jaxpr):
        found[equation.primitive.name] += [var.aval for var in equation.outvars[:1]]
    return found


@pytest.mark.parametrize(("size", "is_on_cpu"), [(64, True), (4_096, True), (4_096, False)])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_objective_is_compiled_in_two_shapes_and_nothing_is_factorised(name, size, is_on_cpu):
    """The brief phases call it in a wide block, and the evolution in a wide and a narrow one."""
    found = results_by_primitive(name, size, is_on_cpu, bounds=(-3, 3))
    assert 1 <= len(found["tan"]) <= 3
    assert len({copy.shape for copy in found["tan"]}) <= 2
    assert not found.keys() & {"qr", "geqrf", "householder_product", "svd", "eigh"}


def test_an_accelerator_steps_a_large_batch_as_one_block():
    """Only the evolution has a narrow block too, for the last few problems."""
    copies = results_by_primitive("value", 50_000, is_on_cpu=False)["tan"]
    assert sorted(max(copy.shape) for copy in copies) == [4_096, 50_000, 50_000]
