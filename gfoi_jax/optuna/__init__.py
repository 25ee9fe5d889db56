"""A sampler for Optuna. It needs the extra `optuna`."""

from gfoi_jax.core import checks

with checks.needs_extra("optuna"):
    import optuna  # noqa: F401

from gfoi_jax.optuna.sampler import Sampler

__all__ = ["Sampler"]
