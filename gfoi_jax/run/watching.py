"""What the user sees of a run while it goes on: the progress bar, and the callback."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator

from gfoi_jax.phases.status import Status
from gfoi_jax.run.study import Study

# Unless it is asked for, the bar appears only once a run has taken this many seconds.
DELAY = 2.0


@contextlib.contextmanager
def watched(study: Study, progress: bool | None, every: int) -> Iterator[Callable[[], bool]]:
    """Yields a function to call after each piece of work. It returns True if the run should stop.

    The callback is called after every `every`-th step, and after the last.
    """
    callback, last_seen = study.plan.options["callback"], study.run.nit

    def watch() -> bool:
        nonlocal last_seen
        show()
        if callback is None or (nit := study.run.nit) == last_seen:
            return False
        if nit % every and study.is_searching:
            return False
        last_seen = nit
        try:
            return bool(callback(study.result(Status.RUNNING)))
        except StopIteration:
            return True

    with _bar(study, progress) as show:
        yield watch


@contextlib.contextmanager
def _bar(study: Study, progress: bool | None) -> Iterator[Callable[[], None]]:
    """Yields a function that brings the bar up to date. By default a pipe gets no bar."""
    is_seen = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (is_seen if progress is None else progress):
        yield lambda: None
        return
    with warnings.catch_warnings():
        # In a notebook without widgets, tqdm warns and then draws its bar as text.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    budget = study.plan.budget
    in_steps = budget.stated == "num_steps"
    with tqdm(
        total={"num_steps": budget.num_steps, "max_evals": budget.max_evals}.get(budget.stated),
        initial=study.run.nit if in_steps else study.nfev,
        unit=" steps" if in_steps else " evals",
        unit_scale=not in_steps,
        delay=0 if progress else DELAY,
        # By default tqdm learns to skip updates while they come fast, and then lags if they slow.
        miniters=0,
    ) as meter:

        def show() -> None:
            meter.set_postfix_str(f"best {study.run.best_value:.6g}", refresh=False)
            meter.update((study.run.nit if in_steps else study.nfev) - meter.n)

        yield show
