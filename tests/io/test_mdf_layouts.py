"""The same measurement, stored in each way that occurs, must give the same signal."""

import tracemalloc

import h5py
import numpy as np
import pytest

from mpirecon.io.formats.mdf.sparse import inverted
from tests import reference
from tests.conftest import KNOWN, preprocessed
from tests.preprocess.screened import screened
from tests.reference import SAMPLES, relative_error, scan_values, write

DATA, FLAGS = "measurement/data", "measurement/isBackgroundFrame"
DRIVE, RECEIVER = "acquisition/drivefield/", "acquisition/receiver/"
TF = RECEIVER + "transferFunction"
BASE = scan_values()
TIME, SPECTRA = BASE[DATA], np.fft.rfft(BASE[DATA])
ORDER, BINS = np.array([4, 1, 7, 0, 3, 6, 2, 5]), np.arange(700)[::-1]
FOURIER = {"measurement/isFourierTransformed": 1}
# The reference drive, with x as the difference of two tones.
TONES = np.array([[15e-3, 3e-3], [12e-3, 0], [0, 0]])
TONE_PHASES = np.pi / 2 * np.array([[1, -1], [1, 0], [0, 0]])
TONE_DIVIDERS = np.array([[102, 102], [96, 1], [99, 1]])
SCALES = np.array([1e-3, 2e-3, 4e-3])


def parts(values):
    return np.stack([values.real, values.imag], axis=-1)


LAYOUTS = {
    "frames last": {DATA: np.moveaxis(TIME, 0, -1), "measurement/isFastFrameAxis": 1},
    "spectrum": FOURIER | {DATA: SPECTRA},
    "spectrum, frames last, early names": FOURIER
    | {
        DATA: np.moveaxis(SPECTRA, 0, -1),
        "measurement/isFastFrameAxis": None,
        "measurement/isTransposed": [1],
        "acquisition/numPeriodsPerFrame": None,
        "acquisition/numPeriods": 1,
        "acquisition/gradient": [[-1.0, -1, 2]],
        "scanner/facility": np.bytes_("Universität".encode("latin-1")),
        "version": np.bytes_("2.0"),
    },
    "other names for the parts": FOURIER | {DATA: SPECTRA.view([("re", "f8"), ("im", "f8")])},
    "permuted": {
        DATA: TIME[ORDER],
        FLAGS: BASE[FLAGS][ORDER],
        "measurement/isFramePermutation": 1,
        "measurement/framePermutation": ORDER + 1,
    },
    "background in between": {
        DATA: TIME[[3, 0, 4, 5, 1, 2, 6, 7]],
        FLAGS: np.int8([1, 0, 1, 1, 0, 0, 1, 1]),
    },
    "selected bins": FOURIER
    | {
        DATA: SPECTRA[..., BINS],
        TF: BASE[TF][:, BINS],
        "measurement/isFrequencySelection": 1,
        "measurement/frequencySelection": BINS + 1,
    },
    "Bruker": {
        DATA: np.round((TIME - 5) / SCALES[:, None]).astype(">i4"),
        RECEIVER + "dataConversionFactor": np.stack([SCALES, np.full(3, 5)], axis=1),
        DRIVE + "divider": [[102, 96, 99]],
        DRIVE + "waveform": [[b"sine"]],
        "acquisition/gradient": reference.GRADIENT,
        "acquisition/offsetField": np.zeros(3),
        "measurement/isSparsityTransformed": None,
        TF: None,
        TF.lower(): BASE[TF],
    },
    "transfer function applied": FOURIER
    | {DATA: SPECTRA / BASE[TF], "measurement/isTransferFunctionCorrected": 1},
    "transfer function and induction factor applied": FOURIER
    | {
        DATA: SPECTRA / BASE[TF],
        "measurement/isTransferFunctionCorrected": 1,
        RECEIVER + "inductionFactor": SCALES,
    },
    "background subtracted": {
        DATA: TIME - (BASE[FLAGS] == 0)[:, None, None, None] * TIME[3:].mean(axis=0),
        "measurement/isBackgroundCorrected": 1,
    },
    "induction factor": {DATA: TIME * SCALES[:, None], RECEIVER + "inductionFactor": SCALES},
    "many periods": {
        DATA: TIME[[[0, 1, 2] * 5, [3, 4, 5, 6, 7] * 3], 0],
        FLAGS: [0, 1],
        "acquisition/numPeriodsPerFrame": 15,
        "acquisition/gradient": np.tile(reference.GRADIENT, (15, 1, 1)),
    },
    "three cycles in a period": {
        DATA: np.tile(TIME, 3),
        RECEIVER + "numSamplingPoints": 3 * SAMPLES,
        TF: reference.transfer_function(2 * np.pi * np.fft.rfftfreq(3 * SAMPLES, reference.STEP)),
    },
    "the drive as two tones": {
        DRIVE + "strength": [[[5e-3, 7e-3], [12e-3, 0]]],
        DRIVE + "phase": np.full((1, 2, 2), np.pi / 2),
        DRIVE + "divider": [[102, 102], [96, 0]],
        DRIVE + "waveform": b"sine",
    },
    "two tones in reversed order": {
        DRIVE + "strength": TONES.T[..., None],
        DRIVE + "phase": TONE_PHASES.T[..., None],
        DRIVE + "divider": TONE_DIVIDERS.T,
        DRIVE + "waveform": np.full((2, 3), b"sine"),
    },
    "as many tones as periods, reversed": {
        DATA: TIME.repeat(2, axis=1),
        "acquisition/numPeriodsPerFrame": 2,
        DRIVE + "strength": TONES.T[..., None].repeat(2, axis=2),
        DRIVE + "phase": TONE_PHASES.T[..., None].repeat(2, axis=2),
        DRIVE + "divider": TONE_DIVIDERS.T,
        DRIVE + "waveform": b"sine",
    },
    "two tones on two channels, reversed": {
        DRIVE + "strength": TONES[:2].T[..., None],
        DRIVE + "phase": TONE_PHASES[:2].T[..., None],
        DRIVE + "divider": TONE_DIVIDERS[:2].T,
        DRIVE + "waveform": b"sine",
    },
    "one tone for each of four periods, reversed": {
        DATA: TIME.repeat(4, axis=1),
        "acquisition/numPeriodsPerFrame": 4,
        DRIVE + "strength": np.tile([[[12e-3], [12e-3], [0]]], 4),
        DRIVE + "phase": np.full((1, 3, 4), np.pi / 2),
        DRIVE + "divider": [[102, 96, 99]],
    },
    "MATLAB, without leading axes of length 1": {
        DATA: np.moveaxis(TIME[:, 0], 0, -1),
        "measurement/isFastFrameAxis": [[1.0]],
        DRIVE + "strength": TONES,
        DRIVE + "phase": TONE_PHASES,
        DRIVE + "divider": TONE_DIVIDERS,
        DRIVE + "waveform": b"sine",
        "acquisition/gradient": reference.GRADIENT,
        "acquisition/offsetField": np.zeros((1, 3)),
    },
    "no axis for the single period": {
        DATA: TIME[:, 0],
        DRIVE + "strength": BASE[DRIVE + "strength"][0],
        DRIVE + "phase": BASE[DRIVE + "phase"][0],
    },
}
VERSION_1 = {
    name: value
    for name, value in BASE.items()
    if not name.startswith(("measurement", "experiment"))
}
VERSION_1 |= dict.fromkeys([DRIVE + "phase", DRIVE + "waveform", "acquisition/numPeriodsPerFrame"])
VERSION_1 |= {
    "version": "1.0.5",
    "acquisition/gradient": [-1.0, -1, 2],
    DRIVE + "strength": [12e-3, 12e-3, 0],
    DRIVE + "divider": [102, 96, 99],
    TF: parts(BASE[TF]),
}
EXPECTED = (SPECTRA[:3].mean(axis=0) - SPECTRA[3:].mean(axis=0))[0, :2] / BASE[TF][:2] / SAMPLES


def assert_same_signal(path, background=None):
    signal, spectra, warnings = preprocessed(path, KNOWN, background)
    assert relative_error(spectra[0, 0, :, 18:700], EXPECTED[:, 18:700]) < 1e-5
    np.testing.assert_allclose(signal.sequence.field[0], reference.drive_field(), atol=1e-12)
    np.testing.assert_array_equal(signal.sequence.gradient, reference.GRADIENT)
    return signal, warnings


@pytest.mark.parametrize("name", LAYOUTS)
def test_layout(tmp_path, name):
    signal, _ = assert_same_signal(write(tmp_path / "scan.mdf", BASE | LAYOUTS[name]))
    assert signal.kept[..., 700:].any() == (name != "selected bins")


@pytest.mark.parametrize(
    "stored", [{"dataTD": TIME[:, 0]}, {"dataTD": TIME}, {"dataFD": parts(SPECTRA[:, 0])}]
)
def test_version_1_with_a_separate_background(tmp_path, stored):
    ((name, data),) = stored.items()
    scan = write(tmp_path / "scan.mdf", VERSION_1 | {f"measurement/{name}": data[:3]})
    assert_same_signal(
        scan, write(tmp_path / "empty.mdf", VERSION_1 | {f"measurement/{name}": data[3:]})
    )


def test_a_single_frame_without_its_axis(tmp_path):
    one = {DATA: TIME[:3, 0].mean(axis=0), FLAGS: [0], "acquisition/numFrames": 1}
    empty = write(tmp_path / "empty.mdf", BASE | {DATA: TIME[3:], FLAGS: np.ones(5)})
    assert_same_signal(write(tmp_path / "scan.mdf", BASE | one), empty)


def test_a_corrected_scan_is_not_corrected_again(tmp_path, scan):
    corrected = write(tmp_path / "corrected.mdf", BASE | LAYOUTS["background subtracted"])
    assert "only gives the noise" in assert_same_signal(corrected, scan)[1][0]


def test_a_permuted_series_is_in_the_order_of_acquisition(tmp_path, scan):
    permuted = write(tmp_path / "scan.mdf", BASE | LAYOUTS["permuted"])
    ours, expected = (
        preprocessed(path, KNOWN | {"preprocess.frames_per_image": 1})[1]
        for path in (permuted, scan)
    )
    np.testing.assert_allclose(ours, expected)


@pytest.mark.slow
def test_a_long_file_is_read_in_slices(tmp_path):
    frames = 20_000  # 390 MB, of which HDF5 stores only what was written
    path = write(tmp_path / "scan.mdf", BASE | {DATA: None, FLAGS: np.zeros(frames, "i1")})
    with h5py.File(path, "a") as file:
        file.create_dataset(DATA, (frames, 1, 3, SAMPLES), "f4", chunks=(100, 1, 3, SAMPLES))[
            -3:
        ] = TIME[:3]
    tracemalloc.start()
    _, spectra, _ = preprocessed(path, KNOWN | {"preprocess.polarity": 1})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert spectra[0, 0, 0, 50] == pytest.approx(
        SPECTRA[:3, 0, 0, 50].sum() / BASE[TF][0, 50] / 3 / SAMPLES, rel=1e-4
    )


def test_a_scan_that_mpifiles_saved_from_memory_is_no_calibration(tmp_path):
    defaults = {"calibration/deltaSampleSize": np.zeros(3), "calibration/isMeanderingGrid": 0}
    assert screened(tmp_path, BASE | defaults).error() < 1.5


@pytest.mark.parametrize(
    ("version", "scale", "conversion", "way_out"),
    [
        (np.bytes_("2.0.1"), 1, "auto", "true"),
        ("2.1.0", 50, "auto", "false"),
        ("2.1.0", 1, False, ""),
    ],
)
def test_spectra_with_a_conversion_factor(tmp_path, version, scale, conversion, way_out):
    stored = {DATA: scale * SPECTRA, RECEIVER + "dataConversionFactor": [[0.02, 0]] * 3}
    result = screened(
        tmp_path, BASE | FOURIER | stored | {"version": version}, conversion=conversion
    )
    assert result.error() < 1.5
    assert "".join(result.warnings).partition("preprocess.conversion=")[2].strip(".") == way_out


@pytest.mark.parametrize("kind", ["FFT", "DST"])
def test_a_compression_is_undone_as_its_formula_says(kind):
    def matrix(size):
        k, n = np.indices((size, size))
        if kind == "FFT":
            return np.exp(-2j * np.pi * (k - size // 2) * (n - size // 2) / size) / np.sqrt(size)
        return np.sin(np.pi * (k + 1) * (n + 0.5) / size) * np.sqrt((2 - (k == size - 1)) / size)

    values = np.random.default_rng(0).normal(size=(4, 5))
    assert inverted(kind, matrix(4) @ values @ matrix(5).T, [-2, -1]) == pytest.approx(values)


@pytest.mark.parametrize(("key", "value"), [("calibration", True), ("calibration_positions", 9)])
def test_inspect_advises_a_system_matrix_only_for_a_grid(cli, key, value):
    cli("simulate", "-o", "a.mdf", f"--set=simulate.{key}={value}", "--set=grid.size=6")
    said = " ".join(cli("inspect", "a.mdf").out.split())
    assert "mpirecon calibrate" in said
    assert ("--system-matrix" in said) == ("frequency, 817" in said) == (value is True)
