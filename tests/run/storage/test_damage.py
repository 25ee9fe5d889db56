"""A damaged file resumes rightly, or gets a clear error and is left as it was."""

import functools
import io
import json
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import gfoi_jax as gfoi
from gfoi_jax.run.storage import records
from tests.helpers import assert_same, in_order
from tests.released import calls

CALL = calls.CHECKPOINTS["rounds"]
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda items: st.lists(items, max_size=3) | st.dictionaries(st.text(max_size=3), items),
    max_leaves=4,
) | st.sampled_from([0, 1, 2, 3, 2**40, -1, "float64", "object", "V8", [2**40, 2**40]])
VERSIONS = pytest.mark.parametrize("version", [1, 2])


def resumed(data):
    """The result, or None after a refusal, and what the file then holds."""
    with tempfile.TemporaryDirectory() as folder:
        path, result = Path(folder, "run"), None
        path.write_bytes(data)
        try:
            result = CALL(CALL.budget, checkpoint=path, jit=True)
        except ValueError as error:
            if "checkpoint" not in str(error):
                raise
        return result, path.read_bytes()


@functools.cache
def intact(version):
    data = (Path(calls.__file__).parent / f"version_{version}" / "rounds.checkpoint").read_bytes()
    return data, resumed(data)[0]


def members_of(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def check(version, damaged):
    if isinstance(damaged, dict):
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            for name, member in damaged.items():
                archive.writestr(name, member)
        damaged = file.getvalue()
    result, left = resumed(damaged)
    if result is None:
        assert left == damaged
    else:
        assert_same(result, intact(version)[1])


@VERSIONS
@settings(max_examples=60)
@given(st.floats(0, 1), st.integers(0, 64), st.binary(max_size=8), st.booleans())
def test_bytes_that_are_changed_cut_or_added(version, share, length, new, is_in_index):
    data = intact(version)[0]
    first = data.index(b"PK\x01\x02") * is_in_index
    place = first + int(share * (len(data) - first))
    check(version, data[:place] + new + data[place + (length or len(new)) :])


@VERSIONS
@settings(max_examples=100)
@given(st.data())
def test_header_with_a_field_changed_or_missing(version, data):
    members = members_of(intact(version)[0])
    header = holder = json.loads(members["header.json"])
    while True:
        places = sorted(holder) if isinstance(holder, dict) else range(len(holder))
        place = data.draw(st.sampled_from(places))
        if not (
            isinstance(holder[place], dict | list)
            and holder[place]
            and data.draw(st.integers(0, 3))
        ):
            break
        holder = holder[place]
    if data.draw(st.integers(0, 4)):
        holder[place] = data.draw(JSON)
    else:
        del holder[place]
    # Version 1 stores its round only here, so a later one makes a sound file of another run.
    assume(version > 1 or header.get("round") not in range(2, 1_000))
    check(version, members | {"header.json": json.dumps(header)})


@VERSIONS
@settings(max_examples=40)
@given(st.data())
def test_member_that_is_missing_or_replaced(version, data):
    members = members_of(intact(version)[0])
    name = data.draw(st.sampled_from(sorted(members)))
    old = members[name]
    # Version 1 has no digest, so it cannot tell other numbers under a CRC that was made to fit.
    changes = [None, old[:-1], old + bytes(4)] + [old[::-1], bytes(len(old))] * (version > 1)
    members[name] = data.draw(st.sampled_from(changes))
    check(version, {name: member for name, member in members.items() if member is not None})


def opened(data, folder):
    """The result that a journal holds, or None if it is refused and left as it was."""
    (path := Path(folder, "run")).write_bytes(data)
    try:
        with gfoi.Minimizer([1, 2], checkpoint=path) as minimizer:
            return minimizer.result()
    except ValueError as error:
        if "checkpoint" not in str(error):
            raise
    assert path.read_bytes() == data
    return None


@pytest.fixture(scope="module")
def journal(tmp_path_factory):
    """A file after 40 trials, the same after one more `ask` and `tell`, and both results."""
    path = tmp_path_factory.mktemp("journal") / "run"
    with gfoi.Minimizer([1, 2], checkpoint=path) as minimizer:
        result = in_order(minimizer, np.linalg.norm, 40)
    data = path.read_bytes()
    with gfoi.Minimizer([1, 2], checkpoint=path) as minimizer:
        later = in_order(minimizer, np.linalg.norm, 1)
        return data, result, path.read_bytes(), later


@settings(max_examples=200)
@given(st.floats(0, 1), st.integers(0, 64) | st.just(10**6), st.binary(max_size=8), st.booleans())
def test_a_journal_with_bytes_changed_cut_or_added(journal, share, length, new, is_near_start):
    data, expected, *_ = journal
    place = int(share * (100 if is_near_start else len(data)))
    with tempfile.TemporaryDirectory() as folder:
        result = opened(data[:place] + new + data[place + (length or len(new)) :], folder)
    if result is not None:
        assert_same(result, expected)


@pytest.mark.parametrize("rest", [b"", bytes(500)], ids=["cut", "zeros"])
def test_a_torn_last_write_loses_only_itself(journal, rest, tmp_path):
    data, before, longer, later = journal
    tail = longer[len(data) :]
    for size in range(0, len(tail), 7):
        result = opened(data + tail[:size] + rest, tmp_path)
        np.testing.assert_array_equal(result.trials.value, before.trials.value)
    assert_same(opened(data + tail + rest, tmp_path), later)


def test_a_journal_of_a_later_version_is_refused(journal, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(records, "VERSION", 4)
        (tmp_path / "run").write_bytes(records.preamble(0) + journal[0][records.START :])
    with pytest.raises(ValueError, match="version 4"):
        gfoi.Minimizer([1, 2], checkpoint=tmp_path / "run")


def test_format_keeps_the_names_that_the_manual_lists(journal):
    manual = (Path(__file__).parents[3] / "docs" / "checkpoints.md").read_text()
    files = journal[0], resumed(intact(2)[0])[1]
    each = [
        records.decoded(payload) for data in files for payload, _ in records.read(io.BytesIO(data))
    ]
    names = {name for header, arrays in each for name in (*header, *arrays, header["kind"])}
    words = {word for name in names if "internal/" not in name for word in name.split("/")}
    listed = {word for quoted in manual.split("`")[1::2] for word in quoted.split("/")}
    assert {word for word in words - listed if not word.isdigit()} == set()
