"""Regions that the image holds only in part."""

import json

import nibabel
import numpy as np
import pytest

from mpirecon import InputError
from mpirecon.commands.measure import GivenRegions, measure_image
from mpirecon.measuring import regions
from tests.images import PLANE, VOLUME, blob, image_of, saved


@pytest.mark.parametrize(
    ("grid", "expected"),
    [(PLANE, 1 / 3 - np.sqrt(3) / (4 * np.pi)), (VOLUME, 5 / 32)],  # a segment and a cap
)
def test_the_share_of_a_sphere_beyond_the_border(grid, expected):
    region = regions.sphere("", grid, np.array([10e-3, 0, 0]), 4e-3)
    assert region.outside == pytest.approx(expected, abs=0.01)


def test_given_regions_announce_what_is_missing(cli):
    values = np.zeros((30, 4, 9), np.uint8)  # x from 0 to 30 mm, and z from -9 to 9 mm
    values[8:24, :2, 4], values[:4, 2:], values[20:, 2:, 0] = 1, 2, 2
    affine = np.array([[1, 0, 0, 0.5], [0, 1, 0, 0.5], [0, 0, 2, -8], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(values, affine), "labels.nii")
    saved("a.mdf", image_of([np.ones(PLANE.size)]))
    given = ["--box=0,0,24mm,20mm", "--box=-12mm,-10mm,0,10mm", "--sphere=0,0,10mm"]
    outcome = cli("measure", "a.mdf", *given, "--labels=labels.nii", "--json")
    assert [line.split(" lies outside")[0] for line in outcome.err.splitlines()] == [
        "warning: 75% of box 1",
        "warning: 75% of label 1",
    ]
    cut = [row["name"] for row in json.loads(outcome.out)["regions"] if row["is_cut"]]
    assert cut == ["box 1", "label 1"]


@pytest.mark.parametrize(("grid", "centre"), [(PLANE, [11.5, 3, 0]), (VOLUME, [6, 0, -5.5])])
def test_a_found_region_at_the_edge_is_announced(caplog, grid, centre):
    volume = blob(grid, [-8, 0, 0], amount=2) + blob(grid, centre)
    result = measure_image(image_of([volume], grid), GivenRegions())
    assert [row["is_cut"] for row in result["regions"]] == [False, True]
    assert "The edge of the image cuts region 2," in caplog.text


def test_a_plane_counts_only_where_a_shape_meets_it(caplog):
    image = image_of([np.ones(PLANE.size)])
    for given in ({"spheres": ["0,0,6mm,5mm"]}, {"boxes": ["0,0,-1mm,5mm,5mm,-3mm"]}):
        with pytest.raises(InputError, match=r"z -0\.5 to 0\.5 mm"):
            measure_image(image, GivenRegions(**given))
    result = measure_image(image, GivenRegions(["0,0,3.5mm,5mm"], ["0,0,0,5mm,5mm,0"]))
    square_mm = [row["amount"] * 1e6 for row in result["regions"]]
    assert square_mm == pytest.approx([np.pi * 4**2, 25], rel=0.01)
    assert "The centre of sphere 1 lies off the image" in caplog.text
