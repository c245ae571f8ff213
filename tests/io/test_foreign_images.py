"""Images from other programs. All but the exports are written with their library alone."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile

from mpirecon import InputError
from mpirecon.io.images import open_image
from mpirecon.physics.grid import Grid
from tests.images import blob, image_of, saved

GRID = Grid(np.array([8, 6, 5]), np.array([8, 9, 10]) * 1e-3, np.array([2, -1, 3]) / 1e3, (0, 1, 2))
PLANE = Grid(np.array([8, 1, 5]), GRID.fov, GRID.centre, (0, 2))
VALUES = np.arange(240, dtype=np.uint16).reshape(8, 6, 5)


def read(path, voxel_size=None):
    with open_image(Path(path), voxel_size) as image:
        return image


def check(image, centre=GRID.centre):
    np.testing.assert_array_equal(image.frames.all()[0], VALUES)
    np.testing.assert_allclose([image.grid.fov, image.grid.centre], [GRID.fov, centre], atol=1e-8)


def write_slices(folder, levels=range(5), **more):
    """Axial slices as scanners store them: columns run to the left, and rows to the back."""
    folder.mkdir(exist_ok=True)
    for level in levels:
        plane = pydicom.Dataset()
        plane.set_pixel_data(2 * VALUES[::-1, ::-1, level].T.copy(), "MONOCHROME2", 16)
        attributes = {
            "SOPClassUID": pydicom.uid.MRImageStorage,
            "SeriesInstanceUID": "1.2.3",
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
            "ImagePositionPatient": [-5.5, -2.75, 2 * level - 1],
            "PixelSpacing": [1.5, 1],
            "RescaleSlope": 0.5,
        }
        plane.update(attributes | more)
        plane.save_as(folder / plane.SOPInstanceUID, enforce_file_format=True)
    return folder


@pytest.mark.parametrize("ending", ["nii.gz", "dcm", "tif"])
@pytest.mark.parametrize(("grid", "frames"), [(GRID, 1), (GRID, 3), (PLANE, 1), (PLANE, 2)])
def test_an_export_reads_back(cli, ending, grid, frames):
    ours = image_of(np.random.default_rng(0).normal(size=(frames, *grid.size)), grid)
    cli("export", saved("a.mdf", ours), "-o", f"a.{ending}")
    image = read(f"a.{ending}")
    np.testing.assert_allclose(image.frames.all(), ours.frames.all(), atol=2e-4)
    np.testing.assert_allclose(image.grid.box, grid.box, atol=1e-8)
    np.testing.assert_allclose(image.timing.times, ours.timing.times, atol=1e-6)
    assert image.grid.axes == grid.axes


def test_a_turned_and_mirrored_nifti(tmp_path):
    affine = [[0, 0, -1, 5.5], [1.5, 0, 0, -4.75], [0, 2, 0, -1], [0, 0, 0, 1]]
    stored = nibabel.Nifti1Image(VALUES[::-1].transpose(1, 2, 0), np.array(affine))
    nibabel.save(stored, tmp_path / "a.nii")
    check(read(tmp_path / "a.nii"))


def test_an_oblique_nifti_keeps_its_amount_and_place(tmp_path):
    own = Grid(np.array([30, 30, 1]), np.array([30, 30, 1]) * 1e-3, np.array([14.5e-3] * 3), (0, 1))
    affine = np.array([[0.8, -0.6, 0, 0], [0.6, 0.8, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(blob(own, [10, 20, 14.5], 5), affine), tmp_path / "a.nii")
    image = read(tmp_path / "a.nii")
    amounts = image.frames.all().ravel() * image.grid.voxel_volume * 1e3
    assert amounts.sum() == pytest.approx(1, rel=0.01)
    assert amounts @ image.grid.points() * 1e3 == pytest.approx([-4, 22, 0], abs=0.1)


def test_a_folder_of_slices_in_any_order_and_at_two_times(tmp_path):
    folder = write_slices(tmp_path / "a", AcquisitionTime="120001.5", RescaleSlope=1)
    write_slices(folder, AcquisitionTime="115959")
    (folder / "notes.txt").write_text("mouse 3")
    check(image := read(folder))
    assert image.timing.times.tolist() == [0, 2.5]


@pytest.mark.parametrize(
    ("levels", "more", "message"),
    [
        ([4], {}, "unevenly spaced.*--voxel-size"),
        ([3], {"PixelSpacing": [1, 1]}, "differ in pixel size"),
        ([3], {"SeriesInstanceUID": "1.2.4"}, "2 DICOM series"),
        ([2], {}, "unequal numbers of frames"),
    ],
)
def test_slices_that_do_not_make_a_volume(tmp_path, levels, more, message):
    with pytest.raises(InputError, match=message):
        read(write_slices(write_slices(tmp_path / "a", range(3)), levels, **more))


def test_an_ome_tiff(tmp_path):
    sizes = {"PhysicalSizeX": 1000, "PhysicalSizeY": 1500, "PhysicalSizeZ": 2000, "axes": "ZYX"}
    tifffile.imwrite(tmp_path / "a.ome.tif", VALUES.T, metadata=sizes)
    check(read(tmp_path / "a.ome.tif"), np.zeros(3))


@pytest.mark.parametrize("name", ["a.tif", "a.nii"])
def test_missing_geometry_is_asked_for_and_taken(cli, refused, name):
    tifffile.imwrite("a.tif", VALUES.T, resolution=(72, 72))
    nibabel.save(nibabel.Nifti1Image(VALUES, None), "a.nii")
    assert "--voxel-size" in refused("inspect", name)
    assert "one for each" in refused("inspect", name, "--voxel-size", "1mm,2mm")
    check(read(name, "1mm,1.5mm,2mm"), np.zeros(3))
    assert json.loads(cli("inspect", name, "--voxel-size=1mm", "--json").out)["size"] == [8, 6, 5]
    assert cli("compare", name, name, "--voxel-size=1mm", "--min-psnr=99").status == 0


@pytest.mark.parametrize("ending", ["nii", "dcm", "tif"])
def test_a_file_that_is_cut_short_is_named(cli, refused, ending):
    cli("export", saved("a.mdf", image_of([VALUES], GRID)), "-o", path := Path(f"a.{ending}"))
    path.write_bytes(path.read_bytes()[:700])
    assert f"{path}: cannot be read" in refused("export", path, "-o", "b.png")
