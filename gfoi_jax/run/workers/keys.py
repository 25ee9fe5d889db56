"""Send a JAX key to a worker as plain numbers.

Unpickling a JAX array would start JAX on every device that the worker can see. An accelerator has
room for one process, and that is the caller's.
"""

import os
from typing import Any, NamedTuple

import jax
import numpy as np


class SentKey(NamedTuple):
    """A key's words, the name of its generator, and the id of the process that sent it."""

    words: Any
    impl: Any
    sender: int


def sendable(key: jax.Array) -> SentKey:
    """The key in a form that can be unpickled without starting JAX."""
    return SentKey(np.asarray(jax.random.key_data(key)), jax.random.key_impl(key), os.getpid())


def received(sent: SentKey) -> jax.Array:
    """The key again. Another process is kept to the CPU, unless the user chose its platforms."""
    if os.getpid() != sent.sender and not jax.config.jax_platforms:  # type: ignore[attr-defined]
        os.environ["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")
    return jax.random.wrap_key_data(sent.words, impl=sent.impl)
