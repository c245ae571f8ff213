"""Receivers, gradients, offsets and drives that a file leaves out or states wrongly."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpirecon
from mpirecon import InputError
from mpirecon.io.scans import open_scan
from tests import reference
from tests.conftest import KNOWN, QUICK, config_of, preprocessed
from tests.reference import GRADIENT, relative_error, scan_values, write

DATA, FLAGS = "measurement/data", "measurement/isBackgroundFrame"
DRIVE, RECEIVER = "acquisition/drivefield/", "acquisition/receiver/"
TF, OFFSET = RECEIVER + "transferFunction", "acquisition/offsetField"
BASE = scan_values()
OFFSETS = np.array([[-6e-3, 0, 0], [6e-3, 2e-3, 0]])


def stored(channels, values=BASE):
    picked = {DATA: values[DATA][:, :, channels], TF: values[TF][channels]}
    return values | picked | {RECEIVER + "numChannels": len(channels)}


def two_patches(offsets=OFFSETS, **model):
    """One point, with each patch for two periods."""
    fields = [reference.drive_field() + offset for offset in offsets.repeat(2, axis=0)]
    spectra = [
        reference.coil_spectrum(reference.POINTS[:1], [1], field, 2e-6, **model) for field in fields
    ]
    data = [scan_values(spectrum, seed=seed)[DATA] for seed, spectrum in enumerate(spectra)]
    return BASE | {
        DATA: np.concatenate(data, axis=1),
        "acquisition/numPeriodsPerFrame": 4,
        OFFSET: offsets.repeat(2, axis=0)[:, None],
    }


@pytest.mark.parametrize(
    ("channels", "receivers"),
    [([1, 0, 2], ["y", "x", "z"]), ([2, 2, 0, 1], ["unused", "z", "x", "y"]), ([1, 0], ["y", "x"])],
)
def test_receivers_in_another_order(tmp_path, scan, channels, receivers):
    values, expected = stored(channels), preprocessed(scan, KNOWN)[1]
    path, settings = write(tmp_path / "scan.mdf", values), {"preprocess.receivers": receivers}
    assert relative_error(preprocessed(path, KNOWN | settings)[1], expected) < 1e-9

    # A background and a transfer function from the same scanner are in the same order.
    bare = write(tmp_path / "bare.mdf", values | {TF: None, DATA: values[DATA][:3], FLAGS: None})
    empty = write(tmp_path / "empty.mdf", values | {DATA: values[DATA][3:], FLAGS: None})
    settings["preprocess.analog_transfer_function"] = path
    assert relative_error(preprocessed(bare, KNOWN | settings, empty)[1], expected) < 1e-9


def test_a_scan_of_the_y_z_plane_with_just_those_receivers(tmp_path):
    turned = {
        DRIVE + "divider": [99, 102, 96],
        DRIVE + "strength": [[[0], [12e-3], [12e-3]]],
        "acquisition/gradient": [2.0, -1, -1],
    }
    one_point = scan_values(reference.coil_spectrum([[5e-3, -3e-3, 0]], [1], tau=2e-6))
    path = write(tmp_path / "scan.mdf", stored([0, 1], one_point) | turned)
    result = mpirecon.reconstruct(path, parameters=KNOWN | QUICK)
    np.testing.assert_allclose(reference.centroid(result), [0, 5e-3, -3e-3], atol=4e-4)


@pytest.mark.parametrize(
    ("driven", "count", "parameters", "expected"),
    [
        ("x", 2, {}, (0, 1)),
        ("z", 1, {}, (2,)),
        ("z", 2, {}, (0, 2)),
        ("xz", 2, {}, (0, 2)),
        ("xy", 1, {"preprocess.channels": "x"}, (0,)),
        ("xy", 1, {}, r"to \[x\] or \[y\]"),
        ("y", 2, {}, r"to \[x, y\] or \[y, z\]"),
        ("xyz", 2, {}, r"to \[x, y\] or \[x, z\] or \[y, z\]"),
    ],
)
def test_receivers_are_inferred_or_asked_for(tmp_path, driven, count, parameters, expected):
    drive = {
        DRIVE + "strength": [[[12e-3 * (axis in driven)] for axis in "xyz"]],
        DRIVE + "divider": [102, 96, 68],
    }
    path = write(tmp_path / "scan.mdf", stored([*range(count)]) | drive)
    opening = open_scan(path, config_of(parameters).preprocess)
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected), opening:
            pass
    else:
        with opening as scan:
            assert scan.recording.receivers == expected


@pytest.mark.parametrize("gradient", [[-1, -1, 2], GRADIENT, GRADIENT.ravel().tolist()])
def test_a_gradient_and_offsets_in_place_of_the_files(tmp_path, gradient):
    values = two_patches()
    expected, spectra, _ = preprocessed(write(tmp_path / "whole.mdf", values), KNOWN)
    path = write(tmp_path / "bare.mdf", values | {OFFSET: None, "acquisition/gradient": None})
    given = {"preprocess.gradient": gradient, "preprocess.offsets": ["-6 mT", 0, 0, "6mT", 2e-3, 0]}
    signal, ours, _ = preprocessed(path, KNOWN | given)
    np.testing.assert_allclose(signal.sequence.positions, expected.sequence.positions)
    np.testing.assert_allclose(ours, spectra)


@pytest.mark.slow
def test_given_fields_are_recorded_and_pass_through_the_stages(cli):
    write("scan.mdf", two_patches() | {OFFSET: None, "acquisition/gradient": None})
    given = {"preprocess.gradient": [-1, -1, 2], "preprocess.offsets": OFFSETS.tolist()}
    options = [f"--set={key}={value}" for key, value in (KNOWN | QUICK | given).items()]
    assert cli("preprocess", "scan.mdf", "-o", "signal.h5", *options).status == 0
    assert cli("adapt", "signal.h5", "-o", "adapted.h5").status == 0
    assert cli("deconvolve", "adapted.h5", "-o", "image.mdf").status == 0
    image = mpirecon.load("image.mdf")
    np.testing.assert_allclose(image.parameters["preprocess.offsets"], OFFSETS)
    np.testing.assert_allclose(reference.centroid(image), reference.POINTS[0], atol=8e-4)


@pytest.mark.parametrize(("setting", "axes"), [(True, [0, 1, 2]), (["y"], [1])])
def test_a_negated_drive_leaves_the_patches_in_their_places(tmp_path, setting, axes):
    phase = BASE[DRIVE + "phase"].copy()
    phase[:, axes] -= np.pi
    path = write(tmp_path / "scan.mdf", two_patches() | {DRIVE + "phase": phase})
    signal = preprocessed(path, KNOWN | {"preprocess.negate_drive": setting})[0]
    expected = reference.drive_field() + OFFSETS[:, None]
    np.testing.assert_allclose(signal.sequence.field, expected, atol=1e-12)


@pytest.mark.parametrize("tilt", [0.002, 0.05])
def test_a_tilted_gradient_is_still_a_plane(tmp_path, tilt):
    gradient = GRADIENT + tilt * np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]])
    values = two_patches(gradient=gradient) | {"acquisition/gradient": gradient}
    result = mpirecon.reconstruct(write(tmp_path / "scan.mdf", values), parameters=KNOWN | QUICK)
    assert result.data.shape == (1, 20, 20, 1)
    np.testing.assert_allclose(reference.centroid(result), reference.POINTS[0], atol=8e-4)

    stacked = values | {OFFSET: np.outer([0, 0, 1, 1], [0, 0, 2e-3])}
    with open_scan(write(tmp_path / "stack.mdf", stacked)) as scan:
        sequence = scan.recording.acquisition.sequence(np.arange(2))
    np.testing.assert_allclose(sequence.plane_distance, [0, 0, 1e-3], rtol=0.01)


@given(st.recursive(st.floats(-2, 2) | st.text(max_size=3) | st.none(), st.lists, max_leaves=12))
@pytest.mark.slow
def test_any_value_is_a_list_of_offsets_or_is_refused(value):
    try:
        offsets = config_of({"preprocess.offsets": value}).preprocess.offsets
    except InputError as error:
        assert "preprocess.offsets" in str(error)
    else:
        assert np.shape(offsets)[1:] == (3,)
