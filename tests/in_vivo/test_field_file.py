"""Probe readings of a selection field, however they were saved."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from mpirecon.errors import InputError
from mpirecon.io.formats.field_file import read_field
from tests.in_vivo.scans import magnet, probe, write_readings
from tests.reference import write

ZERO = np.array([-16e-3, 3e-3, 2e-3])  # in the probe's coordinates
POSITIONS = probe() + np.array([1e-3, -2e-3, 0])
TABLE = np.hstack([POSITIONS + ZERO, magnet(POSITIONS)]) * 1e3
HEADINGS = ["x (mm)", "y (mm)", "z (mm)", "Bx (mT)", "By (mT)", "Bz (mT)"]


def text(separator=",", decimal=".", order=range(6), ending="\n"):
    rows = [HEADINGS, *([f"{x:.5f}".replace(".", decimal) for x in row] for row in TABLE)]
    return ending.join(separator.join(row[column] for column in order) for row in rows) + ending


def check(path):
    fit, inside = read_field(path), 0.7 * probe(50)
    assert fit.zero == pytest.approx(ZERO, abs=1e-6)
    assert fit.field.at(inside) == pytest.approx(magnet(inside), abs=1e-6)
    assert fit.field.positions_of(magnet(inside)) == pytest.approx(inside, abs=1e-6)


@pytest.mark.parametrize(
    "content",
    [
        text().encode(),
        text(";", ",", ending="\r\n").encode("utf-8-sig"),
        text("\t", order=[3, 4, 5, 2, 1, 0]).encode("utf-16"),
        ("sep=;\n# a remark\n" + text(";") + ";;;;;\n").encode(),
        ("Hall probe; bore 2\nx, then y\n\n" + text()).encode(),
        ("x,y,z,B_x,B_y,B_z\n[mm],mm,(MM),mT,mT,mT\n" + text().partition("\n")[2]).encode(),
        ("# " + text(" ")).encode(),
        "".join(f"#{n or ''},{line}\n" for n, line in enumerate(text().splitlines())).encode(),
    ],
    ids=["plain", "commas", "unicode", "remarks", "titles", "units", "numpy", "numbered"],
)
def test_a_table_gives_the_field_between_its_readings(tmp_path, content):
    (tmp_path / "field.csv").write_bytes(content)
    check(tmp_path / "field.csv")


def test_no_row_is_lost_in_silence(tmp_path, caplog):
    (path := tmp_path / "field.csv").write_text(text() + "# 1,2,3,4,5,6\n")
    check(path)
    assert f"line {len(TABLE) + 2}: left out as a comment" in caplog.text
    path.write_text(text() + "#DIV/0!,2,3,4,5,6\n")
    with pytest.raises(InputError, match="x is '#DIV/0!', which is not a number"):
        read_field(path)


@pytest.mark.parametrize("degrees", [(0, 0, 5), (3, -4, 0)])
def test_a_turned_probe_is_turned_back_and_named(tmp_path, caplog, degrees):
    turned = Rotation.from_rotvec(degrees, degrees=True).apply(magnet(POSITIONS))
    check(write_readings(tmp_path / "field.csv", POSITIONS + ZERO, turned))
    assert "turned by 5.0°" in caplog.text


def test_too_many_readings_are_refused_unread(tmp_path):
    with h5py.File(tmp_path / "field.h5", "w") as file:
        for name in ("positions", "fields"):
            file.create_dataset(name, (10**7, 3), float)
    with pytest.raises(InputError, match="over the limit of 300000 readings"):
        read_field(tmp_path / "field.h5")


def test_an_hdf5_file_does_too(tmp_path):
    values = {"positions": TABLE[:, :3] / 1e3, "fields": TABLE[None, :, 3:] / 1e3}
    check(write(tmp_path / "field.h5", values))


@pytest.mark.parametrize(
    ("positions", "fields", "message"),
    [
        (probe(12), magnet(probe(12)), "12 different position"),
        (probe() * [1, 1, 0], magnet(probe() * [1, 1, 0]), "in a plane"),
        (probe() * 1e3, magnet(probe()), "no scanner's bore"),
        (probe(), magnet(probe()) + 1, "no field-free point"),
        (probe(99), magnet(probe(99)) + 0.01 * (np.arange(99) == 6)[:, None], "reading 7 is off"),
    ],
)
def test_readings_that_describe_no_field_are_refused(tmp_path, positions, fields, message):
    with pytest.raises(InputError, match=message):
        read_field(write_readings(tmp_path / "field.csv", positions, fields))


@given(st.integers(0, len(text())), st.integers(0, 40), st.text(',;"\n\t -e.09xB#', max_size=5))
def test_a_damaged_table_is_read_or_refused(tmp_path_factory, start, length, inserted):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(text()[:start] + inserted + text()[start + length :])
    try:
        gradient = read_field(path).field.linear
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert gradient == pytest.approx(np.diag([-1, -1, 2]), abs=0.2)


def test_inspect_draws_the_field_and_tells_the_shift(cli, refused, scan):
    path = write_readings("field.csv", probe(), magnet(probe()))
    facts = json.loads(cli("inspect", path, "--json", "-o", "field.png").out)
    distance, shift = facts["shifts"][1].values()
    assert shift == pytest.approx(48 * distance**3, rel=0.1)  # along z, 3 · 32 z³ over 2 T/m
    assert Path("field.png").read_bytes().startswith(b"\x89PNG")
    assert "only draws a selection field" in refused("inspect", scan, "-o", "scan.png")
