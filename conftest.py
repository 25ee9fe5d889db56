"""Settings for the tests and for the examples in docstrings."""

import gc
import os

import jax
import pytest
from hypothesis import HealthCheck, settings

# Virtual devices for the tests of `mesh`. Other tests run on JAX's default device, whatever it is.
jax.config.update("jax_num_cpu_devices", 4)

# Most of the suite's time is compilation, so XLA is told not to optimise its machine code. Set
# XLA_FLAGS yourself, even to nothing, to test the code that users get. CI does both.
_OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level=0{_OLD_EMITTERS}")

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


@pytest.fixture(autouse=True, scope="module")
def _free_programs():
    """Compiled programs are memory mappings, of which a process may hold only so many."""
    yield
    jax.clear_caches()
