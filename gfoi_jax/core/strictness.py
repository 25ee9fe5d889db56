"""JAX's checks for rank promotion and for NaN are for the user's code, and ours is exempt.

Ours broadcasts on purpose, and marks with NaN what is not there.
"""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import jax

from gfoi_jax.core.checks import Function


class Strictness(NamedTuple):
    rank_promotion: str = "allow"
    debug_nans: bool = False

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        present = _present()
        if present == self:
            yield
            return
        token = _USERS.set(present if self == Strictness() else None)
        try:
            with jax.numpy_rank_promotion(self.rank_promotion), jax.debug_nans(self.debug_nans):
                yield
        finally:
            _USERS.reset(token)


# The user's settings, while ours stand in for them.
_USERS: contextvars.ContextVar[Strictness | None] = contextvars.ContextVar("users", default=None)


def users() -> Strictness:
    """What the user's code is to run under."""
    return _USERS.get() or _present()


def exempt(function: Function) -> Function:
    """For a public function."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        with Strictness().applied():
            return function(*args, **kwargs)

    return cast(Function, run)


def _present() -> Strictness:
    config: Any = jax.config
    return Strictness(config.jax_numpy_rank_promotion, config.jax_debug_nans)
