"""What all benchmarks share: their command line, their cases, fair timing, and their report."""

import argparse
import functools
import importlib.metadata
import multiprocessing
import os
import platform
import re
import shlex
import statistics
import subprocess
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm.auto import tqdm

import gfoi_jax
from benchmarks import tables

OURS = "gfoi-jax"
# These options say how a script is run, and have no bearing on what it measures.
_INCIDENTAL = ("save", "output", "reuse", "jobs")
# These choose among a table's cells. Any other option changes the protocol behind a cell.
_CHOICES = ("methods", "dimensions", "problems", "sets", "cases", "curves", "tasks", "parts")


class Timing(NamedTuple):
    """Seconds: the median of the warm calls, and what the first call took beyond that."""

    run: float
    compile: float


def parser(
    description: str | None,
    methods: Iterable[str] = (OURS,),
    reuse: bool = False,
    jobs: bool = False,
) -> argparse.ArgumentParser:
    """The options that every benchmark has, and those that `kept` and `each` read."""
    options, methods = argparse.ArgumentParser(description=description), list(methods)
    options.add_argument("--quick", action="store_true", help="tiny sizes: only check that it runs")
    options.add_argument("--save", action="store_true", help="merge into benchmarks/results/")
    options.add_argument(
        "--output", type=Path, default=Path("results"), help="folder for figures and single cases"
    )
    options.add_argument(
        "--methods", nargs="+", choices=list(dict.fromkeys([OURS, *methods])), default=methods
    )
    if reuse or jobs:
        options.add_argument("--reuse", action="store_true", help="read cases that are there")
    if jobs:
        options.add_argument("--jobs", type=int, default=1, help="processes that share the cases")
    return options


class Report:
    """Reads a benchmark's options, prints its tables, and with `--save` keeps them for the manual.

    Args:
        name: The name of the benchmark's file in `benchmarks/results/`.
        parser: The command line, from `parser`.
        packages: Those whose versions matter, besides JAX.
        ours: The methods for which `--methods gfoi-jax` stands, if we have several.
    """

    def __init__(
        self,
        name: str,
        parser: argparse.ArgumentParser,
        *packages: str,
        ours: Sequence[str] = (OURS,),
    ) -> None:
        self.name, self.options = name, parser.parse_args()
        given = {
            option: value
            for option, value in vars(self.options).items()
            if value != parser.get_default(option) and option not in _INCIDENTAL
        }
        if self.options.save and (changed := sorted(given.keys() - _CHOICES)):
            parser.error(f"--{changed[0]} changes the manual's protocol. Drop it, or drop --save.")
        words = [
            str(word)
            for option, values in given.items()
            for word in (f"--{option}", *(values if option in _CHOICES else ()))
        ]
        python = "Python {}.{}".format(*platform.python_version_tuple())
        self._selection = f"{shlex.join(words) or 'everything'}, on {python}"
        self._is_whole = not given
        chosen = (own for m in self.options.methods for own in (ours if m == OURS else [m]))
        self.options.methods = list(dict.fromkeys(chosen))
        self._setup = setup(*packages)
        print(*self._setup.values(), sep="\n", end="\n\n", flush=True)

    def table(
        self, name: str, header: Sequence[str], rows: Iterable[tables.Row], keys: int = 1
    ) -> None:
        """Print a table as it stands in the manual. With `--save`, keep each row as it comes.

        The first `keys` cells name a row. A cell that this run did not measure is None. It keeps
        its saved value, and is printed as a dot.
        """
        shown = []
        for row in rows:
            saved = tables.load(self.name)
            merged = tables.merge(saved, name, header, row, keys)
            if self.options.save:
                # The latest run comes last, since its cells replace those of earlier runs.
                saved["runs"].pop(self._selection, None)
                saved["runs"][self._selection] = self._setup
                tables.store(self.name, saved)
            shown.append(["·" if a is None else b for a, b in zip(row, merged, strict=True)])
        if shown:
            print_table(header, shown)

    def figure(self, figure: Any, name: str) -> None:
        """Write a figure. Only a run of everything replaces the whole one, or one in the manual."""
        self.options.output.mkdir(parents=True, exist_ok=True)
        suffix = "" if self._is_whole else "_partial"
        figure.savefig(self.options.output / f"{name}{suffix}.png", dpi=90)
        if self._is_whole and self.options.save and (tables.DOCS / f"{name}.png").exists():
            figure.savefig(tables.DOCS / f"{name}.png", dpi=90)


def kept(
    options: argparse.Namespace,
    folder: str,
    case: Iterable[Any],
    run: Callable[..., Any],
    *args: Any,
) -> np.ndarray:
    """`run(*args)`, saved under the case's name. With `--reuse`, a saved result stands in."""
    path = options.output / folder / f"{'-'.join(map(str, case))}.npy"
    if not (options.reuse and path.exists()):
        path.parent.mkdir(parents=True, exist_ok=True)
        # A run that is killed must not leave half a file for `--reuse` to read.
        partial = path.with_suffix(f".{os.getpid()}.npy")
        np.save(partial, run(*args))
        partial.replace(path)
    return np.load(path)


def each(
    options: argparse.Namespace, folder: str, run: Callable[..., Any], cases: Sequence[tuple]
) -> np.ndarray:
    """`run(*case)` for every case, stacked. `--jobs` processes share them, and each is `kept`."""
    results = mapped(functools.partial(_kept_case, options, folder, run), cases, options.jobs)
    return np.array([*tqdm(results, folder, len(cases), leave=False, disable=None)])


def _kept_case(options: argparse.Namespace, folder: str, run: Callable, case: tuple) -> np.ndarray:
    return kept(options, folder, case, run, *case)


def mapped(function: Callable[[Any], Any], items: Iterable[Any], jobs: int) -> Iterator[Any]:
    """`map`, in this process or in several others that have its precision."""
    if jobs == 1:
        return map(function, items)
    return _pool(jobs, jax.config.jax_enable_x64).map(function, items)


@functools.cache
def _pool(jobs: int, x64: bool) -> ProcessPoolExecutor:
    # The processes fill the cores already, so threads for linear algebra would only compete.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    return ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _begin_worker, (x64,))


def _begin_worker(x64: bool) -> None:
    jax.config.update("jax_enable_x64", x64)
    warnings.simplefilter("ignore")


def commit(package: Any = gfoi_jax) -> str:
    """The commit from which a package was imported, and whether its source has changed since."""
    folder = Path(package.__file__).resolve().parent

    def git(*words: str) -> str:
        return subprocess.check_output(
            ["git", "--no-optional-locks", *words], cwd=folder, text=True, stderr=subprocess.DEVNULL
        ).strip()

    try:
        changes = " with changes" if git("status", "--porcelain", ".") else ""
        return git("rev-parse", "--short", "HEAD") + changes
    except (OSError, subprocess.CalledProcessError):
        return "an unknown commit"


def setup(*packages: str) -> dict[str, str]:
    """The commit, the versions and the hardware."""
    versions = (f"{name} {importlib.metadata.version(name)}" for name in ("jax", *packages))
    cpuinfo = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor, device = match[1] if match else platform.processor(), jax.devices()[0].device_kind
    return {
        "source": f"gfoi-jax at {commit()}",
        "versions": ", ".join([f"Python {platform.python_version()}", *versions]),
        "machine": f"{processor}, {os.cpu_count()} cores; JAX runs on {device}",
    }


def seconds(call: Callable[[], Any]) -> float:
    """The wall time of one call, until its result is ready."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(calls: Mapping[str, Callable[[], Any]], repeats: int, lead: int = 0) -> dict[str, Timing]:
    """Time the calls in turns, so that a change in the machine's load falls on all alike.

    A turn begins with `lead` untimed calls. They bring back the memory that the others displaced.
    """
    first = {name: seconds(call) for name, call in calls.items()}
    rounds = [
        {name: [seconds(call) for _ in range(lead + 1)][-1] for name, call in calls.items()}
        for _ in range(repeats)
    ]
    warm = {name: statistics.median(times[name] for times in rounds) for name in calls}
    return {name: Timing(warm[name], first[name] - warm[name]) for name in calls}


def compile_seconds(calls: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """The median time to trace and compile each call with JAX's caches empty, taken in turns."""

    def cold(call: Callable[[], Any]) -> float:
        jax.clear_caches()
        return seconds(call) - seconds(call)

    rounds = [{name: cold(call) for name, call in calls.items()} for _ in range(repeats)]
    return {name: statistics.median(times[name] for times in rounds) for name in calls}


def spread(values: Iterable[float], style: str) -> str:
    """Least / median / greatest."""
    ordered = sorted(map(float, values))
    return " / ".join(
        format(v, style) for v in (ordered[0], statistics.median(ordered), ordered[-1])
    )


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a Markdown table whose columns line up."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in (lines[0], ["-" * width for width in widths], *lines[1:]):
        print("| " + " | ".join(c.ljust(w) for c, w in zip(line, widths, strict=True)) + " |")
    print(flush=True)
