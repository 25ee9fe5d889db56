"""What all benchmarks share: their command line, fair timing, and tables."""

import argparse
import importlib.metadata
import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    """Seconds: the median of the warm calls, and what the first call took beyond that."""

    run: float
    compile: float


def parser(description: str | None, reuse: bool = False) -> argparse.ArgumentParser:
    """The options that every benchmark has, and with `reuse` the one that `kept` reads."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="tiny sizes: only check that it runs")
    options.add_argument("--output", type=Path, default=Path("results"), help="folder for figures")
    if reuse:
        options.add_argument("--reuse", action="store_true", help="read results that are there")
    return options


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
        np.save(path, run(*args))
    return np.load(path)


def print_setup(*packages: str) -> None:
    """Print the versions and the hardware."""
    names = ("jax", *packages)
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)
    cpuinfo = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = match[1] if match else platform.processor()
    print(f"Python {platform.python_version()}, {versions}")
    print(f"{processor}, {os.cpu_count()} cores; JAX runs on {jax.devices()[0].device_kind}\n")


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
