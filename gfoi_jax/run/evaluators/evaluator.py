"""`Evaluator`: rows in, evaluations out. `minimize` and `pareto` call the objective through it.

Each point is a row of float64 (`space/flattening.py`). The functions here end a run well, whichever
way its objective is called.
"""

import abc
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gfoi_jax.run.options.options import Options
from gfoi_jax.space.flattening import Flattening
from gfoi_jax.trials.evaluation import Evaluations

# A run gives up if this many calls have failed, and none has returned.
MAX_FAILURES = 100


class Evaluator(abc.ABC):
    """It is `python.py` or `compiled.py`, and `choice.py` decides which."""

    def __init__(self, options: Options) -> None:
        self.options = options
        with options.searching():
            self.flattening = Flattening(options.like.packing.like)

    @property
    def is_hopeless(self) -> bool:
        """Whether so many calls have failed that the run should give up."""
        return False

    @abc.abstractmethod
    def evaluate_one(self, row: np.ndarray) -> Evaluations:
        """One point, outside the run. If its call fails and may be skipped, this is `NO_VALUE`."""


def asks_to_stop(callback: Callable[[Any], Any], so_far: Any) -> bool:
    """Call the user's callback. It stops the run by returning True or raising `StopIteration`."""
    try:
        return bool(callback(so_far))
    except StopIteration:
        return True


@contextlib.contextmanager
def ending_well(interrupt: Callable[[], None], so_far: Callable[[], Any]) -> Iterator[None]:
    """Ctrl-C calls `interrupt`. Any other exception goes on its way, with the result so far."""
    try:
        yield
    except KeyboardInterrupt:
        interrupt()
    except Exception as error:
        with contextlib.suppress(AttributeError):  # Some exceptions take no attributes.
            error.gfoi_result = so_far()  # type: ignore[attr-defined]
        raise
