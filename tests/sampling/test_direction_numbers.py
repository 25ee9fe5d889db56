import numpy as np
from scipy.stats import qmc

from gfoi_jax.sampling import direction_numbers


def test_they_are_scipys_with_its_table_or_without(monkeypatch, tmp_path):
    points = qmc.Sobol(300, scramble=False).random(2**11)
    # In Gray code, point 2^(k+1) − 1 is direction number k alone.
    expected = points[2 ** np.arange(1, 12) - 1]
    np.testing.assert_array_equal(direction_numbers.fractions(300, 11), expected)
    monkeypatch.setattr(direction_numbers, "TABLE", tmp_path / "moved")
    np.testing.assert_array_equal(direction_numbers.fractions(300, 11), expected)
