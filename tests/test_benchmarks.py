"""Every benchmark's quick mode runs to its tables, and their headers are those that are saved."""

import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import tables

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


def on_the_accelerator(tmp_path, *words):
    """The finished process, and the records that it saved."""
    path = tmp_path / "records.jsonl"
    command = [sys.executable, "-m", "benchmarks.accelerator", "--quick", "--output", path, *words]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    return done, [json.loads(line) for line in path.read_text("utf-8").splitlines()]


def test_every_part_for_the_accelerator_runs_and_names_its_device(tmp_path):
    done, records = on_the_accelerator(tmp_path, "--kernels", "--commit", "abc1234")
    assert done.returncode == 0, done.stdout
    *races, tests = records
    assert {r["part"] for r in races} == {"fits", "steps", "training", "restarts", "crossover"}
    assert all("JAX runs on" in r["setup"]["machine"] for r in races)
    assert all(r["setup"]["source"] == "gfoi-jax at abc1234" for r in races)
    assert all(own["seconds"] > 0 for r in races for own in r["entrants"].values())
    assert "1 passed" in tests["summary"]
    assert done.stdout.count("\n| --") == 5


def test_a_sweep_goes_on_after_a_cell_has_failed(tmp_path):
    sweep = "--sweep", "benchmarks.accelerator.runner._REPEATS", "None", "1"
    done, (failed, passed) = on_the_accelerator(tmp_path, "steps", "--jobs", "2", *sweep)
    assert "1 of 2 failed" in done.stderr
    assert "TypeError" in failed["error"]
    assert passed["settings"] == {sweep[1]: 1}
    assert passed["entrants"]["ours"]["seconds"] > 0


def test_a_part_ends_in_time_and_is_taken_up_again(tmp_path):
    _, (late,) = on_the_accelerator(tmp_path, "crossover", "--minutes", "0")
    assert "no time left" in late["error"]
    for _ in range(2):
        done, (_, measured) = on_the_accelerator(tmp_path, "crossover", "--reuse")
        assert done.returncode == 0
        assert "entrants" in measured


def test_only_real_records_of_one_setup_are_published(tmp_path, monkeypatch):
    def record(size, seconds, device="a GPU", quick=False):
        each = {"ours": {"seconds": seconds}, "cpu": {"seconds": 6e-6}}
        cell = {"part": "crossover", "case": ["d", size], "settings": {}, "entrants": each}
        return cell | {"setup": {"machine": device}, "jobs": 2, "quick": quick}

    def publish(*records):
        (path := tmp_path / "records").write_text("\n".join(map(json.dumps, records)))
        monkeypatch.setattr(sys, "argv", ["accelerator", "--publish", str(path)])
        runpy.run_module("benchmarks.accelerator")
        return tables.load("accelerator")

    monkeypatch.setattr(tables, "RESULTS", tmp_path)
    saved = publish(record(10, 1e-6), record(10, 2e-6), record(3, 1e-6, quick=True))
    assert saved["tables"]["crossover"]["rows"] == [["d", "10", "2.0", "6.0", "3.00"]]
    assert saved["runs"] == {"crossover": {"machine": "a GPU", "compiling at once": 2}}
    with pytest.raises(SystemExit, match="mixes two setups"):
        publish(record(10, 1e-6), record(100, 1e-6, "another GPU"))


def test_the_scorecard_runs_in_several_processes():
    quick("scorecard", "--jobs", "2")
