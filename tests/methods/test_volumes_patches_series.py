import tracemalloc

import h5py
import nibabel
import numpy as np
import pytest
import tifffile

import mpirecon
from tests import reference
from tests.conftest import DIAMETER, KNOWN, QUICK, preprocessed, sets
from tests.reference import centroid, relative_error, scan_values, write

DOT = np.array([5e-3, -3e-3, 1.5e-3])
DRIVE = "acquisition/drivefield/"
NO_CHAIN = {"acquisition/receiver/transferFunction": None, "measurement/isBackgroundCorrected": 1}


def noisy(spectra, frames=1):
    """Time-domain data (frames, periods, 3, samples) with a little noise."""
    data = np.fft.irfft(np.array(spectra))
    data = data + 1e-3 * data.std() * np.random.default_rng(0).normal(
        size=(frames, *data.shape[-3:])
    )
    return {"measurement/data": data, "measurement/isBackgroundFrame": np.zeros(frames, "i1")}


def patch_scan(path, centres, points):
    offsets = -np.array(centres) @ reference.GRADIENT
    spectra = [
        reference.coil_spectrum(
            points, np.ones(len(points)), reference.drive_field() + offset, 2e-6
        )
        for offset in offsets
    ]
    geometry = {
        "acquisition/numPeriodsPerFrame": len(offsets),
        "acquisition/offsetField": offsets[:, None],
    }
    return write(path, scan_values() | NO_CHAIN | noisy(spectra) | geometry)


@pytest.fixture(scope="module")
def volume_scan(tmp_path_factory):
    """Two frames of one dot, on a 3D Lissajous curve that is shorter than a scanner's."""
    dividers, samples = (56, 64, 72), 4032
    spectrum = reference.coil_spectrum(
        [DOT], [1], reference.drive_field(dividers, samples=samples), 2e-6
    )
    geometry = {
        DRIVE + "divider": dividers,
        DRIVE + "strength": np.full((1, 3, 1), 12e-3),
        "acquisition/receiver/numSamplingPoints": samples,
    }
    return write(
        tmp_path_factory.mktemp("volume") / "scan.mdf",
        scan_values() | NO_CHAIN | noisy([spectrum], 2) | geometry,
    )


@pytest.mark.slow
def test_one_dot_pins_the_orientation_in_every_format(cli, volume_scan):
    parameters = {
        "grid.size": [12, 14, 9],
        "grid.fov": [0.024, 0.021, 0.009],
        "grid.center": [0.001, -0.002, 0.0005],
    }
    parameters |= DIAMETER | {"preprocess.frames_per_image": 1, "deconvolve.iterations": 10}
    assert (
        cli("run", volume_scan, "-o", "image.mdf", "--export", "a.nii.gz", *sets(parameters)).status
        == 0
    )
    assert cli("export", "image.mdf", "-o", "a.tif", "-o", "b.nii").status == 0
    spacing, interval = np.array([2, 1.5, 1]), 4032 * reference.STEP

    def assert_at_the_dot(volume, to_millimetres):
        weights = volume * (volume > 0.1 * volume.max())
        index = (np.indices(volume.shape) * weights).sum(axis=(1, 2, 3)) / weights.sum()
        np.testing.assert_allclose(to_millimetres(index), DOT * 1e3, atol=0.35)

    with h5py.File("image.mdf") as file:
        data, size, fov, centre = (
            file["reconstruction"][key][()]
            for key in ("data", "size", "fieldOfView", "fieldOfViewCenter")
        )
        assert file["reconstruction/_parameters/adapt/tau"][()] == pytest.approx(2e-6, rel=0.05)
    assert_at_the_dot(
        data[1].reshape(size[::-1]).T, lambda i: (centre - fov / 2 + (i + 0.5) * fov / size) * 1e3
    )

    for nifti in map(nibabel.load, ("a.nii.gz", "b.nii")):
        assert (nifti.shape, nifti.header.get_xyzt_units()) == ((12, 14, 9, 2), ("mm", "sec"))
        assert nifti.header.get_zooms() == pytest.approx((*spacing, interval))
        assert_at_the_dot(
            nifti.get_fdata()[..., 1],
            lambda i, nifti=nifti: nibabel.affines.apply_affine(nifti.affine, i),
        )
        np.testing.assert_array_equal(nifti.get_fdata().T.ravel(), data.ravel())

    with tifffile.TiffFile("a.tif") as tiff:
        notes, stack = tiff.imagej_metadata, tiff.asarray()
        assert (tiff.series[0].axes, notes["unit"], notes["finterval"]) == (
            "TZYX",
            "mm",
            pytest.approx(interval),
        )
        assert [*(1 / np.array(tiff.pages[0].resolution)), notes["spacing"]] == pytest.approx(
            spacing
        )
    assert_at_the_dot(
        stack[1].T, lambda i: (i - [notes[f"{axis}origin"] for axis in "xyz"]) * spacing
    )


@pytest.mark.slow
def test_a_volume_by_the_three_stage_method(volume_scan, tmp_path):
    parameters = KNOWN | {
        "grid.size": [12, 12, 8],
        "deconvolve.data_term": "kernels",
        "deconvolve.denoiser": "bundled",
        "core.solver": "cg",
        "core.gamma": 1e-5,
        "deconvolve.nu0": 1e-7,
    }
    mpirecon.run(
        volume_scan,
        tmp_path / "image.mdf",
        parameters=parameters | {"deconvolve.iterations": 3, "deconvolve.solver": "cg"},
    )
    np.testing.assert_allclose(centroid(mpirecon.load(tmp_path / "image.mdf")), DOT, atol=7e-4)


@pytest.mark.parametrize("data_term", ["signal", "kernels"])
@pytest.mark.slow
def test_patches_join_and_can_be_picked(tmp_path, data_term):
    centres, points = (
        [[-0.01, 0, 0], [0.01, 0, 0], [-0.01, 0, 0]],
        np.array([[-15e-3, 4e-3, 0], [0, -5e-3, 0], [14e-3, 4e-3, 0]]),
    )
    scan = patch_scan(tmp_path / "scan.mdf", centres, points)
    parameters = QUICK | {
        "grid.size": [33, 18],
        "deconvolve.data_term": data_term,
        "core.gamma": 1e-7,
        "core.solver": "cg",
    }
    joint = mpirecon.reconstruct(scan, parameters=parameters)
    np.testing.assert_allclose(joint.fov[:2], [0.044, 0.024])
    thirds = joint.data[0].reshape(3, -1).sum(axis=1)  # the middle dot lies in the overlap
    np.testing.assert_allclose(thirds / thirds.mean(), 1, atol=0.15)
    picked = mpirecon.reconstruct(
        scan, parameters=parameters | {"preprocess.patches": 2, "grid.size": 18}
    )
    np.testing.assert_allclose([picked.center[0], picked.fov[0]], [0.01, 0.024])


@pytest.mark.slow
def test_patches_that_contradict_each_other_are_named(tmp_path):
    points = np.array([[-9e-3, 4e-3, 0], [1e-3, -5e-3, 0]])
    scan = patch_scan(tmp_path / "scan.mdf", [[-5e-3, 0, 0], [5e-3, 0, 0]], points)
    wrong = KNOWN | {"grid.size": [34, 24], "preprocess.negate_drive": True}
    result = mpirecon.reconstruct(scan, parameters=wrong)
    assert (result.verdict, "preprocess.negate_drive" in result.advice) == ("bad", True)


@pytest.mark.parametrize("data_term", ["signal", "kernels"])
@pytest.mark.slow
def test_stacked_planes_give_a_volume(tmp_path, data_term):
    scan = patch_scan(tmp_path / "scan.mdf", [[0, 0, z] for z in np.arange(-2, 3) * 1.5e-3], [DOT])
    parameters = KNOWN | {
        "grid.size": [14, 14, 5],
        "deconvolve.iterations": 5,
        "deconvolve.solver": "cg",
        "deconvolve.cg_tolerance": 1e-4,
        "core.cg_tolerance": 1e-3,
        "deconvolve.data_term": data_term,
        "core.gamma": 1e-6,
    }
    result = mpirecon.reconstruct(scan, parameters=parameters)
    assert result.fov[2] == pytest.approx(7.5e-3)
    np.testing.assert_allclose(centroid(result), DOT, atol=7e-4)


def test_a_series_follows_the_tracer_on_one_scale(tmp_path):
    places, amounts = np.linspace([-6e-3, 2e-3, 0], [6e-3, -4e-3, 0], 10), np.linspace(1, 0.2, 10)
    spectra = np.array(
        [reference.coil_spectrum([p], [a], tau=2e-6) for p, a in zip(places, amounts, strict=True)]
    )
    scan = write(tmp_path / "scan.mdf", scan_values(spectra[:, None], frames=10))
    series = mpirecon.reconstruct(scan, parameters=DIAMETER | {"preprocess.frames_per_image": 1})
    np.testing.assert_allclose([centroid(series, frame) for frame in range(10)], places, atol=4e-4)
    np.testing.assert_allclose(
        series.data.sum(axis=(1, 2, 3)) * 0.48e-3**2 * 1e-3, amounts, rtol=0.05
    )

    pairs = mpirecon.reconstruct(
        scan,
        config="realtime",
        parameters=DIAMETER | {"preprocess.frames_per_image": 2, "preprocess.frames": [3, 9]},
    )
    np.testing.assert_allclose(pairs.times, np.array([2, 4, 6]) * 652.8e-6)
    assert "only 1 of its 2 frames" in pairs.warnings[0]


def test_realtime_is_one_linear_map(tmp_path):
    first, second = (reference.coil_spectrum([point], [1], tau=2e-6) for point in reference.POINTS)
    values = scan_values(np.array([first, second, 2 * first - second])[:, None])
    data = values["measurement/data"]
    data[2] = 2 * data[0] - data[1]
    scan = write(tmp_path / "scan.mdf", values)
    parameters = DIAMETER | {"particles.model": "debye"}
    images = mpirecon.reconstruct(scan, config="realtime", parameters=parameters).data
    assert relative_error(images[2], 2 * images[0] - images[1]) < 1e-3


def test_an_interpolated_background_removes_a_drift(tmp_path):
    scene = {
        "simulate.frames": 6,
        "simulate.background_frames": [3, 3],
        "simulate.snr": None,
        "simulate.tau": 2e-6,
        "simulate.feed_through": 100,
        "grid.size": 12,
    }
    mpirecon.simulate(tmp_path / "steady.mdf", parameters=scene)
    mpirecon.simulate(tmp_path / "drifting.mdf", parameters=scene | {"simulate.drift": 0.1})
    parameters = KNOWN | {"preprocess.frames_per_image": 1, "preprocess.polarity": 1}
    steady = preprocessed(tmp_path / "steady.mdf", parameters)[1]
    errors = [
        relative_error(
            preprocessed(tmp_path / "drifting.mdf", parameters | {"preprocess.background": mode})[
                1
            ],
            steady,
        )
        for mode in ("interpolate", "mean")
    ]
    assert errors[0] < 1e-4 < 1e-2 < errors[1]


@pytest.mark.slow
def test_memory_does_not_grow_with_the_frames(tmp_path):
    peaks = []
    for frames in (500, 500, 2500):  # the first run fills the cache
        scan = write(tmp_path / "scan.mdf", scan_values(frames=frames))
        tracemalloc.start()
        mpirecon.run(
            scan,
            tmp_path / "image.mdf",
            config="realtime",
            parameters=KNOWN | {"output.picture": False},
            threads=1,
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 3e6  # holding the images would take 20 MB more


@pytest.mark.slow
def test_volumes_do_not_depend_on_the_threads(volume_scan):
    parameters = KNOWN | {"grid.size": [10, 10, 8], "preprocess.frames_per_image": 1}
    parameters |= {"preprocess.polarity": 1, "deconvolve.iterations": 5}
    one, three = (
        mpirecon.reconstruct(volume_scan, parameters=parameters, threads=n).data for n in (1, 3)
    )
    assert np.array_equal(one, three)
