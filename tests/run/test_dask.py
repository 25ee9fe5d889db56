"""`workers` on a real Dask cluster. The script holds the assertions."""

from pathlib import Path

import pytest

from tests.isolation import run_isolated


@pytest.mark.slow
def test_the_work_ends_although_a_dask_worker_is_killed(tmp_path):
    script = Path(__file__).with_name("dask_cluster.py")
    done = run_isolated(script, tmp_path, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    assert "The work ended." in done.stdout
