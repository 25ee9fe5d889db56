import jax
import numpy as np
import pytest

from gfoi_jax.core.matrices import grams, matmul


@pytest.mark.parametrize("size", [3, 20])
def test_products_equal_numpys(size):
    a, b = np.random.default_rng(0).normal(size=(2, size, size)).astype(np.float32)
    np.testing.assert_allclose(jax.jit(matmul)(a, b), a @ b, atol=1e-4)
    np.testing.assert_allclose(jax.jit(grams)(np.stack([a, b])), [a.T @ a, b.T @ b], atol=1e-4)


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_only_a_cpu_avoids_its_matrix_library(platform):
    both = jax.jit(lambda a: (matmul(a, a), grams(a[None])))
    program = jax.export.export(both, platforms=[platform])(np.eye(3, dtype=np.float32))
    assert program.mlir_module().count("HIGHEST, HIGHEST") == (0 if platform == "cpu" else 2)
