"""The manual's tables are the saved results, and a partial run replaces only what it measured."""

import argparse
import json
import sys

import pytest

from benchmarks import harness, tables
from benchmarks.expensive import checkpoints

HEADER = ["d", "Ours", "Theirs", "Ratio"]


@pytest.fixture
def saved():
    rows = [["5", "2.0", "1,000", "500.0"], ["10", "4.0", "8.0", "2.0"]]
    return {"runs": {}, "tables": {"times": {"header": HEADER, "rows": rows}}}


@pytest.fixture
def report(saved, tmp_path, monkeypatch):
    """Makes a benchmark's report from a command line, with its files in a temporary folder."""
    monkeypatch.setattr(tables, "RESULTS", tmp_path)
    monkeypatch.setattr(tables, "DOCS", tmp_path / "docs")
    tables.store("toy", saved)

    def make(*words):
        monkeypatch.setattr(sys, "argv", ["toy", "--output", str(tmp_path), *words])
        parser = harness.parser(None, ["gfoi-jax", "peer"])
        parser.add_argument("--seeds", type=int, default=3)
        return harness.Report("toy", parser)

    return make


@pytest.mark.parametrize("path", sorted(tables.DOCS.glob("*.md")), ids=lambda path: path.name)
def test_the_manual_agrees_with_the_saved_results(path):
    page = path.read_text("utf-8")
    assert len(tables.MARKED.findall(page)) == page.count("<!-- table")
    assert tables.rewritten(page) == page, "Run `make tables`."


def test_a_cell_that_was_not_measured_keeps_its_value(saved):
    tables.merge(saved, "times", HEADER, ["5", "4.0", None, tables.Ratio(2, 1, ".1f")], keys=1)
    assert saved["tables"]["times"]["rows"] == [
        ["5", "4.0", "1,000", "250.0 (separate runs)"],
        ["10", "4.0", "8.0", "2.0"],
    ]


def test_a_ratio_of_spreads_is_that_of_their_medians(saved):
    row = ["5", "1 / 2 / 9", "5 / 6 / 7", tables.Ratio(2, 1, ".1f")]
    assert tables.merge(saved, "times", HEADER, row, keys=1)[-1] == "3.0"


def test_new_rows_and_columns_leave_the_others_in_place(saved):
    tables.merge(saved, "times", ["d", "New", "Theirs"], ["20", "7", None], keys=1)
    assert saved["tables"]["times"]["rows"] == [
        ["5", "not measured", "1,000"],
        ["10", "not measured", "8.0"],
        ["20", "7", "not measured"],
    ]


def test_awkward_cells_survive_the_file():
    value = {"rows": [["[a](#b),", 'a "b" ]', "σ", ""], [1.5, None], []]}
    assert json.loads(tables.to_json(value)) == value


def test_only_save_writes_and_it_keeps_the_rows_before_an_interruption(report, saved):
    def rows():
        yield ["5", "3.0", None, None]
        raise KeyboardInterrupt

    report().table("times", HEADER, [["5", "3.0", None, None]])
    assert tables.load("toy") == saved
    with pytest.raises(KeyboardInterrupt):
        report("--save", "--methods", "gfoi-jax").table("times", HEADER, rows())
    assert tables.load("toy")["tables"]["times"]["rows"][0][:3] == ["5", "3.0", "1,000"]
    (run,) = tables.load("toy")["runs"]
    assert run.startswith("--methods gfoi-jax")


@pytest.mark.parametrize("words", [["--quick"], ["--seeds", "1"]])
def test_another_protocol_is_not_saved(report, words):
    with pytest.raises(SystemExit):
        report("--save", *words)


@pytest.mark.parametrize(
    ("words", "expected"),
    [([], ["a.png", "docs/a.png"]), (["--methods", "gfoi-jax"], ["a_partial.png"])],
)
def test_only_a_whole_run_replaces_a_figure(report, tmp_path, words, expected):
    paths = []
    figure = argparse.Namespace(savefig=lambda path, dpi: paths.append(path))
    (tmp_path / "docs").mkdir(exist_ok=True)
    (tmp_path / "docs" / "a.png").touch()
    report("--save", *words).figure(figure, "a")
    assert paths == [tmp_path / name for name in expected]


def test_a_figure_that_the_manual_does_not_show_is_not_added_to_it(report, tmp_path):
    paths = []
    report("--save").figure(argparse.Namespace(savefig=lambda path, dpi: paths.append(path)), "a")
    assert paths == [tmp_path / "a.png"]


def log(text):
    return [line.split() for line in text.split(",")]


def test_a_point_that_an_unbroken_run_visits_twice_is_no_lost_call():
    unbroken = log("process,start a,start b,start a")
    killed = log("process,start a,process,start a,end a 1,start b,end b 2,start a,end a 1")
    assert checkpoints.repeats(killed, unbroken) == {checkpoints.CALLS: 4, checkpoints.IN_FLIGHT: 1}


def test_repeated_calls_are_counted_by_kind():
    unbroken = log("process,start a,start b,start c,start d")
    killed = log(
        "process,start a,end a 1,start b,end b 2,start c,"
        "process,start a,end a 1,start b,end b 2,start c,end c 3,"
        "process,start a,end a 1,start c,end c 3,start d,end d 0"
    )
    assert checkpoints.repeats(killed, unbroken) == {
        checkpoints.CALLS: 9,
        checkpoints.CHECKS: 2,
        checkpoints.FOLLOWED: 1,
        checkpoints.IN_FLIGHT: 1,
        checkpoints.UNSAVED: 1,
    }
