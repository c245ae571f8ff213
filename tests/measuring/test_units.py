"""Amounts from a system matrix, as calibration samples and as iron."""

import csv
import io
import json
from pathlib import Path

import h5py
import numpy as np
import pytest

from mpirecon.data.findings import Findings
from mpirecon.data.image import SAMPLE_IRON
from mpirecon.text import with_deviation
from tests import two_sizes
from tests.images import PLANE, saved, two_tracers

UNIT = "calibration samples/m^3"


def samples(iron, **more):
    """A thousandth of a sample of blood in the first frame, and half of that of a catheter."""
    return two_tracers(unit=UNIT, findings=Findings(diagnostics={SAMPLE_IRON: iron}), **more)


def test_each_tracer_has_the_iron_of_its_own_sample(cli):
    noise = np.zeros((2, *PLANE.size, 2))
    noise[0, 0, 0, 0] = noise[1, 0, 0, 0] = 0.1 / (PLANE.voxel_volume * 1e3)
    saved("a.mdf", samples([1e-3, 4e-3], noise_samples=noise))
    result = json.loads(cli("measure", "a.mdf", "--json").out)
    assert (result["total"], result["unit"]) == (pytest.approx(1.5), f"{UNIT} * L")
    totals = [result[f"total_{key}"] for key in ("samples", "samples_sd", "iron_ug", "iron_ug_sd")]
    assert totals == pytest.approx([1.5e-3, 2e-4, 3 * 55.845, 0.5 * 55.845])
    assert [row["iron_ug"] for row in result["tracers"]] == pytest.approx([55.845, 2 * 55.845])
    shown = cli("measure", "a.mdf", "--tracer=catheter").out
    assert "112 ± 22   0.00050 ± 0.00010" in shown
    assert "iron (µg)  calibration samples" in shown


def test_iron_that_is_known_of_one_tracer_only(cli):
    saved("a.mdf", samples([0.0, 4e-3], frames=2))
    assert "iron (µg)" in cli("measure", "a.mdf", "--curves=c.csv", "-oa.json").out
    assert "total_iron_ug" not in json.loads(Path("a.json").read_text())
    rows = csv.DictReader(io.StringIO(Path("c.csv").read_text()))
    last = [row for row in rows if (row["region"], row["frame"]) == ("total", "2")]
    assert [float(row["samples"]) for row in last] == pytest.approx([2e-3, 1e-3])
    assert (last[0]["iron_ug"], float(last[1]["iron_ug"])) == ("", pytest.approx(4 * 55.845))


@pytest.mark.slow
def test_the_iron_of_a_calibration_reaches_the_report_and_the_table(cli):
    with h5py.File(two_sizes.write_matrix(Path("robot.mdf")), "a") as file:
        file["tracer/concentration"], file["tracer/volume"] = [0.25], [4e-6]
    two_sizes.write(Path("scan.mdf"), two_sizes.letter())
    cli("run", "scan.mdf", "--system-matrix=robot.mdf", "-oa.mdf", "--report=a.html")
    result = json.loads(cli("measure", "a.mdf", "--json").out)
    assert result["total_samples"] == pytest.approx(2, rel=0.1)
    assert result["total_iron_ug"] == pytest.approx(result["total_samples"] * 55.845)
    page = Path("a.html").read_text("utf-8")
    total = with_deviation(result["total_iron_ug"], result["total_iron_ug_sd"])
    assert f"{total} µg of iron" in page


@pytest.mark.parametrize(
    ("value", "deviation", "text"),
    [
        (9232.4, 243.0, "9230 ± 240"),
        (0.012345, 0.000996, "0.0123 ± 0.0010"),
        (-0.00004, 0.13, "0.00 ± 0.13"),
        (2.1512e-7, 3.04e-9, "(2.151 ± 0.030)e-07"),
        (3.14159, None, "3.142"),
    ],
)
def test_a_value_is_rounded_to_its_deviation(value, deviation, text):
    assert with_deviation(value, deviation) == text
