import jax.numpy as jnp
import numpy as np
from scipy import special

from gfoi_jax.sampling import words


def tail_cells(bits):
    """Cells from the median to the far tail, dense on both a linear and a log scale."""
    top = 2.0 ** (bits - 1) * (1 - 1e-15)
    cells = np.concatenate([np.linspace(0, top, 200_000), np.geomspace(1, top, 200_000)])
    return cells.astype(f"uint{bits}")


def exact_normal(cells, bits):
    return -special.ndtri((cells + 0.5) / 2.0**bits)


def test_float32_inverse_cdf_matches_scipy():
    cells = tail_cells(32)
    exact = exact_normal(cells, 32)
    error = np.abs(words.to_normal(jnp.asarray(cells)) - exact)
    assert error[exact <= 5].max() < 1e-4
    assert exact.max() > 6.3
    assert error.max() < 1e-3


def test_float64_inverse_cdf_has_full_precision(x64):
    cells = tail_cells(64)
    normal = words.to_normal(jnp.asarray(cells))
    np.testing.assert_allclose(normal, exact_normal(cells, 64), rtol=1e-14, atol=1e-15)


def test_top_bit_mirrors_exactly():
    cells = jnp.asarray(tail_cells(32))
    np.testing.assert_array_equal(
        words.to_normal(cells ^ np.uint32(2**31)), -words.to_normal(cells)
    )


def test_uniform_is_the_cdf_of_normal_and_stays_inside():
    cells = tail_cells(32)
    both = jnp.asarray(np.concatenate([cells, cells ^ np.uint32(2**31)]))
    uniform = np.asarray(words.to_uniform(both))
    np.testing.assert_allclose(uniform, special.ndtr(words.to_normal(both)), atol=4e-5)
    assert 0 < uniform.min() <= uniform.max() < 1
