"""DICOM, and the times of exported series."""

import os
import shutil
import subprocess
from dataclasses import replace
from datetime import datetime

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile

from mpirecon.data.signal import Timing
from mpirecon.io.formats.dicom import plain_unit, write_dicom
from mpirecon.physics.grid import Grid
from tests.images import PLANE, blob, image_of, saved, two_tracers

UNEVEN = Timing(np.array([0.5, 1, 3.5]), 0.5, 1)


def random_image(size, timing=UNEVEN):
    axes = tuple(np.flatnonzero(np.array(size) > 1))
    grid = Grid(np.array(size), np.array([8e-3, 15e-3, 4e-3]), np.array([1e-3, -2e-3, 5e-3]), axes)
    values = np.random.default_rng(0).uniform(-1e-6, 1e-5, (len(timing.times), *size))
    return replace(image_of(values, grid, "mol(Fe)/L"), timing=timing)


@pytest.mark.parametrize("size", [(4, 5, 3), (4, 5, 1), (4, 1, 3), (1, 5, 3), (4, 1, 1)])
def test_each_dicom_pixel_has_the_place_time_and_value_of_its_voxel(cli, size):
    image = random_image(size)
    with h5py.File(saved("image.mdf", image), "a") as file:
        file["acquisition/startTime"] = "2024-02-29T23:59:59.000"
    assert cli("export", "image.mdf", "-o", "a.dcm")[::2] == (0, "")
    stored, values = pydicom.dcmread("a.dcm"), image.frames.all()
    shared = stored.SharedFunctionalGroupsSequence[0]
    along_row, along_column = np.reshape(shared[0x00209116][0].ImageOrientationPatient, (2, 3))
    row_step, column_step = shared.PixelMeasuresSequence[0].PixelSpacing
    pixels = 1e-9 * (stored.pixel_array * stored.RescaleSlope + stored.RescaleIntercept)
    found = np.full(values.shape, np.nan)
    for groups, plane in zip(stored.PerFrameFunctionalGroupsSequence, pixels, strict=True):
        content = groups.FrameContentSequence[0]
        begin = pydicom.valuerep.DT(content.FrameAcquisitionDateTime)
        frame = content.TemporalPositionIndex - 1
        assert (begin - datetime(2024, 2, 29, 23, 59, 59)).total_seconds() == UNEVEN.times[frame]
        for (row, column), value in np.ndenumerate(plane.reshape(stored.Rows, stored.Columns)):
            place = np.array(groups.PlanePositionSequence[0].ImagePositionPatient)
            place += along_row * column * column_step + along_column * row * row_step
            index = (place * [-1e-3, -1e-3, 1e-3] - image.grid.box[0]) / image.grid.spacing - 0.5
            assert index == pytest.approx(index.round(), abs=1e-6)
            found[frame, *index.round().astype(int)] = value
    np.testing.assert_allclose(found, values, rtol=0, atol=1.1e-5 / 2**16)
    assert stored.RescaleType == "nmol(Fe)/L"


@pytest.mark.parametrize("part", [[], ["--frame=1"], ["--frame=1", "--slice=z=5mm"]])
def test_a_validator_accepts_the_dicom_file(cli, part):
    if not shutil.which("dciodvfy") and not os.environ.get("MPIRECON_NEED_DICOM_TOOLS"):
        pytest.skip("needs dciodvfy of dicom3tools")
    with h5py.File(saved("image.mdf", random_image((4, 5, 3))), "a") as file:
        file["experiment/subject"] = file["experiment/name"] = "Mäuse\\=\n" * 20
    cli("export", "image.mdf", "-o", "a.dcm", *part)
    said = subprocess.run(["dciodvfy", "a.dcm"], capture_output=True, errors="replace").stderr
    assert "MultiframeGrayscaleWordSCImage" in said
    assert [line for line in said.splitlines() if line.startswith("Error")] == []


def test_a_dicom_export_joins_the_study_of_a_reference(cli, refused):
    cli("export", saved("image.mdf", image_of([blob(PLANE, [0, 0, 0])])), "-o", "alone.dcm")
    reference = pydicom.dcmread("alone.dcm")
    shared = {"PatientName": "Maus^Ä", "StudyInstanceUID": "1.2.3", "FrameOfReferenceUID": "1.2.4"}
    shared |= {
        "PatientSpeciesDescription": "Mäuse",
        "IssuerOfPatientID": "lab",
        "PatientWeight": 0.02,
    }
    reference.update(shared | {"SpecificCharacterSet": "ISO_IR 100"})
    reference.save_as("mr.dcm")
    assert cli("export", "image.mdf", "-o", "a.dcm", "--reference", "mr.dcm").status == 0
    joined = pydicom.dcmread("a.dcm")
    assert {name: joined.get(name) for name in shared} == shared
    assert joined.SOPInstanceUID != reference.SOPInstanceUID
    assert "is an input" in refused("export", "image.mdf", "-o", "mr.dcm", "--reference", "mr.dcm")
    assert "MR or CT series" in refused(
        "export", "image.mdf", "-o", "b.dcm", "--reference", "image.mdf"
    )
    assert "--tracer" in refused("export", saved("two.mdf", two_tracers()), "-o", "b.dcm")


@pytest.mark.parametrize(("times", "warnings"), [([0.5, 1, 3.5], 2), ([0.5, 2, 3.5], 0)])
def test_a_format_with_one_time_step_says_when_that_is_not_enough(cli, times, warnings):
    saved("image.mdf", random_image((4, 5, 1), Timing(np.array(times), 0.5, 1)))
    outcome = cli("export", "image.mdf", "-o", "a.nii", "-o", "a.tif", "-o", "a.dcm")
    assert outcome.err.count("uneven times") == outcome.err.count("up to 1 s") == warnings
    with tifffile.TiffFile("a.tif") as tiff:
        assert tiff.imagej_metadata["finterval"] == nibabel.load("a.nii").header["pixdim"][4] == 1.5


@pytest.mark.parametrize("peak", [1e-3, 0.7, 1e7, 1e13])
def test_dicom_values_and_window_suit_a_viewer_that_rounds(tmp_path, peak):
    write_dicom(tmp_path / "a.dcm", image_of([peak * blob(PLANE, [0, 0, 0])]), {})
    stored = pydicom.dcmread(tmp_path / "a.dcm")
    values = stored.pixel_array * stored.RescaleSlope + stored.RescaleIntercept
    assert 256 <= values.max() == pytest.approx(stored.WindowWidth, rel=1e-4)
    assert values.max() < 2**31
    expected = peak * blob(PLANE, [0, 0, 0]).max()
    assert values.max() * plain_unit(stored.RescaleType)[0] == pytest.approx(expected, rel=1e-4)
    assert stored.SliceThickness == stored.SpacingBetweenSlices == PLANE.spacing[2] * 1e3
    assert stored.StudyDate and not stored.file_meta.TransferSyntaxUID.is_implicit_VR


def test_dicom_exports_that_differ_in_anything_have_other_identifiers(tmp_path):
    image = random_image((4, 5, 1))
    longer = replace(image, timing=Timing(UNEVEN.times, 0.25, 1))
    exports = [(image, {}), (longer, {}), (replace(image, unit="a.u."), {})]
    exports += [(image, {"experiment/name": "b"}), (image, {})]
    found = []
    for each, header in exports:
        write_dicom(tmp_path / "a.dcm", each, header)
        found.append(pydicom.dcmread(tmp_path / "a.dcm").SOPInstanceUID)
    assert (len(set(found)), found[-1]) == (4, found[0])
