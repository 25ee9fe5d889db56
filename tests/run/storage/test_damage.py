"""A damaged file resumes rightly, or gets a clear error and is left as it was."""

import functools
import io
import json
import tempfile
import zipfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import assert_same
from tests.released import calls

CALL = calls.CHECKPOINTS["rounds"]
VERSION_1 = Path(calls.__file__).parent / "version_1" / "rounds.checkpoint"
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
    data = VERSION_1.read_bytes() if version == 1 else resumed(intact(1)[0])[1]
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


def test_format_keeps_the_names_that_the_manual_lists():
    manual = (Path(__file__).parents[3] / "docs" / "checkpoints.md").read_text()
    members = members_of(intact(2)[0])
    names = [*json.loads(members.pop("header.json")), *members]
    words = {word for name in names for word in name.split("/") if not word.isdigit()}
    listed = {word for quoted in manual.split("`")[1::2] for word in quoted.split("/")}
    assert words - listed - set(vars(type(intact(2)[1].history))) == set()
