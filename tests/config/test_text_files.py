"""The limited read and the decoding that all text inputs share."""

import pytest

from mpirecon.config.text_files import read_text
from mpirecon.config.yaml_text import read_yaml
from mpirecon.errors import InputError


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_text_is_decoded_however_excel_saved_it(tmp_path, encoding):
    table = "\r\nname;Bx (µT)\r\nMüller’s;1,5\r\n"
    (tmp_path / "a.csv").write_bytes(table.encode(encoding))
    assert read_text(tmp_path / "a.csv", 99, "") == table


def test_the_limit_is_inclusive_and_each_failure_has_its_remedy(tmp_path):
    (path := tmp_path / "a.csv").write_bytes(b"12345")
    assert read_text(path, 5, "split it") == "12345"
    with pytest.raises(InputError, match=r"a\.csv: over the limit of 4 bytes; split it"):
        read_text(path, 4, "split it")
    with pytest.raises(InputError, match=r"b\.csv: cannot be read .*; check the path"):
        read_text(tmp_path / "b.csv", 4, "split it")


def test_a_large_hdf5_file_in_place_of_yaml_is_named_as_such(tmp_path):
    (path := tmp_path / "scan.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(2**21))
    with pytest.raises(InputError, match="this is an HDF5 file"):
        read_yaml(path)
