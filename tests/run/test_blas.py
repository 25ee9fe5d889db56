"""Our algebra has one BLAS thread, and the user's code keeps its own."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg  # noqa: F401
import threadpoolctl

import gfoi_jax as gfoi
from gfoi_jax.run import settings

BLAS = threadpoolctl.ThreadpoolController().select(user_api="blas")
pytestmark = pytest.mark.skipif(not len(BLAS), reason="This BLAS has no limit that can be set.")


def counts():
    return {library.num_threads for library in BLAS.lib_controllers}


@pytest.fixture(autouse=True)
def _three_threads():
    """They are set as by the environment, with no `limit` in force."""
    limiter = BLAS.limit(limits=3)
    with BLAS.select(user_api=[]).limit():
        pass
    yield
    with BLAS.select(user_api=[]).limit():
        limiter.restore_original_limits()


def rough(x):
    return np.sum(np.arange(1, len(x) + 1) * (x - 0.3) ** 2) + np.sum(np.sin(x) ** 4)


@pytest.mark.parametrize(
    "options",
    [{"x0": np.ones(14), "max_evals": 300}, {"x0": np.ones(6), "bounds": (-3, 3), "max_evals": 60}],
    ids=["trust region", "Bayesian search"],
)
def test_the_path_is_the_same_with_one_thread_and_with_several(options):
    def path(count):
        with BLAS.limit(limits=count):
            return gfoi.minimize(rough, jit=False, **options).trials.x

    np.testing.assert_array_equal(path(2), path(1))


@pytest.mark.parametrize("search", ["minimize", "pareto"])
def test_the_objective_and_the_callback_keep_their_threads(search):
    seen = set()

    def fun(x):
        seen.update(counts())
        return rough(x) if search == "minimize" else [rough(x), rough(-x)]

    options = {"max_evals": 40, "jit": False, "callback": lambda _: seen.update(counts())}
    getattr(gfoi, search)(fun, np.ones(2), **options)
    assert seen == counts() == {3}


def test_the_limit_nests_and_is_restored_after_an_error():
    with settings.one_blas_thread(True):
        with settings.one_blas_thread(False):
            assert counts() == {3}
        with settings.one_blas_thread(True):
            assert counts() == {1}
        assert counts() == {1}
    with pytest.raises(KeyboardInterrupt), settings.one_blas_thread(True):
        raise KeyboardInterrupt
    assert counts() == {3}


def test_the_limit_outlasts_the_thread_that_set_it_and_ends_with_the_last():
    entered, left = threading.Event(), threading.Event()

    def second():
        with settings.one_blas_thread(True):
            entered.set()
            left.wait(60)
            return counts()

    with ThreadPoolExecutor(1) as threads:
        with settings.one_blas_thread(True):
            inside = threads.submit(second)
            entered.wait(60)
        left.set()
        assert inside.result() == {1}
        assert threads.submit(counts).result() == counts() == {3}


def test_threads_with_a_minimizer_each_restore_the_limit():
    def search(_):
        minimizer = gfoi.Minimizer(np.ones(3), max_evals=60)
        while (trial := minimizer.ask()) is not None:
            minimizer.tell(trial, rough(trial.x))
        return minimizer.result().fun

    with ThreadPoolExecutor(4) as threads:
        assert len(set(threads.map(search, range(8)))) == 1
        assert counts() == {3}


def test_a_limit_for_each_thread_is_restored_by_each_thread(monkeypatch):
    class Mkl(threading.local):
        internal_api = "mkl"
        num_threads = 3

        def set_num_threads(self, count):
            self.num_threads = count

    def second():
        with settings.one_blas_thread(True):
            inside = library.num_threads
        return inside, library.num_threads

    library = Mkl()
    monkeypatch.setattr(settings, "_controllers", lambda: ([library], BLAS.select(user_api=[])))
    with ThreadPoolExecutor(1) as threads, settings.one_blas_thread(True):
        assert threads.submit(second).result() == (1, 3)
        assert library.num_threads == 1
    assert library.num_threads == 3


IN_A_NEW_PROCESS = """
import sys
from gfoi_jax.run.settings import Settings

assert not {"threadpoolctl", "scipy.linalg", "loky"} & sys.modules.keys()
with Settings.present().for_search(is_python=True, uses_jax=False).applied():
    import scipy.linalg, threadpoolctl
    assert {info["num_threads"] for info in threadpoolctl.threadpool_info()} == {1}
"""


@pytest.mark.slow
def test_scipys_blas_is_limited_although_it_is_imported_late():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", IN_A_NEW_PROCESS], env=environment, check=True)
