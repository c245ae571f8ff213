"""Many images in one table, regions from a file, standards, and other scanners' images."""

import csv
import io
import json
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from scipy import ndimage

from mpirecon.data.amount import Amount
from mpirecon.measuring import regions
from mpirecon.measuring.image_noise import noise_draws
from mpirecon.measuring.standards import scale_of
from tests.images import PLANE, blob, image_of, saved

TUBES = ["--sphere=a=-7mm,5mm,4mm", "--sphere=b=7mm,5mm,4mm", "--sphere=graft=0,-5mm,4mm"]


def rows_of(outcome):
    return list(csv.DictReader(io.StringIO(outcome.out)))


def correlated(seed):
    white = np.random.default_rng(seed).normal(size=PLANE.size)
    return ndimage.gaussian_filter(white, (1.5, 1.5, 0), mode="wrap")


def foreign(path, seed=0):
    """Tubes of 50 and 8 µg and a graft of 3 µg, in a unit of 7 µg."""
    places = {50: [-7, 5, 0], 8: [7, 5, 0], 3: [0, -5, 0]}
    values = sum(blob(PLANE, at, amount=iron / 7) for iron, at in places.items())
    affine = nibabel.affines.from_matvec(np.diag([0.5, 0.5, 1]), [-11.75, -9.75, 0])
    nibabel.save(nibabel.Nifti1Image(values + 3e3 * correlated(seed), affine), path)
    return path


def test_a_bad_image_is_named_and_the_others_are_measured(cli):
    for day in (1, 2):
        saved(f"={day}.mdf", image_of([blob(PLANE, [0, 0, 0], amount=day)]))
    Path("bad.mdf").write_text("no image")
    outcome = cli(
        "measure", "=1.mdf", "bad.mdf", "=2.mdf", "--sphere=g=0,0,5mm", "--csv", "-ot.json"
    )
    assert outcome.status == 2 and "error: bad.mdf" in outcome.err
    rows = rows_of(outcome)
    assert [row["image"] for row in rows] == ["'=1.mdf"] * 2 + ["bad.mdf"] + ["'=2.mdf"] * 2
    amounts = [float(row["amount"]) for row in rows if row["region"] == "g"]
    assert amounts == pytest.approx([1, 2], rel=0.01) and rows[2]["error"]
    assert len(json.loads(Path("t.json").read_text())["images"]) == 3


@pytest.mark.parametrize(
    "table",
    [
        "image,name,x,y,radius,x2,y2\nday1,g,-5mm,0,4.5mm\nday2.mdf,g,5mm,0,4.5mm\n,left,-0.012,-0.01,,0,0.01",
        "Mouse 3\nImage;Name;x (mm);y (mm);radius (mm);x2 (mm);y2 (mm)\r\n*1;g;-5;0;4,5\r\n"
        "day2;g;5;0;4,5\r\n;left;-12;-10;;0;10\r\n",
    ],
)
def test_regions_from_a_table_differ_from_scan_to_scan(cli, table):
    for day, x in ((1, -5), (2, 5)):
        saved(f"day{day}.mdf", image_of([blob(PLANE, [x, 0, 0])]))
    Path("regions.csv").write_text(table)
    rows = rows_of(cli("measure", "day1.mdf", "day2.mdf", "--regions=regions.csv", "--csv"))
    assert [row["region"] for row in rows] == ["total", "g", "left"] * 2
    assert [float(row["amount"]) for row in rows] == pytest.approx([1, 1, 1, 1, 1, 0], abs=0.01)


def test_the_noise_of_another_scanners_image_keeps_its_correlation():
    disc = regions.sphere("", PLANE, np.array([5e-3, -4e-3, 0]), 3e-3).on(PLANE)
    scatter = np.std([np.sum(disc * correlated(seed)) for seed in range(300)])
    draws = [noise_draws(correlated(n) + blob(PLANE, [-6, 4, 0]) / 1e4) for n in range(8)]
    stated = np.sqrt(np.mean(np.sum(np.concatenate(draws) * disc, axis=(1, 2, 3)) ** 2))
    assert stated == pytest.approx(scatter, rel=0.2)
    assert noise_draws(blob(PLANE, [0, 0, 0]).round()) is None


def test_standards_give_micrograms_and_cells_in_another_scanners_image(cli):
    given = [*TUBES, "--standard=a=50ug", "--standard=b=8ug", "--cell-iron=0.01ng"]
    result = json.loads(cli("measure", foreign("a.nii"), *given, "--json").out)
    graft = result["regions"][2]
    assert abs(graft["iron_ug"] - 3) < 3 * graft["iron_ug_sd"] < 0.6 and graft["is_detected"]
    assert graft["cells"] == pytest.approx(graft["iron_ug"] * 1e5)
    assert "The standards set the scale to ±" in cli("measure", "a.nii", *given).out
    wrong = cli("measure", "a.nii", *TUBES, "--standard=a=50ug", "--standard=b=16ug")
    assert "The standard b reads -4" in wrong.err


def test_the_standards_deviation_covers_the_scale():
    rng, iron, scores = np.random.default_rng(0), {"a": 50, "b": 20, "c": 8}, []
    for _ in range(400):
        read = {name: np.array([2 * value + rng.normal()]) for name, value in iron.items()}
        scale = scale_of({name: Amount(x, np.ones(1), 1.0) for name, x in read.items()}, iron)
        scores.append((2 * scale.factor - 1) / scale.deviation)
    assert 0.8 < np.std(scores) < 1.1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--standard=c=5ug"], "the regions are a, b, graft"),
        (["--standard=a=5"], "a bare number is in mol"),
        (["--standard=5ug"], "each region once"),
        (["--sphere=c=8mm,-7mm,2mm", "--standard=c=5ug"], "no tracer is detected"),
        (["--cell-iron=1ng"], "give --standard"),
        (["--regions=other.csv"], "no row is for a.nii"),
        (["--regions=typo.csv"], "'nme' is unknown"),
    ],
)
def test_refusals(refused, arguments, cause):
    Path("other.csv").write_text("image,x,y,radius\nb.nii,0,0,3mm")
    Path("typo.csv").write_text("nme,x,y,radius\nb,0,0,3mm")
    assert cause in refused("measure", foreign("a.nii"), *TUBES, *arguments)


def older_image(frames=4, **values):
    with h5py.File("old.mdf", "w") as file:
        data = file.create_dataset("reconstruction/data", (frames, 27, 1), "f4")
        if frames == 4:
            data[2] = 1
        file["reconstruction/size"], file["reconstruction/fieldOfView"] = [3] * 3, [6e-3] * 3
        file.update(values)
    return "old.mdf"


def test_an_older_image_has_its_own_times_or_none(cli, refused):
    names = {"acquisition/drivefield/period": 0.02, "reconstruction/parameters/nAverages": 3}
    timed = json.loads(cli("measure", older_image(**names), "--json").out)
    assert timed["tracers"][0]["time_to_peak"] == pytest.approx(0.12)
    untimed = json.loads(cli("measure", older_image(), "--json", "--curves=c.csv").out)
    assert (untimed["times"], untimed["tracers"][0]["time_to_peak"]) == (None, None)
    assert "of that was written" in refused("measure", older_image(30_000_000))
