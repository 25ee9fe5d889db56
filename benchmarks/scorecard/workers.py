"""Run cases in new processes that import one side's package.

Those processes import this module before they know their side. So it must not import `gfoi_jax` at
its top, nor any module that does.
"""

import contextlib
import functools
import importlib
import multiprocessing
import sys
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

from benchmarks.scorecard import cache
from benchmarks.scorecard.outcome import Measured
from benchmarks.scorecard.sides import PACKAGE, ScorecardError

# A phase stays out for as long as the process lives.
_PATCHES = contextlib.ExitStack()


def measured(side, tasks, jobs, source):
    """Yield each task, which is a suite's name and a case, with its result as that comes.

    `source` is the digest of the suites, which must not have changed when a process imports them.
    """
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(_measure, side, source, *task): task for task in tasks}
        for future in as_completed(futures):
            yield futures[future], future.result()
    except BrokenProcessPool:
        raise ScorecardError(f"A process died while it ran {side.title}.") from None
    finally:
        pool.shutdown(cancel_futures=True)


def check_imports(side):
    """Every module of the package that this process holds must be the side's own."""
    for name, module in sorted(sys.modules.items()):
        if name.partition(".")[0] != PACKAGE:
            continue
        path = getattr(module, "__file__", None)
        if path is None or not Path(path).resolve().is_relative_to(side.folder.resolve()):
            raise ScorecardError(
                f"A process for {side.title} imported {name} from {path}, and not from "
                f"{side.folder}. Remove whatever imports or redirects {PACKAGE} when Python "
                "starts, such as a sitecustomize.py or a .pth file."
            )


def _measure(side, source, suite, case):
    try:
        run = _suites(side, source)[suite].run
        start = time.perf_counter()
        found = run(*case)
        seconds = time.perf_counter() - start
    except ScorecardError:
        raise
    except Exception:
        message = f"The case {case} of {suite} failed with {side.title}:\n{traceback.format_exc()}"
        raise ScorecardError(message) from None
    check_imports(side)  # The package imports some modules only when it needs them.
    outcomes = found if isinstance(found, list) else [found]
    return Measured([outcome.plain() for outcome in outcomes], seconds)


@functools.cache
def _suites(side, source):
    """Make this process the side's, and return the suites."""
    sys.path.insert(0, str(side.folder))
    importlib.import_module(PACKAGE)
    check_imports(side)

    import jax

    from benchmarks.scorecard import ablation, suites

    if cache.source_digest() != source:
        raise ScorecardError("The suites' source has changed during the runs. Start again.")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if side.without:
        _PATCHES.enter_context(ablation.without(side.without))
    return suites.SUITES
