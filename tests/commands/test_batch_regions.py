"""A batch that measures regions, and carries the user's columns into its tables."""

import csv
import io
from pathlib import Path

import pytest

from tests.commands.test_batch import summary
from tests.conftest import KNOWN, QUICK, sets
from tests.reference import scan_values, write

OPTIONS = sets(
    KNOWN | QUICK | {"grid.size": 12, "deconvolve.iterations": 3, "output.picture": False}
)


def regions():
    with open("out/regions.csv", encoding="utf-8-sig") as file:
        return {(row["image"], row["region"]): row for row in csv.DictReader(file)}


@pytest.fixture
def batch(cli, in_process):
    for seed, name in enumerate("ab"):
        write(f"{name}.mdf", scan_values(seed=seed))
    Path("list.csv").write_text(
        "scan,name,Animal,day,status\na.mdf,,007,-1,ill\nb.mdf,late,=m,3,\n"
    )
    return lambda *options: cli("batch", "list.csv", "-o", "out", *OPTIONS, *options)


def test_regions_are_measured_as_by_measure_and_again_without_reconstructing(batch, cli):
    Path("r.csv").write_text("name,x,y,radius,image\nall,0,0,9mm,\nof b,0,2mm,5mm,b\n")
    assert batch("--regions", "r.csv").status == 0
    found = regions()
    assert [name for image, name in found if image == "late.mdf"] == ["total", "all", "of b"]
    alone = cli("measure", "out/a.mdf", "--sphere", "all=0,0,9mm", "--csv").out
    row = found["a.mdf", "all"]
    assert row["amount"] == [*csv.DictReader(io.StringIO(alone))][1]["amount"]
    assert (row["Animal"], row["day"], found["late.mdf", "all"]["Animal"]) == ("007", "-1", "'=m")
    assert (summary()["a"]["status"], summary()["a"]["note_status"]) == ("done", "ill")

    assert batch("--sphere=tube=0,0,9mm", "--standard=tube=5ug", "--cell-iron=10pg").status == 0
    assert {row["status"] for row in summary().values()} == {"skipped"}
    assert {name for _, name in regions()} == {"total", "tube"}
    assert float(regions()["a.mdf", "tube"]["cells"]) == pytest.approx(5e5)

    Path("list.csv").write_text("scan\na.mdf")
    batch("--force")
    assert {image for image, _ in regions()} == {"late.mdf"}


def test_a_failed_measurement_keeps_the_image_and_a_column_added_by_hand(batch):
    Path("list.csv").write_text("scan\na.mdf")
    outcome = batch("--sphere", "far=0.2,0,1mm")
    assert (outcome.status, summary()["a"]["status"]) == (2, "done")
    assert "holds no part of the image" in regions()["a.mdf", ""]["error"]
    assert "holds no part of the image" in outcome.err
    path = Path("out/summary.csv")
    path.write_text(path.read_text().replace("\n", ",mine\n"))
    assert batch().status == 0
    assert summary()["a"]["mine"] == "mine"
