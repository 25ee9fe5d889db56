"""Pickle what goes to another process, lambdas and classes from `__main__` included."""

import pickle
from typing import Any

import jax


def by_value(item: Any) -> bytes:
    """Pickle with cloudpickle, which copies the code that the receiver could not import."""
    from joblib.externals.loky.backend import reduction

    return bytes(reduction.dumps(item))


def by_name(item: Any) -> bytes:
    """Pickle for a receiver that runs the same script, and copy code only if that fails."""
    try:
        return pickle.dumps(item)
    except (pickle.PicklingError, AttributeError, TypeError):
        return by_value(item)


class Pickled:
    """A function as bytes. JAX arrays in it keep their 64 bits if the sender has x64 on."""

    def __init__(self, function: Any, *, is_same_script: bool = False) -> None:
        self._has_x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        try:
            self.data = (by_name if is_same_script else by_value)(function)
        except Exception as error:
            raise pickle.PicklingError(
                f"fun and args cannot be sent to worker processes: {error}. Create that object "
                "inside fun, or use threads, with a ThreadPoolExecutor as workers."
            ) from error

    def load(self) -> Any:
        with jax.enable_x64(self._has_x64):
            return pickle.loads(self.data)
