from pathlib import Path, PureWindowsPath

import pytest

from mpirecon.commands.study.scan_list import list_scans
from mpirecon.commands.study.scan_paths import distinguishing_parts


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = ["a.mdf", "B.MDF", "._a.mdf", "empty.mdf", "notes.txt", "7/acqp", "7/pdata/c.mdf"]
    for path in (Path("day [1]", name) for name in [*files, "10/acqp", "out/a.mdf"]):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()


@pytest.mark.parametrize(
    ("sources", "names"),
    [
        (["day [1]"], {"a", "B", "7", "10"}),
        (["day [1]/7"], {"7"}),
        (["day*/*.mdf"], {"a", "B"}),
        (["'day*/*.MDF'"], {"a", "B"}),
        (["*/[0-9]*"], {"7", "10"}),
        (["**/*.mdf"], {"a", "B", "c"}),
        (["day [1]/a.mdf", "day [1]/empty.mdf"], {"a"}),
    ],
)
def test_what_counts_as_a_scan(sources, names):
    assert set(list_scans(sources, Path("day [1]/empty.mdf"), Path("day [1]/out"))) == names


def test_a_scan_folder_can_be_the_background():
    assert set(list_scans(["*/[0-9]*"], Path("day [1]/10"))) == {"7"}


@pytest.mark.parametrize(
    ("folders", "parts"),
    [
        ([r"C:\lab\mon", r"C:\lab\tue\late"], [["mon"], ["tue", "late"]]),
        ([r"C:\lab", r"D:\lab"], [["C", "lab"], ["D", "lab"]]),
        ([r"C:\lab", r"\\server\scans\lab"], [["C", "lab"], ["server_scans", "lab"]]),
    ],
)
def test_scans_of_one_name_on_windows_drives(folders, parts):
    assert distinguishing_parts([*map(PureWindowsPath, folders)]) == parts
