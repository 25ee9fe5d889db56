"""Outcomes that are already known, in a folder whose name is a hash of all that they depend on."""

import hashlib
import importlib.metadata
import json
import os
import platform

from benchmarks.scorecard import sides
from benchmarks.scorecard.outcome import Measured, Outcome

FOLDER = sides.ROOT / ".cache" / "scorecard"
# These hold all the modules that the suites import. Other benchmarks may change freely.
SOURCES = (
    "benchmarks/*.py",
    "benchmarks/noise/*.py",
    "benchmarks/objectives/*.py",
    "benchmarks/problems/*.py",
    "benchmarks/scorecard/*.py",
)
# Environment variables that begin like this can change the rounding.
SETTINGS = ("JAX_", "XLA_", "OMP_", "OPENBLAS_", "MKL_", "NPY_")


def source_digest():
    return sides.digest(sides.files_of(*SOURCES))


def environment():
    """The versions of Python and of every installed package, the system, and the settings."""
    packages = {f"{each.name} {each.version}" for each in importlib.metadata.distributions()}
    settings = [item for item in os.environ.items() if item[0].startswith(SETTINGS)]
    return [platform.python_version(), platform.platform(), sorted(packages), sorted(settings)]


class Cache:
    """One side's outcomes, with a file for each case.

    Args:
        context: All else that the outcomes depend on: the suites' source, the environment and the
            processor.
    """

    def __init__(self, side, context):
        self._folder = FOLDER / _hashed([side.digest, side.without, context])

    def read(self, task):
        """What was measured for a suite's case, or None."""
        try:
            outcomes, seconds = json.loads(self._path(task).read_text("utf-8"))
            return Measured([Outcome(*outcome) for outcome in outcomes], seconds)
        except (OSError, ValueError, TypeError):  # The file is missing, or was only partly written.
            return None

    def write(self, task, measured):
        self._folder.mkdir(parents=True, exist_ok=True)
        self._path(task).write_text(json.dumps(measured), "utf-8")

    def _path(self, task):
        suite, case = task
        return self._folder / f"{suite}-{_hashed(case)}.json"


def _hashed(value):
    return hashlib.sha256(repr(value).encode()).hexdigest()[:24]
