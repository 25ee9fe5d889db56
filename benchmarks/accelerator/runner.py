"""Measure cells, each in a process of its own, so that a crash or a hang costs only that cell.

Compiling takes far longer than timing, and leaves the device idle. So several cells may compile at
once. They are then timed one at a time, while nothing else runs.
"""

import contextlib
import functools
import importlib
import itertools
import multiprocessing
import os
import time
import traceback
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from benchmarks import harness
from benchmarks.accelerator import kernels
from benchmarks.accelerator.cells import Cell

# The seconds that a cell may take to compile, and then to be timed.
COMPILE_LIMIT, TIMING_LIMIT = 300, 120
# No cell compiles after this share of the time, which leaves the rest to time those that have.
_COMPILING_SHARE = 7 / 8
# An entrant is called this often, unless that would take more than the seconds below.
_REPEATS, _REPEAT_SECONDS = 7, 0.25
# A process that waits for its turn holds some of the device's memory, so only so many may wait.
_CELLS_FOR_EACH_JOB = 3


class Task(NamedTuple):
    """A cell, and the constants of modules or the environment variables to set for it."""

    cell: Cell
    settings: dict[str, Any]
    lists_kernels: bool = False


def records(tasks: Iterable[Task], jobs: int, seconds: float) -> Iterator[dict[str, Any]]:
    """Each task's record, as soon as it has been measured. `jobs` of them compile at once.

    A task that does not fit into `seconds` gets a record with an error.
    """
    start = time.monotonic()
    deadlines = start + _COMPILING_SHARE * seconds, start + seconds
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "optax"])
    tasks = iter(tasks)
    while wave := list(itertools.islice(tasks, 1 if jobs == 1 else _CELLS_FOR_EACH_JOB * jobs)):
        with ThreadPoolExecutor(jobs) as threads:
            workers = list(threads.map(functools.partial(_Worker, context, *deadlines), wave))
        for task, worker in zip(wave, workers, strict=True):
            name = {"part": task.cell.part, "case": task.cell.case, "settings": task.settings}
            yield name | {"jobs": jobs} | worker.measured()


class _Worker:
    """A process that has compiled its cell, and waits to time it."""

    def __init__(self, context: Any, compiled_by: float, timed_by: float, task: Task) -> None:
        self._timed_by, self._record = timed_by, {"error": "There was no time left to begin it."}
        if time.monotonic() < compiled_by:
            self._connection, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(task, theirs), daemon=True)
            self._process.start()
            theirs.close()
            self._record = self._reply(min(COMPILE_LIMIT, compiled_by - time.monotonic()))

    def measured(self) -> dict[str, Any]:
        if "error" in self._record:
            return self._record
        with contextlib.suppress(BrokenPipeError):  # The reply then says that the process died.
            self._connection.send(None)
        return self._record | self._reply(min(TIMING_LIMIT, self._timed_by - time.monotonic()))

    def _reply(self, seconds: float) -> dict[str, Any]:
        """The process's next message. After its last one it is ended, which frees its memory."""
        reply = {"error": f"It was ended after {max(seconds, 0):.0f} seconds."}
        try:
            if self._connection.poll(max(seconds, 0)):
                reply = self._connection.recv()
        except (EOFError, ConnectionError):
            reply = {"error": "Its process died."}
        if "setup" not in reply:
            self._process.kill()
            self._process.join()
        return reply


def _serve(task: Task, connection: Any) -> None:
    try:
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        for name, value in task.settings.items():
            _set(name, value)
        # The first compilation of a process also starts the compiler and the device's libraries.
        jax.jit(lambda a: jnp.sort(a @ a))(jnp.ones((8, 8))).block_until_ready()
        entrants = task.cell.entrants(*task.cell.case)
        found = {name: {} for name in entrants}
        calls = {name: _compiled(entrant, found[name]) for name, entrant in entrants.items()}
        connection.send({"setup": harness.setup()})
        connection.recv()
        results = _timed(calls, found)
        for name, result in results.items():
            entrant, own = entrants[name], found[name]
            own["compile"] -= 0 if entrant.is_pure else own["seconds"]
            own["seconds"] /= entrant.units
            own |= entrant.judge(result) if entrant.judge else {}
            if task.lists_kernels and name == "ours":
                own["kernels"] = kernels.slowest(calls[name], entrant.units)
        connection.send({"entrants": found})
    except Exception:
        connection.send({"error": traceback.format_exc()})


def _set(name: str, value: Any) -> None:
    module, _, constant = name.rpartition(".")
    if not module:
        os.environ[name] = str(value)
    elif hasattr(owner := importlib.import_module(module), constant):
        setattr(owner, constant, value)
    else:
        raise AttributeError(f"--sweep names {constant}, which {module} does not have.")


def _compiled(entrant: Any, found: dict[str, Any]) -> Any:
    """The entrant's call, with the seconds that it took to trace and compile noted in `found`."""
    function, inputs = entrant.function, jax.block_until_ready(entrant.inputs)
    start = time.perf_counter()
    if entrant.is_pure:
        function = jax.jit(function).lower(*inputs).compile()
    else:
        jax.block_until_ready(function(*inputs))
    found["compile"] = time.perf_counter() - start
    return functools.partial(function, *inputs)


def _timed(calls: dict[str, Any], found: dict[str, Any]) -> dict[str, Any]:
    """Note each call's median time in `found`, from calls in turns, and give their results."""
    results, times = {}, {}
    for name, call in calls.items():
        try:
            results[name], times[name] = jax.block_until_ready(call()), []
        except jax.errors.JaxRuntimeError as error:  # A peer may run out of memory.
            if name == "ours":
                raise
            found[name]["error"] = str(error).splitlines()[0]
    for _, (name, own) in itertools.product(range(_REPEATS), times.items()):
        if sum(own) < _REPEAT_SECONDS:
            own.append(harness.seconds(calls[name]))
    for name, own in times.items():
        found[name]["seconds"] = sorted(own)[len(own) // 2]
    return results
