"""A Python objective is searched in float64 on the CPU. The user's code keeps their settings."""

import contextlib
import functools
from collections.abc import Callable, Iterator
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

    @classmethod
    def for_python(cls) -> Self:
        device = None
        # The user may have left the CPU out of JAX's platforms.
        with contextlib.suppress(RuntimeError):
            device = None if jax.default_backend() == "cpu" else jax.local_devices(backend="cpu")[0]
        return cls(True, device or cls.present().device, Strictness())

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        with (
            jax.enable_x64(self.has_x64),
            jax.default_device(self.device),
            self.strictness.applied(),
        ):
            yield

    def around(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, to run under these settings wherever it is called."""
        return functools.partial(self._call, function)

    def _call(self, function: Callable[..., Any], *args: Any) -> Any:
        with self.restored():
            return function(*args)
