"""Every benchmark's quick mode runs to its tables, and their headers are those that are saved."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import accelerator, tables

ROOT = Path(__file__).parent.parent
SCRIPTS = sorted(
    f"{path.parent.name}.{path.stem}"
    for path in (ROOT / "benchmarks").glob("*/*.py")
    if "__main__" in path.read_text()
)


def quick(script, *options):
    command = [sys.executable, "-m", f"benchmarks.{script}", "--quick", *options]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "| --" in done.stdout
    return done.stdout


def shape(header):
    """A header without its padding and its numbers, some of which count the runs."""
    return re.sub(r"[ \d]", "", header)


@pytest.mark.parametrize("script", SCRIPTS)
def test_quick_mode_prints_the_saved_tables(script, tmp_path):
    printed = shape(quick(script, "--output", tmp_path))
    saved = tables.load(script.split(".")[1])["tables"]
    assert saved
    for table in saved.values():
        assert shape("|".join(table["header"])).rstrip("|") in printed


def test_the_accelerator_report_holds_tables_and_failures(tmp_path, monkeypatch):
    """Its benchmarks have their own quick runs above, so one of them stands for all."""
    assert {script for script, *_ in accelerator.SECTIONS.values()} <= set(SCRIPTS)
    sections = {"Broken": ["speed.missing"], "Precision": accelerator.SECTIONS["Precision"]}
    monkeypatch.setattr(accelerator, "SECTIONS", sections)
    monkeypatch.setattr(sys, "argv", ["", "--quick", "--report", str(tmp_path / "report.md")])
    monkeypatch.chdir(ROOT)
    with pytest.raises(SystemExit, match=r"failed: Broken\."):
        accelerator.main()
    report = (tmp_path / "report.md").read_text("utf-8")
    assert "No module named" in report
    assert "Greatest error of x" in report


def test_the_scorecard_runs_in_several_processes():
    quick("scorecard", "--jobs", "2")
