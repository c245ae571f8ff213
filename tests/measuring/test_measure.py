import csv
import io
import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import mpirecon
from mpirecon.commands.measure import GivenRegions, measure_image
from mpirecon.config.shapes import parse_box, parse_sphere
from mpirecon.data.verdict import Verdict
from tests import reference
from tests.conftest import KNOWN
from tests.images import PLANE, VOLUME, blob, image_of, saved, two_tracers


def measured(image, **regions):
    return measure_image(image, GivenRegions(**regions))


def column(result, key):
    return np.array([region[key] for region in result["regions"]])


@pytest.mark.parametrize(("grid", "z"), [(PLANE, 0), (VOLUME, 0.5)])
def test_two_gaussians_give_their_amounts_centres_and_widths(grid, z):
    centres = np.array([[-5.3, 2.1, z], [5.6, -3.4, -z]])
    volume = blob(grid, centres[0], 4, amount=2) + blob(grid, centres[1], [3, 5, 4])
    result = measured(image_of([volume], grid))
    assert result["total"] == pytest.approx(3)
    np.testing.assert_allclose(column(result, "amount"), [2, 1], rtol=0.04)
    np.testing.assert_allclose(column(result, "center") * 1e3, centres, atol=0.05)
    widths = [[4, 4, 4], [3, 5, 4]] if z else [[4, 4, 1], [3, 5, 1]]
    np.testing.assert_allclose(column(result, "fwhm") * 1e3, widths, rtol=0.05)
    assert result["regions"][0]["peak"] == pytest.approx(volume.max())


@pytest.mark.parametrize(
    ("volume", "count"),
    [
        (np.zeros(PLANE.size), 0),
        (-np.ones(PLANE.size), 0),
        (np.ones(PLANE.size), 1),
        (blob(PLANE, [-1.75, 0, 0]) + blob(PLANE, [1.75, 0, 0]), 1),  # a shallow dip
        (blob(PLANE, [-3, 0, 0]) + blob(PLANE, [3, 0, 0]), 2),
        (blob(PLANE, [-6, 0, 0]) + blob(PLANE, [12, 10, 0], amount=1 / 30), 2),
    ],
)
def test_how_many_regions_are_found(volume, count):
    assert len(measured(image_of([volume]))["regions"]) == count


def test_the_deviation_is_the_scatter_of_repeats_and_noise_is_no_region():
    draws = np.random.default_rng(0).normal(0, 6000, (400, *PLANE.size))
    images = [
        image_of([blob(PLANE, [0, 0, 0]) + d], noise_samples=draws[:200]) for d in draws[200:]
    ]
    results = [measured(image, spheres=["0,0,4mm"]) for image in images]
    amounts = [result["regions"][0]["amount"] for result in results]
    assert results[0]["regions"][0]["amount_sd"] == pytest.approx(np.std(amounts), rel=0.2)
    assert results[0]["total_sd"] == pytest.approx(np.std([r["total"] for r in results]), rel=0.2)
    assert len(measured(images[0])["regions"]) == 1


@pytest.mark.parametrize(
    ("grid", "sphere", "box", "cubic_mm"),
    [
        (PLANE, "1mm,-2mm,3.3mm", "4.1mm,2mm,-1mm,-0.3mm", [np.pi * 3.3**2, 5.1 * 2.3]),
        (VOLUME, (0, 0, 1e-3, 4e-3), "0,0,0,2.5mm,3mm,9mm", [4 / 3 * np.pi * 4**3, 2.5 * 3 * 6]),
    ],
)
def test_spheres_and_boxes_hold_their_volume(grid, sphere, box, cubic_mm):
    result = measured(image_of([np.ones(grid.size)], grid), spheres=[sphere], boxes=[box])
    np.testing.assert_allclose(column(result, "amount") * 1e6, cubic_mm, rtol=0.01)


def test_labels_on_another_grid_with_turned_axes(cli):
    values = np.zeros((40, 48, 6), np.int16)  # indexed by y, falling x and z
    values[:, :24], values[:, 24:], values[0, 0, 5] = 7, 3, 9
    affine = np.array([[0, -0.5, 0, 11.75], [0.5, 0, 0, -9.75], [0, 0, 3, -7.5], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(values, affine), "labels.nii.gz")
    volume = blob(VOLUME, [-6, 2, 0], amount=2) + blob(VOLUME, [6, 0, 1])
    saved("image.mdf", image_of([volume], VOLUME))
    outcome = cli("measure", "image.mdf", "--labels", "labels.nii.gz", "--json")
    amounts = {row["name"]: row["amount"] for row in json.loads(outcome.out)["regions"]}
    assert amounts == pytest.approx({"label 3": 2, "label 7": 1}, rel=1e-3)
    assert "1 label outside" in outcome.err


def test_a_series_gives_curves_and_times_to_peak(cli):
    early, late = np.array([[0, 3, 1, 0, 0], [0, 0, 1, 2, 4]])
    frames = [
        blob(PLANE, [-6, 0, 0], amount=a) + blob(PLANE, [6, 0, 0], amount=b)
        for a, b in zip(early, late, strict=True)
    ]
    saved("series.mdf", image_of(frames, interval=0.5))
    arguments = ("-o", "all.json", "--curves", "curves.csv", "--plot", "curves.png")
    assert "time to peak" in cli("measure", "series.mdf", *arguments).out
    result = json.loads(Path("all.json").read_text())
    np.testing.assert_allclose(column(result, "curve"), [late, early], rtol=0.03, atol=1e-6)
    assert column(result, "time_to_peak").tolist() == [2, 0.5]
    assert result["total"] == pytest.approx((early + late).mean())
    rows = list(csv.DictReader(io.StringIO(Path("curves.csv").read_text())))
    totals = [float(row["amount"]) for row in rows if row["region"] == "total"]
    assert (len(rows), totals) == (15, pytest.approx(early + late))
    assert Image.open("curves.png").height > 600
    one = json.loads(cli("measure", "series.mdf", "--frame", 2, "--json").out)
    assert (one["total"], len(one["regions"])) == (pytest.approx(3), 1)


def test_each_tracer_keeps_its_amount_in_mol_and_micrograms(cli):
    saved("two.mdf", two_tracers(unit="mol(Fe)/L", verdict=Verdict("bad", "It is noise.")))
    outcome = cli("measure", "two.mdf", "--csv", "--sphere", "=1+1=6mm,-3mm,5mm")
    rows = list(csv.DictReader(io.StringIO(outcome.out)))
    assert [(row["tracer"], row["region"], row["unit"]) for row in rows] == [
        (tracer, region, "mol") for tracer in ("blood", "catheter") for region in ("total", "'=1+1")
    ]
    iron = [float(row["iron_ug"]) / 55.845e6 for row in rows]
    assert iron == pytest.approx([1, 0, 0.5, 0.5], abs=1e-3)
    assert float(rows[3]["center_x"]) == pytest.approx(6e-3, rel=1e-3)
    assert "bad. It is noise." in outcome.err
    table = cli("measure", "two.mdf", "--tracer", "catheter").out
    assert "iron (µg)" in table and "6.0, -3.0" in table


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--sphere", "5,-3,2"], "a bare number is in m"),
        (["--sphere", "5mm,2mm"], "x,y,radius"),
        (["--sphere", "0,0,-1mm"], "positive"),
        (["--box", "20mm,0,30mm,1mm"], "x -12 to 12 mm"),
        (["--frame", 2], "1 to 1"),
        (["--curves", "c.csv"], "series"),
        (["--plot", "image.mdf"], ".png"),
        (["--labels", "none.nii"], "no such file"),
        (["--labels", "image.mdf"], "NIfTI"),
        (["--labels", "cut.nii"], "NIfTI"),
        (["--labels", "image.nii"], "not a label image"),
        (["--labels", "far.nii"], "no label lies"),
    ],
)
def test_refusals(cli, refused, arguments, cause):
    cli("export", saved("image.mdf", image_of([blob(PLANE, [0, 0, 0])])), "-o", "image.nii")
    Path("cut.nii").write_bytes(Path("image.nii").read_bytes()[:600])
    far = nibabel.affines.from_matvec(np.eye(3), [90, 0, 0])
    nibabel.save(nibabel.Nifti1Image(np.ones((2, 2, 2), np.uint8), far), "far.nii")
    assert cause in refused("measure", "image.mdf", *arguments)


@given(st.lists(st.sampled_from(["1mm", "0", "-2e-3", "a=", "=", "nan", "1e999", " ", "µm"])))
def test_a_shape_parses_to_finite_lengths_or_is_refused(parts):
    for parse in (parse_sphere, parse_box):
        try:
            _, *lengths = parse(",".join(parts), PLANE)
        except ValueError:
            continue
        assert all(np.isfinite(length).all() for length in lengths)


def reconstructed_points(folder, amounts, seed):
    spectrum = reference.coil_spectrum(amounts=np.array(amounts), tau=2e-6)
    scan = reference.write(
        folder / "scan.mdf", reference.scan_values(spectrum, snr=1000, seed=seed)
    )
    mpirecon.run(scan, folder / "image.mdf", parameters=KNOWN)
    return folder / "image.mdf"


def test_two_dots_and_a_dilution_from_the_independent_scanner(cli, tmp_path):
    def result(amounts, seed=0):
        return json.loads(
            cli("measure", reconstructed_points(tmp_path, amounts, seed), "--json").out
        )

    pair = result([1, 0.5])
    np.testing.assert_allclose(column(pair, "amount"), [1e3, 500], rtol=0.05)
    np.testing.assert_allclose(column(pair, "center"), reference.POINTS, atol=3e-4)
    assert result([1 / 30, 0], seed=1)["total"] == pytest.approx(1e3 / 30, rel=0.1)
