import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest


def isolation():
    """The start of a command that runs in a network of its own."""
    if not shutil.which("unshare"):
        pytest.skip("`unshare` is missing, so the processes could not be kept to loopback.")
    for extra in ([], ["--map-root-user"]):
        command = ["unshare", *extra, "--net", "--uts"]
        trial = subprocess.run([*command, "true"], capture_output=True, text=True)
        if trial.returncode == 0:
            return command
    pytest.skip(f"No namespace can be made to keep the processes to loopback: {trial.stderr}")


def test_two_processes_follow_one_and_only_the_first_writes(tmp_path):
    script = Path(__file__).with_name("two_processes.py")
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["PYTHONPATH"] = str(script.parents[2])
    done = subprocess.run([*isolation(), sys.executable, script], cwd=tmp_path, env=environment)
    folders = [tmp_path / rank for rank in "01"]
    printed = [(folder / "stderr").read_text() for folder in folders]
    assert done.returncode == 0, printed

    first, second = (json.loads((folder / "outcomes.json").read_text()) for folder in folders)
    for name in ("resumed", "stopped"):
        assert first[name] == second[name]
        np.testing.assert_allclose(first[name], (first | second)[f"{name}, alone"], atol=1e-4)
    assert [(folder / "run.checkpoint").exists() for folder in folders] == [True, False]
    assert ["25/25" in text for text in printed] == [True, False]
