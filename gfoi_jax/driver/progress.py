"""The progress bar."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator

from gfoi_jax.driver.snapshot import Snapshot
from gfoi_jax.solver.budget import Budget

# Unless it is asked for, the bar appears only once a run has taken this many seconds.
DELAY = 2.0


@contextlib.contextmanager
def bar(
    progress: bool | None, budget: Budget, run: Snapshot
) -> Iterator[Callable[[Snapshot], None]]:
    """Yields a function that shows a run. With `progress=None`, a pipe gets nothing."""
    is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (is_watched if progress is None else progress):
        yield lambda run: None
        return
    with warnings.catch_warnings():
        # In a notebook without widgets, tqdm warns and then draws its bar as text.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    in_steps = budget.stated == "num_steps"
    total = {"num_steps": budget.num_steps, "max_evals": budget.max_evals}.get(budget.stated)
    with tqdm(
        total=total,
        initial=run.nit if in_steps else run.nfev,
        unit=" steps" if in_steps else " evals",
        unit_scale=not in_steps,
        delay=0 if progress else DELAY,
    ) as meter:

        def show(run: Snapshot) -> None:
            meter.set_postfix_str(f"best {run.best_value:.6g}", refresh=False)
            meter.update((run.nit if in_steps else run.nfev) - meter.n)

        yield show
