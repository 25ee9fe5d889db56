"""Save a run, and take it up again. The manual's page on checkpoints describes the format."""

from gfoi_jax.run.storage.checkpoint import Checkpoint

__all__ = ["Checkpoint"]
