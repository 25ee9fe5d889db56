"""The sides of a comparison. Each is a copy of `gfoi_jax`, from a commit or the working tree."""

import hashlib
import io
import subprocess
import zipfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
PACKAGE = "gfoi_jax"


class ScorecardError(Exception):
    """The comparison cannot be made. The message says why."""


class Side(NamedTuple):
    """A version of the package.

    Attributes:
        folder: It holds the package's own folder, and nothing else.
        digest: The hash of the package's files.
        without: The name of the phase that is left out, if any.
    """

    title: str
    folder: Path
    digest: str
    without: str | None = None


def exported(commit, folder, without=None):
    """Copy a commit's package into `folder`, or with None the working tree's.

    The working tree is copied too, so that an edit during the runs does not reach them.
    """
    if commit is None:
        title, files = "the working tree", files_of(f"{PACKAGE}/**/*")
    else:
        name = _git(commit, "rev-parse", "--short", "--verify", f"{commit}^{{commit}}")
        title = name.decode().strip()
        archive = zipfile.ZipFile(
            io.BytesIO(_git(commit, "archive", "--format=zip", title, PACKAGE))
        )
        files = {path: archive.read(path) for path in archive.namelist() if not path.endswith("/")}
    for path, content in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(content)
    title += f" without the phase {without!r}" if without else ""
    return Side(title, folder, digest(files), without)


def files_of(*patterns):
    """The contents of the working tree's files that match, by their paths from its root."""
    paths = (path for pattern in patterns for path in ROOT.glob(pattern))
    return {
        path.relative_to(ROOT).as_posix(): path.read_bytes()
        for path in paths
        if path.is_file() and "__pycache__" not in path.parts
    }


def digest(files):
    return hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()


def _git(commit, *words):
    try:
        return subprocess.run(["git", *words], cwd=ROOT, capture_output=True, check=True).stdout
    except OSError as error:
        raise ScorecardError(
            f"Reading {commit!r} needs git, which did not start: {error}"
        ) from None
    except subprocess.CalledProcessError as error:
        raise ScorecardError(
            f"Git cannot read {PACKAGE} at {commit!r} ({error.stderr.decode().strip()}). Name a "
            "commit of this clone that has the package. A shallow clone may need `git fetch "
            "--unshallow`."
        ) from None
