import json
from pathlib import Path

import numpy as np
import pytest

from tests.isolation import run_isolated


@pytest.mark.slow
def test_two_processes_follow_one_and_only_the_first_writes(tmp_path):
    done = run_isolated(Path(__file__).with_name("two_processes.py"), tmp_path)
    folders = [tmp_path / rank for rank in "01"]
    printed = [(folder / "stderr").read_text() for folder in folders]
    assert done.returncode == 0, printed

    first, second = (json.loads((folder / "outcomes.json").read_text()) for folder in folders)
    for name in ("resumed", "stopped"):
        assert first[name] == second[name]
        np.testing.assert_allclose(first[name], (first | second)[f"{name}, alone"], atol=1e-4)
    assert [(folder / "run.checkpoint").exists() for folder in folders] == [True, False]
    assert ["25/25" in text for text in printed] == [True, False]
