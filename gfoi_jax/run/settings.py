"""JAX's settings: the user's code runs under the user's own, and the search under ours.

A Python objective is searched in float64 on the CPU, whatever the user has set. Our code is also
exempt from JAX's checks for NaN and rank promotion, and from NumPy's floating-point warnings,
because it marks what is missing with NaN and infinity on purpose.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from gfoi_jax.core.strictness import Strictness, users


class Settings(NamedTuple):
    """JAX's precision, default device and checks, which each thread has for itself."""

    has_x64: bool
    device: Any
    strictness: Strictness

    @classmethod
    def present(cls) -> Self:
        has_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        return cls(has_x64, jax.config.jax_default_device, users())  # type: ignore[attr-defined]

    def for_search(self, is_python: bool, uses_jax: bool) -> "Settings":
        """Our settings, given that these are the user's. A search in NumPy needs no device."""
        device = self.device
        if is_python and uses_jax and jax.default_backend() != "cpu":
            # The user may have left the CPU out of JAX's platforms.
            with contextlib.suppress(RuntimeError):
                device = jax.local_devices(backend="cpu")[0]
        return Settings(self.has_x64 or is_python, device, Strictness())

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with (
            jax.enable_x64(self.has_x64),
            jax.default_device(self.device),
            self.strictness.applied(),
        ):
            yield
