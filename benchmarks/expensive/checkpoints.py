"""What does a checkpoint cost as a run grows, and what does a kill lose?

The `saving` part times `ask` and `tell` together, for the 1,000 evaluations around the 1,000th and
around the 100,000th, with a file and without. The model is off, so that it does not hide the saves.

The `kills` part sends SIGKILL to runs of `minimize` at random moments, and resumes each until it
ends. Most moments are timed from a process's first call, and the others from its start, so that
they can fall while the file is being opened. Every call logs its start and its end. A resumption
evaluates the stored best point once more, to see that the objective has not changed, and those
calls are counted apart. It needs `os.fork`.
"""

import collections
import functools
import multiprocessing
import os
import signal
import tempfile
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import gfoi_jax as gfoi
from benchmarks import harness

PARTS = ["saving", "kills"]
NUM_KEYS = 8
SHARE_TIMED_FROM_START = 0.2
KILLS = "Kills"
RUNS = "Runs"
CALLS = "Calls"
FOLLOWED = "Calls repeated, though another had followed them"
UNSAVED = "Calls repeated that had just returned"
IN_FLIGHT = "Calls repeated that had not returned"
CHECKS = "Checks of the stored best point"
REFUSALS = "Resumptions that ended in an error"
DIFFERENT = "Runs whose result differs from an unbroken one"
COUNTS = [KILLS, RUNS, CALLS, FOLLOWED, UNSAVED, IN_FLIGHT, CHECKS, REFUSALS, DIFFERENT]


def rastrigin(x):
    return float(np.sum(x**2 + 10 * (1 - np.cos(2 * np.pi * x))))


def evaluation_seconds(count, checkpoint):
    """The time in `ask` and `tell` of each evaluation. Rounds keep the search going."""
    options = {"max_evals": 2 * count, "surrogate": False, "checkpoint": checkpoint}
    seconds = np.empty(count)
    with gfoi.Minimizer(np.full(10, 3.0), **options) as minimizer:
        for index in range(count):
            start = time.perf_counter()
            trial = minimizer.ask()
            asked = time.perf_counter()
            value = rastrigin(trial.x)
            evaluated = time.perf_counter()
            minimizer.tell(trial, value)
            seconds[index] = (asked - start) + (time.perf_counter() - evaluated)
    return seconds


def saving_rows(folder, places):
    half = places[0] // 2
    runs = [evaluation_seconds(places[-1] + half, path) for path in (folder / "long.gfoi", None)]
    for place in places:
        windows = [1e6 * seconds[place - half : place + half] for seconds in runs]
        yield [f"{place:,}", *(f"{f(w):,.0f}" for w in windows for f in (np.mean, np.median))]


def run(folder, key, budget, announce):
    """Start or resume the run in a folder, and write its result there. Each call is announced."""
    log = os.open(folder / "log", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.write(log, b"process\n")

    def fun(x):
        announce()
        point, value = x.tobytes().hex(), rastrigin(x)
        os.write(log, f"start {point}\n".encode())
        time.sleep(2e-4)
        os.write(log, f"end {point} {value!r}\n".encode())
        return value

    options = {"key": key, "max_evals": budget, "jit": False, "progress": False}
    result = gfoi.minimize(fun, np.full(3, 3.0), checkpoint=folder / "run.gfoi", **options)
    fields = result.x.tolist(), float(result.fun), result.nfev, result.nit, result.status
    (folder / "result").write_text(repr(fields))


def in_child(call, lifetime=None, from_start=False):
    """Run `call(announce)` in a forked process, kill it after `lifetime`, and return its exit code.

    The lifetime begins when the child first calls `announce`, or else `from_start`.
    """
    reader, writer = os.pipe()
    if (pid := os.fork()) == 0:
        try:
            call(functools.cache(lambda: os.write(writer, b".")))
            os._exit(0)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    os.close(writer)
    if lifetime is not None:
        if not from_start:
            os.read(reader, 1)  # This also returns if the child ends.
        time.sleep(lifetime)
        # A child keeps its id until it is waited for, so this can reach no other process.
        os.kill(pid, signal.SIGKILL)
    _, status = os.waitpid(pid, 0)
    os.close(reader)
    return os.waitstatus_to_exitcode(status)


def events(folder):
    """The words of each whole line of a run's log."""
    return [line.split() for line in (folder / "log").read_text().split("\n")[:-1]]


def repeats(log, unbroken_log):
    """Count a run's calls, and by kind those that the unbroken run did not need."""
    needed = collections.Counter(words[1] for words in unbroken_log if words[0] == "start")
    counts = collections.Counter()
    # How each point's latest call would count if it were repeated, and the points that were best.
    kinds, records, least = {}, set(), np.inf
    # The last point called in this process, and the last in any. Checks count as neither.
    previous, latest, is_first, is_check = None, None, True, False
    for event, *words in log:
        if event == "process":
            previous, is_first = None, True
        elif event == "start":
            point = words[0]
            is_check, is_first = is_first and point in records, False
            counts[CALLS] += 1
            if is_check:
                counts[CHECKS] += 1
                continue
            if previous is not None:
                kinds[previous] = FOLLOWED
            # An unbroken run may visit a point twice, so an interrupted call is known by its place.
            was_interrupted = previous is None and point == latest
            if was_interrupted or (point in kinds and needed[point] <= 0):
                counts[kinds[point]] += 1
            else:
                needed[point] -= 1
            kinds[point], previous, latest = IN_FLIGHT, point, point
        elif not is_check:
            point, value = words[0], float(words[1])
            kinds[point] = UNSAVED
            if value <= least:
                least = value
                records.add(point)
    return counts


def kill_runs(root, num_kills, budget):
    """Run one search after another, until there have been so many kills."""
    rng, counts = np.random.default_rng(0), collections.Counter()

    @functools.cache
    def unbroken(key):
        (folder := root / f"unbroken-{key}").mkdir()
        start = time.perf_counter()
        if in_child(functools.partial(run, folder, key, budget)):
            raise RuntimeError(f"The unbroken run with key {key} failed.")
        return folder, time.perf_counter() - start

    while counts[KILLS] < num_kills and counts[REFUSALS] < num_kills:
        key = counts[RUNS] % NUM_KEYS
        (folder := root / f"run-{counts[RUNS]}").mkdir()
        (reference, seconds), call = unbroken(key), functools.partial(run, folder, key, budget)
        while True:
            lifetime = rng.uniform(0, seconds / 8) if counts[KILLS] < num_kills else None
            code = in_child(call, lifetime, from_start=rng.random() < SHARE_TIMED_FROM_START)
            if code != -signal.SIGKILL:
                break
            counts[KILLS] += 1
        counts.update(repeats(events(folder), events(reference)))
        counts[RUNS] += 1
        if code:
            counts[REFUSALS] += 1
        else:
            counts[DIFFERENT] += len({(f / "result").read_text() for f in (folder, reference)}) > 1
    return counts


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    report = harness.Report("checkpoints", parser)
    options = report.options
    options.output.mkdir(parents=True, exist_ok=True)
    # The system's temporary folder may be in memory, where a save costs less than on a disk.
    with tempfile.TemporaryDirectory(dir=options.output) as name:
        if "saving" in options.parts:
            header = ["Around evaluation", "With a file, µs: mean", "Median"]
            rows = saving_rows(Path(name), (20, 100) if options.quick else (1_000, 100_000))
            report.table("saving", [*header, "Without, µs: mean", "Median"], rows)
        if "kills" in options.parts:
            sizes = (5, 100) if options.quick else (1_000, 1_000)
            # A fork is not safe once JAX has started its threads, as it has in this process.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as launcher:
                counts = launcher.submit(kill_runs, Path(name), *sizes).result()
            report.table("kills", ["What", "Count"], ([c, f"{counts[c]:,}"] for c in COUNTS))


if __name__ == "__main__":
    main()
