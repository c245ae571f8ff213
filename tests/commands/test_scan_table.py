"""Lists of scans from spreadsheets."""

import csv
import io
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpirecon import InputError
from mpirecon.commands.study.scan_list import list_scans
from mpirecon.commands.study.scan_table import read_scan_table
from mpirecon.config.loading import build_config


def listed(folder, content):
    (folder / "list.csv").write_bytes(content)
    return list_scans([str(folder / "list.csv")], None)


@pytest.mark.parametrize(
    ("separator", "tau", "encoding", "start", "end"),
    [
        (",", "2.5 us", "utf-8", "", "\n"),
        (",", "2.5e-6", "utf-8-sig", "", "\r"),
        (";", "2,5E-06", "cp1252", "", "\r\n"),
        (";", "2,5 µs", "utf-8-sig", "sep=;\r\n", "\r\n"),
        ("\t", "2.5us", "utf-16", "", "\r\n"),
    ],
)
def test_the_ways_in_which_a_spreadsheet_saves(tmp_path, separator, tau, encoding, start, end):
    rows = [
        ["Name", "Scan ", "background", "adapt.tau", "grid.size", "weight; kg", ""],
        ["Maus, groß", r"day 1\a.mdf", "", tau, "[8, 9]", "21,5", ""],
        [""] * 7,
        ["", "7", "empty.mdf", "", "", 'said "two\nlines"', ""],
    ]
    csv.writer(text := io.StringIO(), delimiter=separator, lineterminator=end).writerows(rows)
    content = (start + text.getvalue().replace("two\nlines", "two lines")).encode(encoding)
    (first, a), (second, b) = listed(tmp_path, content).items()
    assert (first, a.scan, a.background) == ("Maus, groß", tmp_path / "day 1" / "a.mdf", None)
    assert (second, b.scan, b.background, b.own) == (
        "7",
        tmp_path / "7",
        tmp_path / "empty.mdf",
        {},
    )
    config = build_config(a.own)
    assert (config.adapt.tau, config.grid.size) == ((2.5e-6,), (8, 9))
    assert a.notes == {"weight; kg": "21,5"}


@pytest.mark.parametrize(
    "content", [b"a.mdf\nb c.mdf", b"a.mdf;;\r\n;;\r\nb c.mdf;;", b'File\n"a.mdf"\nb c.mdf\n']
)
def test_a_single_column(tmp_path, content):
    assert [*listed(tmp_path, content)] == ["a", "b c"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"scan,backgroud\na.mdf,b.mdf", "line 1: unknown column 'backgroud'; call it background"),
        (b"scan,adapt.tua\na.mdf,0", "did you mean adapt.tau"),
        (b"scan,adapt.tau\na.mdf,2,5us", "line 2: has 3 cells .* decimals with a point"),
        (b"scan;name\n;mouse", "line 2: this row names no scan"),
        (b"scan;scan\na;b", "two columns"),
        (b"a.mdf;mouse", "the columns need headings, with scan"),
        (b"scan\n", "lists no scan"),
        (b"PK\3\4\0\0", "save it as CSV"),
        (b'scan,name\na.mdf,"mouse\nb.mdf,rat', "line 2: a quotation mark is never closed"),
    ],
)
def test_what_is_wrong_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        listed(tmp_path, content)


def test_titles_units_and_rows_that_start_with_a_hash(tmp_path, caplog):
    text = 'Scans\nname,scan,adapt.tau,grid.fov [mm]\n,,µs,\n# 1,a.mdf,2,"[9, 8]"\n# later\n'
    ((name, entry),) = listed(tmp_path, text.encode()).items()
    config = build_config(entry.own)
    assert (name, config.adapt.tau, config.grid.fov) == ("# 1", (2e-6,), (9e-3, 8e-3))
    assert "line 5: left out as a comment" in caplog.text
    (tmp_path / "# 2.mdf").touch()
    assert [*listed(tmp_path, b"# 2.mdf\n# gone.mdf\n")] == ["# 2"]


def test_a_workbook_is_named_as_such(refused):
    Path("list.xlsx").touch()
    assert "as CSV" in refused("batch", "list.xlsx", "-o", "out")


@given(st.lists(st.sampled_from(["scan", "name", "grid.size", *';,\t"\r\n\\[ 1ä']), max_size=20))
def test_any_text_gives_scans_or_a_message(tmp_path, parts):
    (tmp_path / "list.csv").write_bytes("".join(parts).encode())
    try:
        assert all(entry["scan"] for entry in read_scan_table(tmp_path / "list.csv"))
    except InputError as error:
        assert "list.csv" in str(error)
