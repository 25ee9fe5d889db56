"""Settings: the user's code runs under the user's own, and the search under ours.

A Python objective is searched in float64 on the CPU, whatever the user has set. Our code is also
exempt from JAX's checks for NaN and rank promotion, and from NumPy's floating-point warnings,
because it marks what is missing with NaN and infinity on purpose.

The search of a Python objective keeps BLAS to one thread. A compiled objective runs under our
settings, and XLA calls SciPy's BLAS, so its search leaves the threads as they are.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from gfoi_jax.core.strictness import Strictness, users

_lock = threading.Lock()
# The threads that are in our algebra now.
_inside: set[int] = set()
# The limits to restore, under the id of the thread that has them, or None for the whole process.
_originals: dict[int | None, dict[Any, int]] = {}


class Settings(NamedTuple):
    """JAX's precision, default device and checks, and whether we limit BLAS's threads."""

    has_x64: bool
    device: Any
    strictness: Strictness
    limits_blas: bool = False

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
        return Settings(self.has_x64 or is_python, device, Strictness(), limits_blas=is_python)

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with (
            jax.enable_x64(self.has_x64),
            jax.default_device(self.device),
            self.strictness.applied(),
            one_blas_thread(self.limits_blas),
        ):
            yield


@contextlib.contextmanager
def one_blas_thread(is_wanted: bool) -> Iterator[None]:
    """Apply the limit, or lift one that this thread has applied.

    Our matrices are small, so more threads only spin, above all on a busy machine. They also add in
    another order, and so the search's path would depend on the number of cores.

    A limit on the whole process lasts until no thread wants it.
    """
    was_wanted = threading.get_ident() in _inside
    if is_wanted == was_wanted:
        yield
        return
    try:
        _switch(is_wanted)
        yield
    finally:
        _switch(was_wanted)


def _switch(is_wanted: bool) -> None:
    thread = threading.get_ident()
    libraries, no_libraries = _controllers()
    # threadpoolctl lets only one thread set OpenBLAS's limit, until that thread leaves a `limit`.
    with _lock, no_libraries.limit():
        if is_wanted:
            _inside.add(thread)
            for library in libraries:
                if (count := library.num_threads) > 1:
                    owner = thread if _has_limit_per_thread(library) else None
                    _originals.setdefault(owner, {})[library] = count
                    library.set_num_threads(1)
        else:
            _inside.discard(thread)
            for owner in [thread] if _inside else [thread, None]:
                for library, count in _originals.get(owner, {}).items():
                    library.set_num_threads(count)
                _originals.pop(owner, None)


def _has_limit_per_thread(library: Any) -> bool:
    if library.internal_api == "openblas":
        return library.threading_layer == "openmp"
    return library.internal_api == "mkl"


@functools.cache
def _controllers() -> tuple[list[Any], Any]:
    """A controller for each BLAS library, and one for none. Finding them takes milliseconds."""
    import scipy.linalg  # noqa: F401  # SciPy has a BLAS of its own, which must be loaded first.
    import threadpoolctl

    controller = threadpoolctl.ThreadpoolController()
    return controller.select(user_api="blas").lib_controllers, controller.select(user_api=[])
