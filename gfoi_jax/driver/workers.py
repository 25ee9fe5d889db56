"""The `workers` option: a map that spreads calls over processes or threads."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import numpy as np

from gfoi_jax.core import checks

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@contextlib.contextmanager
def opened(workers: int | Map | None) -> Iterator[Map | None]:
    """The option as a map, with a pool that is kept for the whole run."""
    if workers is None or callable(workers):
        yield workers
        return
    import joblib

    # Unlike `os.cpu_count`, this follows the process's affinity and its container's quota.
    count = joblib.cpu_count() if workers == -1 else checks.integer("workers", workers, 1)
    if count == 1:
        yield None
        return
    # loky starts fresh processes, since JAX is not safe to fork, and it can send them a lambda.
    with joblib.Parallel(count, backend="loky", max_nbytes=None, initializer=_keep_to_cpu) as pool:
        yield lambda call, tasks: pool(map(joblib.delayed(call), tasks))


class SentKey(NamedTuple):
    """A key as plain numbers. Unpickling a JAX array would start JAX on every device in sight."""

    words: Any
    impl: Any
    sender: int

    @classmethod
    def each_of(cls, keys: jax.Array) -> list[Self]:
        impl, sender = jax.random.key_impl(keys), os.getpid()
        return [cls(words, impl, sender) for words in np.asarray(jax.random.key_data(keys))]

    def opened(self) -> jax.Array:
        # A process of the user's own pool keeps any platforms that they chose for it.
        if os.getpid() != self.sender and not jax.config.jax_platforms:  # type: ignore[attr-defined]
            _keep_to_cpu()
        return jax.random.wrap_key_data(self.words, impl=self.impl)


def _keep_to_cpu() -> None:
    """In a worker. An accelerator has room for one process, and that is the caller's."""
    os.environ["JAX_PLATFORMS"] = "cpu"
    jax.config.update("jax_platforms", "cpu")
