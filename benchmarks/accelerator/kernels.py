"""Which kernels take a call's time? JAX's own profiler tells."""

import collections
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

_NUM_LISTED = 30


def slowest(call: Callable[[], Any], units: int) -> list[tuple[str, float, float]]:
    """Each kernel's name, launches and microseconds, for one of a call's units. The total is first.

    It is empty on a CPU, whose profile has no line for a device.
    """
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(call())
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    launches, micros = collections.Counter(), collections.Counter()
    lines = (line for plane in profile.planes if "/device:" in plane.name for line in plane.lines)
    for event in (event for line in lines if "Stream" in line.name for event in line.events):
        for name in ("all kernels", event.name[:80]):
            launches[name] += 1 / units
            micros[name] += event.duration_ns / 1e3 / units
    return [(name, launches[name], own) for name, own in micros.most_common(_NUM_LISTED + 1)]
