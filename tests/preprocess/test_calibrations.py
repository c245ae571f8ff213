"""Calibrations in the forms that labs have, against the independent scanner's point spectra."""

import json
import tracemalloc
from contextlib import ExitStack
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

import mpirecon
from mpirecon import InputError
from mpirecon.commands.inputs import open_signal
from mpirecon.context import Context
from mpirecon.io.formats.calibration_grid import ORDERS, visited_voxels
from mpirecon.io.formats.mdf import measurement
from mpirecon.io.scans import open_calibration
from mpirecon.preprocess.matrices import rows as matrix_rows
from mpirecon.preprocess.matrices.rows import measured_rows, measured_samples
from tests import reference
from tests.conftest import config_of
from tests.methods.test_kaczmarz import by_loop
from tests.reference import SAMPLES, relative_error

SIZE, STEP = np.array([11, 10, 2]), np.array([2e-3, 2e-3, 1e-3])
DATA, EMPTY = "measurement/data", "measurement/isBackgroundFrame"
RECEIVER = "acquisition/receiver"
CURVE, FACTOR = f"{RECEIVER}/transferFunction", f"{RECEIVER}/dataConversionFactor"
RASTER = [(x, y, z) for z in range(2) for y in range(10) for x in range(11)]


@cache
def point(*place):
    return reference.coil_spectrum([np.array(place)], [1], tau=2e-6)


def centre(voxel, size=SIZE):
    return (np.array(voxel) - (size - 1) / 2) * STEP


def tour(is_reversed):
    """A robot's voxels, if `is_reversed(lines before in this plane, plane)` tells its direction."""
    return [
        (x, y, z)
        for z in range(2)
        for line, y in enumerate(range(10)[:: (-1) ** z])
        for x in range(11)[:: -1 if is_reversed(line, z) else 1]
    ]


BRUKER, JULIA = tour(lambda line, z: line % 2), tour(lambda line, z: (line + z) % 2)


def calibration(voxels=RASTER, empty=8, size=SIZE):
    """As spectra with the frames last."""
    spectra = np.array([point(*centre(voxel, size)) for voxel in voxels])[:, None]
    values = reference.scan_values(spectra, len(voxels), empty, snr=1000, seed=3)
    return values | {
        DATA: np.moveaxis(np.fft.rfft(values[DATA]), 0, -1).astype("c8"),
        "measurement/isFourierTransformed": np.int8(1),
        "measurement/isFastFrameAxis": np.int8(1),
        "calibration/size": size,
        "calibration/fieldOfView": size * STEP,
        "calibration/deltaSampleSize": STEP,
    }


@pytest.fixture(scope="module")
def plain():
    return calibration()


@pytest.fixture
def read(tmp_path):
    """The samples, their error against those of their places, and the warnings."""

    def run(values, parameters=None, scan=None, reader=measured_samples):
        config, context = config_of({"particles.diameter": 20e-9} | (parameters or {})), Context()
        paths = [tmp_path / "scan.mdf", reference.write(tmp_path / "matrix.mdf", values)]
        reference.write(paths[0], reference.scan_values() | (scan or {}))
        with ExitStack() as files:
            signal, _ = open_signal(files, paths[0], None, config, Context())
            with open_calibration(paths[1], config.preprocess, config.particles) as matrix:
                found = reader(matrix, signal, np.ones(3), context, config.deconvolve)
        if reader is measured_rows:
            return found, signal, context.warnings
        (patch,) = found.patches
        true = np.array([point(*place.round(9))[:2][patch.bins] for place in found.positions])
        return found, relative_error(patch.values, true / SAMPLES), " ".join(context.warnings)

    return run


@pytest.mark.parametrize(("averages", "is_doubted"), [(250, False), (1, True)])
def test_a_factor_beside_scaled_spectra_is_left_over(read, plain, averages, is_doubted):
    values = plain | {FACTOR: [[1 / 250, 0]] * 3, "acquisition/numAverages": averages}
    _, error, warnings = read(values)
    assert error < 0.01
    assert ("particles.matrix_conversion=true" in warnings) == is_doubted


def test_a_factor_applies_to_samples_and_to_spectra_on_request(read, plain):
    counts = plain | {DATA: plain[DATA] * 250, FACTOR: [[1 / 250, 0]] * 3}
    assert read(counts, {"particles.matrix_conversion": True})[1] < 0.01
    samples = np.fft.irfft(np.moveaxis(counts[DATA].astype(complex), -1, 0))
    flags = {f"measurement/is{n}": np.int8(0) for n in ("FourierTransformed", "FastFrameAxis")}
    assert read(counts | flags | {DATA: samples})[1] < 0.01


@pytest.mark.parametrize("form", ["own", "divided", "none", "coils"])
def test_each_file_goes_through_its_own_receive_chain(read, plain, form):
    other = np.array([[3], [-0.5], [1]]) / (1 + 1j * reference.OMEGA * 7e-6)
    coil, scan = plain[DATA] / reference.transfer_function()[..., None], {}
    changes = {
        "own": {DATA: coil * other[..., None], CURVE: other},
        "divided": {DATA: coil, CURVE: other, "measurement/isTransferFunctionCorrected": 1},
        "none": {CURVE: None},
        "coils": {DATA: plain[DATA] * 20, f"{RECEIVER}/inductionFactor": [20.0] * 3},
    }[form]
    if form == "coils":
        scan = {DATA: reference.scan_values()[DATA] * 4, f"{RECEIVER}/inductionFactor": [4.0] * 3}
    assert read(plain | changes, scan=scan)[1] < 0.01


@pytest.mark.parametrize("kind", [2, 4])
def test_a_compressed_calibration_keeps_its_whole_permutation(read, cli, plain, kind):
    full, empty = np.split(plain[DATA], [220], axis=-1)
    cosines = fft.dctn(full.reshape(1, 3, -1, *SIZE[::-1]), kind, axes=(3, 4, 5), norm="ortho")
    kept = np.argsort(-abs(cosines := cosines.reshape(full.shape)))[..., :215]
    values = plain | {
        DATA: np.concatenate([np.take_along_axis(cosines, kept, -1), empty], -1),
        EMPTY: np.arange(223) >= 215,
        "acquisition/numFrames": 223,
        "measurement/isSparsityTransformed": True,
        "measurement/sparsityTransformation": {2: "DCT-II", 4: "DCT-IV"}[kind],
        "measurement/subsamplingIndices": kept + 1,
        "measurement/isFramePermutation": True,
        "measurement/framePermutation": np.roll(np.arange(228), -4) + 1,
    }
    assert read(values)[1] < 0.05
    assert json.loads(cli("inspect", "matrix.mdf", "--json").out)["problems"] == []


@pytest.mark.parametrize(
    ("voxels", "flag", "is_told"),
    [(BRUKER, 1, False), (JULIA, 1, False), (BRUKER, 0, True), (JULIA, 0, True), (RASTER, 1, True)],
)
def test_the_spectra_tell_the_robots_order(read, voxels, flag, is_told):
    _, error, warnings = read(calibration(voxels) | {"calibration/isMeanderingGrid": flag})
    assert error < 0.01
    assert ("particles.matrix_order" in warnings) == is_told


def test_a_given_order_is_obeyed(read):
    values = calibration(JULIA)
    assert read(values, {"particles.matrix_order": "plane_meander"})[1] < 0.01
    assert read(values, {"particles.matrix_order": "raster"})[1] > 0.5


@given(st.tuples(*[st.integers(1, 5)] * 3), st.permutations("xyz"), st.sampled_from([*ORDERS]))
def test_every_order_visits_each_voxel_once(size, axes, order):
    voxels = visited_voxels(np.array(size), order, "".join(axes))
    assert sorted(map(tuple, voxels)) == [*np.ndindex(size)]
    if order == "meander":
        assert (abs(np.diff(voxels, axis=0)).sum(axis=1) == 1).all()


@pytest.mark.parametrize("form", ["waiting", "touring", "listed"])
def test_the_frames_of_a_place_are_averaged(read, plain, form):
    voxels = RASTER * 2 if form == "touring" else [voxel for voxel in RASTER for _ in range(2)]
    listed = {"calibration/positions": [*map(centre, voxels)]} if form == "listed" else {}
    found, error, _ = read(calibration(voxels) | listed)
    assert len(found.positions) == 220
    assert error < read(plain)[1] * 0.9


def test_a_hybrid_grid_is_in_tesla(read, plain):
    fields = np.array([*map(centre, RASTER)]) @ reference.GRADIENT
    hybrid = plain | {
        "calibration/method": "hybrid",
        "calibration/offsetFields": fields,
        "calibration/fieldOfView": np.ptp(fields, axis=0),
        "calibration/deltaSampleSize": None,
        "acquisition/gradient": None,
        "scanner/topology": "MPS",
    }
    found, error, warnings = read(hybrid)
    assert (error < 0.01, warnings, found.is_hybrid, found.sample_size.any()) == (1, "", 1, 0)
    with pytest.raises(InputError, match=r"method is hybrid.*offsetFields is missing"):
        read(hybrid | {"calibration/offsetFields": None})


def test_places_in_the_robots_coordinates(read, plain):
    values = plain | {"calibration/fieldOfViewCenter": [0.09, 0, -0.04]}
    with pytest.raises(InputError, match=r"span \[80, -9, -40.5\] mm.*particles.matrix_center"):
        read(values)
    assert read(values, {"particles.matrix_center": [0, 0, 0]})[1] < 0.01
    nearby = plain | {"calibration/fieldOfViewCenter": [0.018, 0, 0]}
    assert "particles.matrix_center" in read(nearby)[2]


def test_without_empty_frames_the_rows_with_feed_through_are_left_out(read):
    _, error, warnings = read(calibration(empty=0))
    assert error < 0.01
    assert "has no empty frames" in warnings


@pytest.mark.parametrize("stored", [0, 1e9, np.nan, "reversed"])
def test_a_useless_snr_does_not_choose_the_rows(read, plain, stored):
    snr = np.arange(817.0) if stored == "reversed" else stored
    values = plain | {"calibration/snr": np.broadcast_to(snr, (1, 3, 817))}
    for parameters in ({}, {"deconvolve.solver": "kaczmarz"}):
        (found, _, warnings), expected = read(values, parameters), read(plain, parameters)[0]
        np.testing.assert_array_equal(found.patches[0].bins, expected.patches[0].bins)
    assert "/calibration/snr does not match" in warnings


@pytest.mark.parametrize(
    ("changes", "parameters", "millimetres", "told"),
    [
        ({}, {}, [2, 2, 1], "from the grid's steps"),
        ({"tracer/volume": [0.5e-6]}, {}, [1, 1, 0.5], "from the 0.5 µL"),
        ({"tracer/volume": [5e-3]}, {}, [2, 2, 1], "from the grid's steps"),
        ({}, {"particles.matrix_sample_size": 3e-3}, [3, 3, 0], ""),
        (
            {"calibration/deltaSampleSize": STEP},
            {"particles.matrix_sample_size": [1e-3] * 3},
            [1, 1, 1],
            "deltaSampleSize is 2 x 2 x 1 mm, but",
        ),
    ],
)
def test_the_samples_size(read, plain, changes, parameters, millimetres, told):
    values = plain | {"calibration/deltaSampleSize": np.zeros(3)} | changes
    found, _, warnings = read(values, parameters)
    assert found.sample_size * 1e3 == pytest.approx(millimetres)
    assert told in warnings and bool(told) == bool(warnings)


def test_an_override_names_what_the_calibration_states(read, plain):
    values = plain | {"acquisition/gradient": 1.5 * reference.GRADIENT}
    parameters, scan = {"preprocess.gradient": [-1, -1, 2]}, {"acquisition/gradient": None}
    told = "is [-1.5, -1.5, 3] T/m, but preprocess.gradient replaces that by [-1, -1, 2] T/m"
    assert told in read(values, parameters, scan)[2]
    assert read(plain, parameters, scan)[2] == read(values | scan, parameters, scan)[2] == ""
    both = r"gradient \(\[-1.5, -1.5, 3\] T/m against the scan's \[-1, -1, 2\] T/m"
    for given_values in ({}, parameters | {"particles.matrix_overrides": False}):
        with pytest.raises(InputError, match=both):
            read(values, given_values)


def test_an_override_of_two_different_curves_is_named(read, plain):
    values = plain | {CURVE: 2 * reference.transfer_function()}
    warnings = read(values, {"preprocess.analog_transfer_function": False})[2]
    assert "differs by 100% from the scan's, but preprocess.analog_transfer_function" in warnings


def stack(heights):
    """The datasets that make the reference scan a stack of planes."""
    count, values = len(heights), reference.scan_values()
    return {
        DATA: values[DATA].repeat(count, axis=1),
        "acquisition/numPeriodsPerFrame": count,
        "acquisition/offsetField": np.outer(heights, [0, 0, -2])[:, None],
    }


def test_the_outer_planes_of_a_stack_hear_beyond_the_calibration(read, plain):
    size, scan = np.array([4, 3, 15]), stack(np.arange(-6, 7, 2) * 1e-3)
    values = calibration([voxel[::-1] for voxel in np.ndindex(*size[::-1])], size=size)
    rows, _, warnings = read(values, scan=scan, reader=measured_rows)
    (x, y, z), patch = rows.coordinates, rows.patches[0]
    assert (warnings, z[0] < -12e-3, z[-1] > 12e-3) == ([], True, True)
    for height in (-11e-3, 9e-3):
        true = np.array([point(a, b, height)[patch.bins] for a in x for b in y]) / SAMPLES
        found = patch.values.reshape(12, len(z), -1)[:, abs(z - height).argmin()]
        assert relative_error(found, true) < 0.15  # 1 if they were taken as zero
    assert "too few planes along z" in read(plain, scan=scan, reader=measured_rows)[2][0]


def test_a_calibration_is_never_held_whole(read, plain, monkeypatch):
    monkeypatch.setattr(measurement, "BLOCK_SAMPLES", 2**11)
    monkeypatch.setattr(matrix_rows, "MAX_VALUES", 2**14)

    def traced(*arguments):
        tracemalloc.start()
        found = measured_samples(*arguments)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        return found

    peaks = []
    assert read(plain, reader=traced)[1] < 0.01
    assert peaks[0] < plain[DATA].nbytes / 3


@pytest.mark.parametrize(("relative_lambda", "sweeps"), [(3e-2, 3), (1e-3, 10)])
def test_kaczmarz_follows_the_customary_recipe(tmp_path, relative_lambda, sweeps):
    size, scan = np.array([11, 10, 1]), reference.scan_values()
    values = calibration(RASTER[:110], size=size)
    for each, channel in ((scan[DATA], 2), (values[DATA], 1)):  # the z coil hears some of x
        each.swapaxes(0, channel)[2] += 0.3 * each.swapaxes(0, channel)[0]
    full, empty = np.split(values[DATA][0].astype(complex), [110], axis=-1)
    rows = full - empty.mean(axis=-1, keepdims=True)
    snr = np.median(abs(rows), axis=-1) / empty.std(axis=-1)
    chosen = (snr >= 2) & (2 * np.pi * 80e3 <= reference.OMEGA)
    assert chosen[2].any()
    spectra, curve = np.fft.rfft(scan[DATA][:, 0]), reference.transfer_function()
    data = (spectra[:3].mean(axis=0) - spectra[3:].mean(axis=0)) / curve
    expected = by_loop((rows / curve[..., None])[chosen], data[chosen], relative_lambda, sweeps)

    matrix = reference.write(tmp_path / "matrix.mdf", values | {"calibration/snr": snr[None]})
    parameters = {"deconvolve.nu0": relative_lambda, "deconvolve.iterations": sweeps}
    result = mpirecon.reconstruct(
        reference.write(tmp_path / "scan.mdf", scan),
        config="kaczmarz",
        parameters=parameters | {"particles.system_matrix": matrix},
    )
    assert relative_error(result.data[0, :, :, 0].T.ravel() * STEP.prod(), expected) < 0.01
