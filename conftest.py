"""Settings for the tests and for the examples in docstrings."""

import gc
import os

import jax
import pytest
from hypothesis import HealthCheck, settings

# Virtual devices for the tests of `mesh`. Other tests run on JAX's default device, whatever it is.
jax.config.update("jax_num_cpu_devices", 4)
# It takes time to write each operation's source line into its program, and no test reads them.
jax.config.update("jax_traceback_in_locations_limit", 0)
# Each core already gets a process of tests, and BLAS's idle threads would spin beside them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Most of the suite's time is compilation, so XLA is told not to optimise its machine code. Set
# XLA_FLAGS yourself, even to nothing, to test the code that users get. CI does both.
_UNOPTIMISED = "jax_disable_most_optimizations"
if "XLA_FLAGS" not in os.environ:
    jax.config.update(_UNOPTIMISED, True)
    os.environ[_UNOPTIMISED.upper()] = "1"
    has_old_emitters = jax.__version_info__ < (0, 11)
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false" * has_old_emitters

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Tracing makes many objects, and each garbage collection would scan all imported modules."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def optimised():
    """For a test that would run unoptimised code for longer than it takes to optimise it."""
    before = jax.config.read(_UNOPTIMISED)
    jax.config.update(_UNOPTIMISED, False)
    yield
    jax.config.update(_UNOPTIMISED, before)


@pytest.fixture(autouse=True, scope="module")
def _free_programs():
    """Compiled programs are memory mappings, of which a process may hold only so many."""
    yield
    jax.clear_caches()
