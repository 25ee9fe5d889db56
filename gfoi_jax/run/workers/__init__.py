"""Call one function on many tasks: here, in worker processes, or through a map or an executor.

`opened` turns the `workers` option into a `Pool`. The caller submits tasks, and collects an
`CallResult` for each in the order in which the calls end. Nothing here knows about optimisation.

Examples:
    >>> with opened(None, abs) as pool:
    ...     pool.submit(7, -2.5)
    ...     pool.finished()
    CallResult(id=7, value=2.5, error=None)
"""

from gfoi_jax.run.workers.generators import holds_generator
from gfoi_jax.run.workers.option import Option, opened
from gfoi_jax.run.workers.pickling import traceback_of
from gfoi_jax.run.workers.pool import CallResult, CallTimeoutError, Pool, Split

__all__ = [
    "CallResult",
    "CallTimeoutError",
    "Option",
    "Pool",
    "Split",
    "holds_generator",
    "opened",
    "traceback_of",
]
