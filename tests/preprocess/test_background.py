import numpy as np
import pytest

from mpirecon.errors import InputError, ParameterError
from tests import reference
from tests.preprocess.screened import DATA, FLAGS, screened, with_frames
from tests.reference import OMEGA, scan_values

TRANSFER = "acquisition/receiver/transferFunction"
LINES = np.outer([16, 17], np.arange(1, 13)).ravel()


def feed_through():
    """Of twelve harmonics, as (3, samples), and as strong as the tracer's third."""
    spectrum = np.zeros((3, len(OMEGA)), complex)
    phases = np.random.default_rng(0).uniform(0, 7, (3, len(LINES)))
    spectrum[:, LINES] = abs(reference.coil_spectrum()[0, 48]) * np.exp(1j * phases)
    return np.fft.irfft(spectrum * reference.transfer_function())


def recorded(frames, empty, drift=0.0, **more):
    """`drift` is the feed-through's relative change in each frame."""
    values = scan_values(frames=frames, empty=empty, seed=frames, **more)
    values[DATA] += (1 + np.reshape(drift, (-1, 1, 1, 1))) * feed_through()
    return values


def test_the_parameters_say_what_was_subtracted(tmp_path):
    def method(values, empty=None, **settings):
        signal = screened(tmp_path, values, empty, **settings).signal
        return signal.findings.resolved["preprocess.background"]

    assert method(recorded(3, 3)) == "mean"
    assert method(recorded(3, 0)) is None
    assert method(recorded(3, 3) | {"measurement/isBackgroundCorrected": np.int8(1)}) is None
    assert method(recorded(3, 0), recorded(0, 3), background="interpolate") == "mean"


def test_interpolation_takes_no_times_from_another_file(tmp_path):
    empty = recorded(0, 9, np.linspace(0, 0.01, 9)) | {FLAGS: np.int8([1, 1, 1, 0, 0, 0, 1, 1, 1])}
    mean = screened(tmp_path, recorded(4, 0), empty, frames_per_image=1)
    result = screened(tmp_path, recorded(4, 0), empty, frames_per_image=1, background="interpolate")
    assert "no times" in result.warning
    np.testing.assert_array_equal(result.spectra, mean.spectra)
    with pytest.raises(ParameterError, match="two or more blocks"):
        screened(tmp_path, recorded(3, 3), background="interpolate")


def test_identical_empty_frames_count_as_one(tmp_path):
    values = recorded(2, 1)
    one = screened(tmp_path, values)
    copies = screened(tmp_path, with_frames(values, values[DATA][[0, 1, 2, 2, 2]], 3))
    assert "frames 4 to 5 are exact copies" in copies.warning
    np.testing.assert_allclose(copies.signal.noise, one.signal.noise)


def test_with_one_empty_frame_the_feed_through_may_have_drifted(tmp_path):
    result = screened(tmp_path, recorded(1, 1, [0.01, 0]))
    assert "One empty frame" in result.warning
    assert result.error() < 1.2


def test_drift_during_the_scan_is_measured(tmp_path):
    result = screened(tmp_path, recorded(30, 3, np.linspace(0, 0.05, 33)))
    assert "drifts more than the empty frames show" in result.warning
    assert result.error() < 1.3


def test_without_repeats_the_converters_noise_in_a_stop_band_is_found(tmp_path):
    stop_band = 1e-3 + 1 / (1 + (30 / np.maximum(np.arange(len(OMEGA)), 1)) ** 12)
    values = scan_values(frames=1, empty=1, chain=stop_band)
    noise = np.std(np.diff(scan_values(frames=0, empty=2)[DATA], axis=0))
    values[DATA] += noise / 10 * np.random.default_rng(1).normal(size=values[DATA].shape)
    values[TRANSFER] = values[TRANSFER] * stop_band
    result = screened(tmp_path, values)
    assert result.signal.findings.diagnostics["noise_source"] == "highest bins"
    assert result.error() < 1.3


def test_a_scan_that_is_noisier_than_its_background(tmp_path):
    result = screened(tmp_path, recorded(6, 0, snr=75), recorded(0, 6))
    assert "times as noisy" in result.warning
    assert result.error() == pytest.approx(1, abs=0.15)


def test_unwritten_empty_frames_are_no_background(tmp_path):
    values = recorded(3, 3)
    values[DATA][3:] = 0
    result = screened(tmp_path, values)
    assert result.warning.startswith("Nothing was written to the empty frames. No background")
    assert result.error() < 1.2
    with pytest.raises(InputError, match=r"empty\.mdf: nothing was recorded"):
        screened(tmp_path, recorded(3, 0), with_frames(values, values[DATA][3:], 3))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("acquisition/offsetField", [[[0.01, 0, 0]]]),
        ("acquisition/gradient", reference.GRADIENT[None, None] / 2),
        ("acquisition/drivefield/strength", [[[12.1e-3], [12e-3], [0]]]),
        ("acquisition/receiver/unit", "mV"),
        ("acquisition/receiver/inductionFactor", [2.0, 2, 2]),
        (TRANSFER, reference.transfer_function() * np.exp(-1j * OMEGA * 1e-6)),
    ],
)
def test_a_setting_that_differs_is_named(tmp_path, name, value):
    result = screened(tmp_path, recorded(6, 0), recorded(0, 6) | {name: value})
    assert f"empty.mdf differs from the scan in /{name}" in result.warning
    assert result.error() < 1.2


def test_more_averages_mean_less_noise_and_perhaps_larger_sums(tmp_path):
    empty = recorded(0, 6, snr=1200) | {"acquisition/numAverages": 16}
    result = screened(tmp_path, recorded(1, 0), empty)
    assert (result.warnings, result.error()) == ([], pytest.approx(1, abs=0.1))

    result = screened(tmp_path, recorded(1, 0), empty | {DATA: 16 * empty[DATA]})
    assert "numAverages, so it is multiplied by 0.062" in result.warning
    assert result.error() == pytest.approx(1, abs=0.1)


def test_a_background_through_another_receive_chain_is_converted(tmp_path):
    empty, other = recorded(0, 6), np.array([[2], [0.5], [1]]) / (1 + 1j * OMEGA * 1e-6)
    empty |= {
        DATA: np.fft.irfft(np.fft.rfft(empty[DATA]) * other),
        TRANSFER: empty[TRANSFER] * other,
    }
    result = screened(tmp_path, recorded(6, 0), empty)
    assert "converted to the scan's transfer function" in result.warning
    assert result.error() == pytest.approx(1, abs=0.1)


def test_a_background_at_another_gain_and_timing_is_matched(tmp_path):
    empty = recorded(0, 6)
    result = screened(tmp_path, recorded(6, 0), empty | {DATA: 2 * np.roll(empty[DATA], 5, -1)})
    assert "shifted by -5 samples and multiplied by 0.5" in result.warning
    assert result.error() == pytest.approx(1, abs=0.1)


def test_a_background_that_cannot_be_matched_is_a_fault(tmp_path):
    empty = recorded(0, 6)
    result = screened(tmp_path, recorded(6, 0), empty | {DATA: 4 * empty[DATA][..., ::-1]})
    assert "adds more feed-through than it removes" in result.signal.faults[0].reason
