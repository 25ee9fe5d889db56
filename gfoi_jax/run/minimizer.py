"""`Minimizer`: the whole method behind `ask` and `tell`, for evaluations that you make yourself."""

import dataclasses
import functools
import os
import threading
from typing import Any, Self, cast

import jax
import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.base import Family
from gfoi_jax.families.tilt import Scaling
from gfoi_jax.phases.status import Status
from gfoi_jax.run.loops.watching import noise_notice
from gfoi_jax.run.options.options import Options
from gfoi_jax.run.result import Result
from gfoi_jax.run.storage import Checkpoint
from gfoi_jax.run.study import given
from gfoi_jax.run.study.tickets import Ticket
from gfoi_jax.sampling import keys
from gfoi_jax.trials.evaluation import NO_VALUE, Evaluations


@dataclasses.dataclass(frozen=True)
class Trial:
    """A point to evaluate. Two trials are equal if their ids are.

    Attributes:
        id: An integer that names the trial, in this process and in any later one.
        x: The point, shaped like `x0`. It is a copy, which you may keep or change. The value
            that you tell is credited to the point as it was given.
        key: With `noisy=True`, the JAX key to evaluate it with. Otherwise None.
    """

    id: int
    x: PyTree = dataclasses.field(compare=False)
    key: jax.Array | None = dataclasses.field(default=None, compare=False)
    # The object that `x` was, so that `tell` notices a copy of the trial with another point.
    asked: PyTree = dataclasses.field(default=None, compare=False, repr=False)
    # The point's bytes, so that `tell` notices another Minimizer's trial with the same id.
    fingerprint: bytes | None = dataclasses.field(default=None, compare=False, repr=False)


def _in_turn(method: checks.Function) -> checks.Function:
    """Make the threads that call a method of one `Minimizer` take turns."""

    @functools.wraps(method)
    def locked(self: "Minimizer", *args: Any, **options: Any) -> Any:
        with self._lock:
            return method(self, *args, **options)

    return cast(checks.Function, locked)


class Minimizer:
    """Ask for points and tell their values, in any order and at any time.

    It takes those options of `minimize` that are not about calling `fun`, and works in float64.
    A loop that tells each trial before it asks for the next gives exactly the result of
    `minimize(..., jit=False)`. With `checkpoint`, the same call carries on in any later process.
    Threads may share it.

    Args:
        args: More arguments for `constraints` and `equalities`, which are called at each `tell`.

    Examples:
        >>> with Minimizer([0, 0], max_evals=200) as minimizer:
        ...     while (trial := minimizer.ask()) is not None:
        ...         minimizer.tell(trial, np.sum((trial.x - [1, -2]) ** 2))
        ...     minimizer.result().x.round(4).tolist()
        [1.0, -2.0]
    """

    @checks.lists_options
    def __init__(
        self,
        x0: PyTree,
        *,
        args: tuple[Any, ...] = (),
        key: int | jax.Array = 0,
        family: Family | None = None,
        sigma: PyTree = None,
        num_steps: int | None = None,
        max_evals: int | None = None,
        target: float | None = None,
        xtol: float | None = None,
        ftol: float | None = None,
        num_restarts: int = 1,
        trials: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        record_mean: bool = False,
        surrogate: bool | None = None,
        num_samples: int | None = None,
        sampler: str = "sobol",
        antithetic: bool = True,
        scaling: Scaling | None = None,
        projection: str = "moment",
        noisy: bool | str = False,
        bounds: Any = None,
        integrality: PyTree = False,
        log_scale: PyTree = False,
        constraints: Any = None,
        equalities: Any = None,
        equality_tol: float = 1e-6,
    ) -> None:
        options = Options(**{name: value for name, value in locals().items() if name != "self"})
        self._checkpoint = Checkpoint(options)
        self._is_closed = False
        self._study = self._checkpoint.open()
        self._notice = noise_notice(self._study)
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    @_in_turn
    def pending(self) -> list[Trial]:
        """The trials that are out, oldest first. They include those of earlier processes."""
        return [self._trial(ticket) for ticket in self._study.pending.values()]

    @property
    @_in_turn
    def done(self) -> bool:
        """Whether the search has ended, and no trial is pending."""
        return self._study.is_done

    @_in_turn
    def ask(self) -> Trial | None:
        """The next point to evaluate. It never waits for pending trials.

        None means that the search has ended, or that the budget is handed out. Pending trials may
        still be told, and a value that beats the answer can make the search go on.
        """
        self._check_open()
        ticket = self._study.ask(spare=True, repeat=True)
        self._checkpoint.save(durably=True)
        return None if ticket is None else self._trial(ticket)

    @_in_turn
    def tell(self, trial: Trial | int, value: Any) -> None:
        """Give a pending trial its value. With a checkpoint, the value is on disk on return.

        Args:
            trial: A `Trial`, or its id.
            value: A number or an `Evaluation`, for exactly the point that was asked for. NaN and
                +inf mean "not here". For any other point, use `add`.
        """
        ticket = self._ticket(trial)
        if isinstance(trial, Trial) and not _holds_its_point(trial):
            raise ValueError(
                f"Trial {ticket.id} holds another point than was asked for. For that point's value "
                "use add(x, value). The search learns its way only from the points that it asks "
                "for, so if you always round them, search in whole steps with integrality."
            )
        self._finish(ticket, given.as_evaluation(self._study, ticket.row, value))

    @_in_turn
    def fail(self, trial: Trial | int) -> None:
        """Say that a trial's call gave no value. It counts in `nfev`, and ranks as the worst."""
        self._finish(self._ticket(trial), NO_VALUE)

    @_in_turn
    def add(self, x: PyTree, value: Any) -> None:
        """Give an evaluation that was made elsewhere. It can become the answer, and does not count
        in `nfev`. The point must lie within the bounds."""
        self._check_open()
        row = given.as_row(self._study, x)
        self._study.add(np.array([row]), [given.as_evaluation(self._study, row, value)])
        self._checkpoint.save(durably=True)

    @_in_turn
    def result(self) -> Result:
        """The `Result` so far. Its status is RUNNING until the search has ended."""
        is_running = self._study.is_searching or not (self.done or self._study.run.is_decided)
        return self._study.result(Status.RUNNING if is_running else None)

    @_in_turn
    def close(self) -> None:
        """Let go of the checkpoint, so that another process can open it. `result` still works."""
        self._is_closed = True
        self._checkpoint.close()

    def _finish(self, ticket: Ticket, evaluation: Evaluations) -> None:
        self._study.tell(ticket, evaluation)
        self._checkpoint.save(durably=True)
        self._notice()

    def _trial(self, ticket: Ticket) -> Trial:
        impl = self._study.options.key_impl
        key = None if ticket.key is None else keys.to_jax(keys.from_data(ticket.key, impl))
        x = self._study.flattening.points(ticket.row)
        return Trial(ticket.id, x, key, asked=x, fingerprint=ticket.row.tobytes())

    def _ticket(self, trial: Trial | int) -> Ticket:
        self._check_open()
        id = trial.id if isinstance(trial, Trial) else trial
        if isinstance(id, bool) or not isinstance(id, int | np.integer):
            raise TypeError(
                f"trial={trial!r} is not allowed: it must be a Trial that ask gave, or its id. For "
                "a point of your own, use add(x, value)."
            )
        if id in self._study.pending:
            ticket = self._study.pending[int(id)]
            if isinstance(trial, Trial) and trial.fingerprint not in (None, ticket.row.tobytes()):
                raise ValueError(f"Trial {id} comes from another Minimizer, with another point.")
            return ticket
        if 0 <= id < self._study.next_id:
            raise ValueError(f"Trial {id} is not pending: it has been told or failed already.")
        raise ValueError(f"Trial {id} is unknown: this Minimizer's ask has given no such id.")

    def _check_open(self) -> None:
        if self._is_closed:
            raise ValueError("This Minimizer is closed. Make the same call again to carry on.")


def _holds_its_point(trial: Trial) -> bool:
    """A change in place is the user's own affair, but `dataclasses.replace` means another point."""
    if trial.x is trial.asked or trial.asked is None:
        return True
    now, asked = jax.tree.leaves(trial.x), jax.tree.leaves(trial.asked)
    return len(now) == len(asked) and all(map(np.array_equal, now, asked))
