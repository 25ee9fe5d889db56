"""The names under which released pickles hold the classes of `space/variable_transform.py`."""

from gfoi_jax.space.variable_transform import Kinds
from gfoi_jax.space.variable_transform import VariableTransform as Chart

__all__ = ["Chart", "Kinds"]
