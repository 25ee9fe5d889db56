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
@pytest.mark.parametrize("size", [3, 20])
def test_tiny_products_are_written_out_and_others_are_exact(platform, size):
    both = jax.jit(lambda a: (matmul(a, a), grams(a[None])))
    text = jax.export.export(both, platforms=[platform])(np.eye(size, dtype="f")).mlir_module()
    expected = 2 if size == 20 else platform != "cpu"  # Only a CPU writes out a stack's products.
    assert text.count("dot_general ") == text.count("HIGHEST, HIGHEST") == expected
