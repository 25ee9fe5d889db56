"""Save a run, and take it up again. The manual's page on checkpoints describes the format."""

from gfoi_jax.driver.checkpoint.checkpoint import Checkpoint

__all__ = ["Checkpoint"]
