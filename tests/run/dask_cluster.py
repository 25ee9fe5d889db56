"""Drive a real Dask cluster, and kill a worker in mid call. `test_dask.py` starts this."""

import os
import signal
import time
from pathlib import Path

from tests.isolation import set_up_loopback


class MeshError(Exception):
    def __init__(self, code, where):
        super().__init__(f"{code} at {where}")


class Data:
    """Counts how often it is pickled."""

    times_pickled = 0

    def __reduce__(self):
        Data.times_pickled += 1
        return int, (100,)


def die_once(marker):
    """Kill the worker that is the first to get here."""
    try:
        Path(marker).touch(exist_ok=False)
    except FileExistsError:
        return
    os.kill(os.getpid(), signal.SIGKILL)


def drive_pool(client):
    from gfoi_jax.run import workers

    data, marker = Data(), Path("pool killed").absolute()

    def function(task):
        if task == 3:
            die_once(marker)
        if task == 5:
            raise MeshError(3, "the inlet")
        return task + data

    with workers.opened(client.get_executor(), function) as pool:
        assert pool.capacity == 2
        for task in range(10):
            pool.submit(task, task)
        outcomes = {outcome.id: outcome for outcome in (pool.finished() for _ in range(10))}
    error = outcomes.pop(5).error
    assert (type(error), str(error)) == (MeshError, "3 at the inlet")
    assert "in function" in workers.traceback_of(error)
    assert marker.exists()
    assert {id: outcome.value for id, outcome in outcomes.items()} == {n: n + 100 for n in outcomes}
    assert Data.times_pickled == 1
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert "gfoi" not in str(plugins)

    with workers.opened(client, lambda _: os.urandom(8)) as pool:
        pool.submit(0, "same")
        pool.submit(1, "same")
        assert pool.finished().value != pool.finished().value


def minimize_on(client, asynchronous):
    import gfoi_jax as gfoi

    marker = Path(f"killed with asynchronous={asynchronous}").absolute()

    def fun(x):
        if x[0] < 0.9:
            die_once(marker)
        return float((x[0] - 0.3) ** 2 + abs(x[1]))

    options = {"target": 1e-2, "on_error": "skip", "asynchronous": asynchronous}
    result = gfoi.minimize(fun, [1, 1], workers=client.get_executor(), **options)
    assert marker.exists()
    assert result.success
    assert result.fun == fun(result.x)


def close_in_mid_call(client):
    from gfoi_jax.run import workers

    with workers.opened(client, time.sleep) as pool:
        for id in range(4):
            pool.submit(id, 1)
        client.close()
        assert all(pool.finished().error is not None for _ in range(4))


if __name__ == "__main__":
    set_up_loopback()
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": "."}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        client = Client(cluster)
        drive_pool(client)
        minimize_on(client, asynchronous=False)
        minimize_on(client, asynchronous=True)
        close_in_mid_call(client)
    print("The work ended.")
