"""Every kind of pool gives each call one outcome, and leaves no process behind."""

import contextlib
import dataclasses
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent import futures
from pathlib import Path

import jax
import jax.numpy as jnp
import loky
import numpy as np
import pytest

from gfoi_jax.run import workers
from gfoi_jax.run.workers.replies import Reply, attempt

needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")


def outcomes(pool, tasks):
    """Submit the tasks, and return their outcomes in the same order."""
    for id, task in enumerate(tasks):
        pool.submit(id, task)
    return sorted((pool.finished() for _ in tasks), key=lambda outcome: outcome.id)


def throw(error):
    raise error


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def is_running(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
    return False


def counted_data():
    """An object that unpickles as 100, and a list that grows whenever the object is pickled."""
    log = []

    class Data:
        def __reduce__(self):
            log.append(None)
            return int, (100,)

    return Data(), log


@pytest.fixture
def threads():
    with futures.ThreadPoolExecutor(2) as executor:
        yield executor


@pytest.fixture(params=["none", "one", "map", "eager map", "map of threads", "threads"])
def local(request, threads):
    """Each form of the option that makes the calls in this process."""
    return {
        "none": None,
        "one": 1,
        "map": map,
        "eager map": lambda call, tasks: [call(task) for task in tasks][::-1],
        "map of threads": threads.map,
        "threads": threads,
    }[request.param]


def test_values_and_the_very_exceptions_come_back_under_their_ids(local):
    tasks = [1, StopIteration(), 3, ValueError(), 5]
    with workers.opened(local, lambda t: -t if isinstance(t, int) else throw(t)) as pool:
        for _ in range(2):
            assert outcomes(pool, tasks) == [
                (id, -task, None) if id % 2 == 0 else (id, None, task)
                for id, task in enumerate(tasks)
            ]
        assert pool.drain() == []
        with pytest.raises(IndexError):
            pool.finished()
    assert "in throw" in workers.traceback_of(tasks[3])


@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit])
def test_requests_to_stop_are_raised(local, kind):
    with workers.opened(local, throw) as pool, pytest.raises(kind):
        outcomes(pool, [kind()])


@pytest.mark.parametrize(("option", "capacity"), [(None, 1), (map, None)])
def test_a_call_is_made_only_when_its_outcome_is_wanted(option, capacity):
    made = []
    with workers.opened(option, made.append) as pool:
        for task in "abc":
            pool.submit(task, task)
        assert (pool.capacity, made) == (capacity, [])
        assert (pool.finished().id, pool.drain(), made) == ("a", [], ["a"])


def test_finished_calls_survive_the_failure_of_a_map():
    def failing(call, tasks):
        yield call(tasks[0])
        raise OSError("The queue is down.")

    with workers.opened(failing, abs) as pool:
        pool.submit("a", -1)
        pool.submit("b", -2)
        assert pool.finished() == ("a", 1, None)
        with pytest.raises(OSError, match="queue is down"):
            pool.finished()


def test_the_rest_of_an_eager_map_can_be_drained():
    with workers.opened(lambda call, tasks: list(map(call, tasks)), abs) as pool:
        for task in range(3):
            pool.submit(task, -task)
        assert [pool.finished(), *pool.drain()] == [(n, n, None) for n in range(3)]


@pytest.mark.parametrize("wrap", [list, iter])
@pytest.mark.parametrize("count", [0, 2, 4])
def test_a_wrong_number_of_results_is_named(wrap, count):
    with (
        workers.opened(lambda call, tasks: wrap(map(call, (tasks * 2)[:count])), abs) as pool,
        pytest.raises(ValueError, match=f"returned {count} results for 3 calls"),
    ):
        outcomes(pool, [1, 2, 3])


def test_an_executor_gets_only_what_it_can_run_and_stays_open(threads):
    gate, made = threading.Event(), []
    with workers.opened(threads, lambda task: made.append(task) or gate.wait()) as pool:
        for task in range(9):
            pool.submit(task, task)
        assert (pool.capacity, pool.drain()) == (2, [])
        gate.set()
        drained = []
        wait_until(lambda: drained.extend(pool.drain()) or len(drained) == 2)
    assert threads.submit(sorted, made).result() == [0, 1]


def test_an_executor_of_unknown_size_gets_every_call_and_the_rest_are_cancelled():
    class Queue(futures.Executor):
        def submit(self, *call):
            held.append(futures.Future())
            return held[-1]

    held = []
    with workers.opened(Queue(), abs) as pool:
        for task in range(500):
            pool.submit(task, task)
        assert (pool.capacity, len(held)) == (os.cpu_count(), 500)
        held[7].cancel()
        assert "cancelled" in str(pool.finished().error)
        held[3].set_result(Reply(1.5))
    assert pool.drain() == [(3, 1.5, None)]
    assert sum(future.cancelled() for future in held) == 499


@pytest.mark.parametrize("kind", ["standard", "loky"])
def test_an_executor_of_processes_unpickles_once_and_may_break(kind):
    data, log = counted_data()
    calls = []

    def function(task):
        calls.append(task)
        return os._exit(1) if task == "die" else data + len(calls)

    spawn = multiprocessing.get_context("spawn")
    executor = (
        loky.ProcessPoolExecutor(1) if kind == "loky" else futures.ProcessPoolExecutor(1, spawn)
    )
    with executor, workers.opened(executor, function) as pool:
        assert pool.capacity == 1
        found = outcomes(pool, [0, 0, "die", 0])
    assert [outcome.value for outcome in found] == [101, 102, None, None]
    assert all(isinstance(outcome.error, futures.BrokenExecutor) for outcome in found[2:])
    assert len(log) == 1


class MeshError(ValueError):
    def __init__(self, code, where="nowhere"):
        super().__init__(f"{code} at {where}")
        self.code = code


@dataclasses.dataclass
class SolverError(Exception):
    code: int
    lock: object


class LockedError(KeyError):
    def __init__(self):
        self.lock = threading.Lock()

    def __str__(self):
        return f"locked: {self.lock.locked()}"


@pytest.mark.parametrize(
    ("error", "kind"),
    [
        (FileNotFoundError(2, "No such file", "mesh.dat"), FileNotFoundError),
        (subprocess.CalledProcessError(returncode=3, cmd="solve"), subprocess.CalledProcessError),
        (MeshError(3, "the inlet"), MeshError),
        (SolverError(3, threading.Lock()), SolverError),
        (LockedError(), KeyError),
    ],
)
def test_an_awkward_exception_crosses_with_its_message(error, kind):
    copy = pickle.loads(pickle.dumps(attempt(throw, error))).error
    assert type(copy) is kind
    assert str(copy) == str(error) or (kind is KeyError and f"LockedError: {error}" in str(copy))
    assert getattr(copy, "code", None) == getattr(error, "code", None)
    assert "in throw" in workers.traceback_of(copy)


@pytest.mark.slow
def test_own_processes_are_fresh_and_get_the_function_once(tmp_path, monkeypatch, x64):
    (data, log), third = counted_data(), jnp.array(1 / 3)

    class LocalError(Exception):
        def __init__(self, code, where):
            super().__init__(f"{code} at {where}")

    def fail():
        raise LocalError(3, "the inlet")

    def meet():
        Path(f"{os.getpid()}.pid").touch()
        while len(list(Path().glob("*.pid"))) < 2:
            time.sleep(0.01)
        return os.getpid()

    def look():
        import fresh_module

        settings = [os.environ[name] for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS")]
        return fresh_module.VALUE, settings, jax.config.jax_platforms

    (tmp_path / "fresh_module.py").write_text("VALUE = 4")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "2")
    monkeypatch.setenv("MKL_NUM_THREADS", "7")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    with workers.opened(2, lambda task: (task(), data, third.item())) as pool:
        assert pool.capacity == 2
        pids = {outcome.value[0] for outcome in outcomes(pool, [meet, meet])}
        seen, failed, locked = outcomes(pool, [look, fail, lambda: threading.Lock()])
        with pytest.raises(SystemExit):
            outcomes(pool, [sys.exit])
    assert seen.value == ((4, ["1", "7"], "cpu"), 100, 1 / 3)
    assert (type(failed.error), str(failed.error)) == (LocalError, "3 at the inlet")
    assert "in fail" in workers.traceback_of(failed.error)
    assert "pickle" in str(locked.error)
    assert (len(pids - {os.getpid()}), len(log)) == (2, 1)
    assert not any(map(is_running, pids))


@pytest.mark.slow
@needs_proc
def test_a_timeout_or_a_death_costs_one_call_and_ends_the_simulator(tmp_path):
    def simulate(name):
        child = subprocess.Popen(["sleep", "600"], start_new_session=name == "overrun")
        (tmp_path / name).write_text(f"{os.getpid()} {child.pid}")
        return os.kill(os.getpid(), signal.SIGKILL) if name == "crash" else child.wait()

    class SlowToLoad:
        def __reduce__(self):
            return time.sleep, (0.6,)

    slow = SlowToLoad()
    with workers.opened(None, lambda task: slow or (task and simulate(task)), 0.5) as pool:
        overrun, crashed, fine = outcomes(pool, ["overrun", "crash", 0])
    assert isinstance(overrun.error, TimeoutError)
    assert "timeout=0.5" in str(overrun.error)
    assert "signal 9" in str(crashed.error)
    assert fine == (2, 0, None)
    pids = [pid for name in ("overrun", "crash") for pid in (tmp_path / name).read_text().split()]
    wait_until(lambda: not any(map(is_running, pids)))


@pytest.mark.slow
@needs_proc
def test_a_death_is_seen_although_a_child_holds_the_workers_pipes(tmp_path):
    def crash(_):
        child = subprocess.Popen(["sleep", "600"], close_fds=False)
        (tmp_path / "child").write_text(str(child.pid))
        os._exit(3)

    with workers.opened(2, crash) as pool:
        assert "exit code 3" in str(outcomes(pool, [0])[0].error)
    wait_until(lambda: not is_running((tmp_path / "child").read_text()))


@pytest.mark.slow
def test_a_worker_whose_memory_grows_keeps_its_state():
    held = []

    def grow(size):
        held.append(b"x" * size)
        time.sleep(1.1)  # loky looks at a worker's memory once a second.
        return len(held)

    with workers.opened(1, grow, timeout=100) as pool:
        assert [outcome.value for outcome in outcomes(pool, [0, 4 * 10**8, 0])] == [1, 2, 3]


@pytest.mark.slow
def test_a_value_that_cannot_be_unpickled_costs_one_call():
    class Broken:
        def __reduce__(self):
            return int, ("no number",)

    with workers.opened(1, lambda task: Broken() if task else os.getpid(), timeout=100) as pool:
        before, broken, after = outcomes(pool, [0, 1, 0])
    assert "no number" in str(broken.error)
    assert before.value == after.value


@pytest.mark.slow
@needs_proc
def test_the_processes_start_together_and_a_call_takes_the_first_that_is_ready(tmp_path):
    def load():
        """Once all three have arrived one goes on, and the others never do."""
        (tmp_path / f"{os.getpid()}.pid").touch()
        while len(pids := sorted(tmp_path.glob("*.pid"))) < 3 or pids[0].stem != str(os.getpid()):
            time.sleep(0.01)

    class Meeting:
        def __reduce__(self):
            return load, ()

    meeting = Meeting()
    with workers.opened(3, lambda _: meeting or os.getpid()) as pool:
        assert len({outcome.value for outcome in outcomes(pool, range(5))}) == 1
    assert not any(is_running(path.stem) for path in tmp_path.glob("*.pid"))


# It has no guard for `__main__`. Its call holds Python's lock, and has a child process.
SCRIPT = """
import ctypes, multiprocessing, os, pathlib, subprocess, sys, time
from gfoi_jax.run import workers

def simulate(task):
    child = subprocess.Popen(["sleep", "600"])
    print(os.getpid(), child.pid, flush=True)
    ctypes.PyDLL(None).sleep(600)

try:
    with workers.opened(2, simulate) as pool:
        pool.submit(0, None)
        if sys.argv[1] == "starting":
            while not multiprocessing.active_children():
                time.sleep(0.01)
            time.sleep(0.1)
            print(multiprocessing.active_children()[0].pid, flush=True)
            os.killpg(0, 2)
        pool.finished()
except KeyboardInterrupt:
    assert pool.drain() == []
"""


@pytest.mark.slow
@needs_proc
@pytest.mark.parametrize("how", ["starting", "SIGINT", "SIGKILL"])
def test_workers_end_quietly_with_their_parent(tmp_path, how):
    (tmp_path / "script.py").write_text(SCRIPT)
    with subprocess.Popen(
        [sys.executable, tmp_path / "script.py", how],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as parent:
        pids = parent.stdout.readline().split()
        try:
            if how == "SIGINT":
                os.killpg(parent.pid, signal.SIGINT)  # A terminal signals the whole group.
            elif how == "SIGKILL":
                parent.kill()
            assert parent.communicate(timeout=60)[1] == ""
            wait_until(lambda: not any(map(is_running, pids)))
        finally:
            for pid in filter(is_running, [parent.pid, *pids]):
                os.kill(int(pid), signal.SIGKILL)
    assert pids


def test_all_cores_means_those_of_the_quota(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    with workers.opened(-1, lambda _: os.getpid()) as pool:
        assert outcomes(pool, [0])[0].value == os.getpid()


def test_a_daemonic_process_makes_the_calls_itself(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    with pytest.warns(UserWarning, match="workers=2 is ignored"), workers.opened(2, abs) as pool:
        assert pool.capacity == 1
    with pytest.raises(ValueError, match="timeout=1 needs a worker process"):
        workers.opened(2, abs, 1)


@pytest.mark.parametrize(
    ("option", "timeout", "message"),
    [
        *((bad, None, "workers=.*an integer, 1 or more") for bad in (0, -2, 1.5, True, "all")),
        *((None, bad, "timeout=.* is not allowed") for bad in (0, np.nan, "1", True, [1, 2])),
        (map, 5, "timeout=5 cannot go with workers"),
        (futures.Executor(), 5, "timeout=5 cannot go with workers"),
    ],
)
def test_bad_option_is_named(option, timeout, message):
    with pytest.raises((TypeError, ValueError), match=message):
        workers.opened(option, abs, timeout)


def test_a_function_that_cannot_be_pickled_is_refused_at_once():
    lock = threading.Lock()
    with pytest.raises(pickle.PicklingError, match=r"fun and args cannot be sent.*lock"):
        workers.opened(2, lambda _: lock)
