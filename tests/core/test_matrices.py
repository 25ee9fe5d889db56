import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gfoi_jax.core.matrices import grams, matmul, triangular_factor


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


@pytest.mark.parametrize("library", [np, jnp])
@pytest.mark.parametrize("stretch", [1, 1e5])
def test_a_triangular_factor_keeps_the_narrowest_direction(library, stretch):
    """The rows' Gram matrix, whose condition is the square of theirs, would lose it in float32."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, 5)))[0] for size in (10, 5))
    rows = (left * np.geomspace(1, 1 / stretch, 5) @ right).astype(np.float32)
    rows = np.insert(rows, 2, 0, axis=1)  # A coordinate that cannot move.
    factor = np.asarray(triangular_factor(library.asarray(rows)), float)
    np.testing.assert_allclose(factor.T @ factor, rows.T @ rows, atol=1e-6)
    widths = np.linalg.svd(factor, compute_uv=False)[:5]
    np.testing.assert_allclose(widths, np.geomspace(1, 1 / stretch, 5), rtol=0.02)
