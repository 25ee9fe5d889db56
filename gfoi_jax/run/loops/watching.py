"""What the user sees of a run as it goes: the progress bar, the callback, and news of noise."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator

from gfoi_jax.core import checks
from gfoi_jax.phases.status import Status
from gfoi_jax.run.evaluators.evaluator import asks_to_stop
from gfoi_jax.run.study.study import Study

# Unless it is asked for, the bar appears only once a run has taken this many seconds.
DELAY = 2.0


@contextlib.contextmanager
def watched(study: Study, progress: bool | None, every: int) -> Iterator[Callable[[], bool]]:
    """Yields a function to call after each piece of work. It returns True if the run should stop.

    The callback is called after every `every`-th step, and after the last.
    """
    callback, last_seen = study.options.callback, study.run.nit

    budget, notice = study.options.budget, noise_notice(study)
    in_steps = budget.stated == "num_steps"

    def count() -> int:
        return study.run.nit if in_steps else study.nfev

    def watch() -> bool:
        nonlocal last_seen
        if show is not None:
            show(count(), f"best {study.run.best_value:.6g}")
        notice()
        if callback is None or (nit := study.run.nit) == last_seen:
            return False
        if nit % every and study.is_searching:
            return False
        last_seen = nit
        return asks_to_stop(callback, study.report(Status.RUNNING))

    total = {"num_steps": budget.num_steps, "max_evals": budget.max_evals}.get(budget.stated)
    with progress_bar(progress, total, count(), in_steps) as show:
        yield watch


def noise_notice(study: Study) -> Callable[[], None]:
    """A function that warns once, when the study has newly found that its objective is noisy."""
    is_said = study.options.has_found_noise

    def notice() -> None:
        nonlocal is_said
        if study.options.has_found_noise and not is_said:
            is_said = True
            warnings.warn(
                "The objective is noisy: it gave different values at the same point. The run goes "
                'on, and minimises its mean. To declare that, pass noisy="independent".',
                stacklevel=checks.users_stacklevel(),
            )

    return notice


@contextlib.contextmanager
def progress_bar(
    progress: bool | None, total: float | None, initial: int, in_steps: bool = False
) -> Iterator[Callable[[int, str], None] | None]:
    """Yields a function of the count so far and a remark, or None if there is to be no bar."""
    is_seen = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (is_seen if progress is None else progress):
        yield None
        return
    with warnings.catch_warnings():
        # In a notebook without widgets, tqdm warns and then draws its bar as text.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    with tqdm(
        total=total,
        initial=initial,
        unit=" steps" if in_steps else " evals",
        unit_scale=not in_steps,
        delay=0 if progress else DELAY,
        # By default tqdm learns to skip updates while they come fast, and then lags if they slow.
        miniters=0,
    ) as meter:

        def show(count: int, remark: str) -> None:
            meter.set_postfix_str(remark, refresh=False)
            meter.update(count - meter.n)

        yield show
