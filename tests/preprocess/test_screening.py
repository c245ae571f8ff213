import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpirecon.errors import InputError, ScanError
from tests import reference
from tests.preprocess.screened import DATA, TRUTH, screened, with_frames
from tests.reference import OMEGA, SAMPLES, scan_values
from tools import screening_study

FRAMES, EMPTY = 12, 8


@pytest.fixture
def values():
    return scan_values(frames=FRAMES, empty=EMPTY)


def moving(places, amounts=None):
    """A point at each of `places` along x in turn, and the true spectra."""
    amounts = np.ones(len(places)) if amounts is None else amounts
    spectra = np.stack(
        [
            reference.coil_spectrum([[place, 2e-3, 0]], [amount], tau=2e-6)[None]
            for place, amount in zip(places, amounts, strict=True)
        ]
    )
    return scan_values(spectra, len(places), EMPTY), spectra / SAMPLES


def zero(data):
    data[:] = 0


def half_written(data):
    data[..., 900:] = 0


def spike(data):
    data[..., 0, 77] += 20 * data.max()


def burst(data):
    data += data.std() / 20 * np.random.default_rng(0).normal(size=data.shape)


def gain(data):
    data *= 1.6


def one_channel_zero(data):
    data[..., 1, :] = 0


DAMAGES = [zero, half_written, spike, burst, gain, one_channel_zero]


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize(
    ("frames", "name"),
    [
        (slice(0, 1), "frame 1"),
        (slice(4, 7), "frames 5 to 7"),
        (slice(11, 12), "frame 12"),
        (slice(15, 16), "frame 16"),
    ],
)
def test_damaged_frames_are_named_and_left_out(tmp_path, values, damage, frames, name):
    without = np.delete(values[DATA], frames, axis=0)
    expected = screened(tmp_path, with_frames(values, without, EMPTY - (frames.start >= FRAMES)))
    damage(values[DATA][frames])
    result = screened(tmp_path, values)
    assert f"{name}," in result.warning or f"{name} differ" in result.warning
    assert (result.signal.faults, expected.warnings) == ((), [])
    np.testing.assert_allclose(result.spectra, expected.spectra)
    np.testing.assert_allclose(result.signal.noise, expected.signal.noise)


def test_one_period_of_a_frame_is_left_out_alone(tmp_path):
    data = scan_values(frames=FRAMES, empty=EMPTY)[DATA].reshape(5, 4, 3, SAMPLES)
    data[1, 2] = 0
    values = with_frames(scan_values(), data, 2) | {
        "acquisition/numPeriodsPerFrame": 4,
        "acquisition/drivefield/strength": np.tile([[12e-3], [12e-3], [0]], (4, 1, 1)),
    }
    result = screened(tmp_path, values)
    assert "period 3 of frame 2" in result.warning
    assert result.error() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("shift", "start"), [(1, 3), (-3, 9), (0.5, 6), (700, 5), (-3, FRAMES)])
def test_a_jump_in_timing_is_undone(tmp_path, values, shift, start):
    late = np.exp(-1j * OMEGA * reference.STEP * shift)
    values[DATA][start:] = np.fft.irfft(np.fft.rfft(values[DATA][start:]) * late)
    result = screened(tmp_path, values)
    assert "shifted" in result.warning
    assert result.error() < (2 if shift % 1 else 1.2)


def test_samples_lost_within_a_frame(tmp_path, values):
    stream = values[DATA][:, 0].swapaxes(0, 1).reshape(3, -1)
    lost = 5 * SAMPLES + 800
    stream = np.delete(np.hstack([stream, stream[:, -SAMPLES:]]), slice(lost, lost + 4), axis=1)
    values[DATA] = stream[:, : 20 * SAMPLES].reshape(3, 20, 1, -1).transpose(1, 2, 0, 3)
    result = screened(tmp_path, values)
    assert "frames 6, 12" in result.warnings[0]  # frame 12 ends with the start of an empty one
    assert "by up to 4 samples" in result.warnings[1]
    assert result.error() < 1.2


def test_a_trigger_that_jitters(tmp_path, values):
    for frame, shift in enumerate([0, 0, 2, -1, 0, 1, 3, 0, -2, 1, 0, -1]):
        values[DATA][frame] = np.roll(values[DATA][frame], shift, axis=-1)
    result = screened(tmp_path, values)
    assert "timing" in result.warning
    assert result.error() < 1.2


@pytest.mark.parametrize("level", [0, 32767])
@pytest.mark.parametrize(("dead", "live"), [(0, "y"), (1, "x")])
def test_a_dead_channel_is_left_out(tmp_path, values, level, dead, live):
    expected = screened(tmp_path, values, channels=live)
    values[DATA][:, :, dead] = level
    result = screened(tmp_path, values, snr_threshold=[0, 0])
    assert f"recorded on channel {'xy'[dead]}" in result.warning
    assert result.signal.findings.resolved["preprocess.channels"] == [live]
    np.testing.assert_array_equal(result.spectra, expected.spectra)


def test_a_channel_without_tracer_is_left_out_unless_all_are(tmp_path):
    spectrum = reference.coil_spectrum(tau=2e-6) * [[1], [0], [0]]
    result = screened(tmp_path, scan_values(spectrum))
    assert "no tracer signal on channel y" in result.warning
    assert result.signal.channels == (0,)
    assert screened(tmp_path, scan_values(0 * spectrum)).signal.channels == (0, 1)


def test_a_channel_along_which_nothing_is_driven_may_be_quiet(tmp_path, values):
    assert screened(tmp_path, values, channels=["x", "y", "z"]).warnings == []


def test_a_scan_with_nothing_in_it_is_refused(tmp_path, values):
    values[DATA][:FRAMES] = 0
    with pytest.raises(ScanError, match="nothing was recorded"):
        screened(tmp_path, values)


@pytest.mark.parametrize(("share", "level"), [(0.4, "bad"), (0.95, "doubtful")])
@pytest.mark.parametrize("as_spectra", [False, True])
def test_clipping_is_a_fault(tmp_path, values, share, level, as_spectra):
    top = share * values[DATA][:, :, 1].max()
    values[DATA][:, :, 1] = values[DATA][:, :, 1].clip(None, top)
    if as_spectra:
        values[DATA] = np.fft.rfft(values[DATA]).astype(np.complex64)
        values["measurement/isFourierTransformed"] = np.int8(1)
    result = screened(tmp_path, values)
    (fault,) = result.signal.faults
    assert (fault.level, fault.advice) == (level, result.warning)
    assert "clipped" in fault.reason
    assert "preprocess.channels=[x]" in fault.remedy


@pytest.mark.parametrize("counts", [20, 1000])
def test_a_coarse_converter_is_not_clipping(tmp_path, values, counts):
    values[DATA] = np.round(values[DATA] / abs(values[DATA]).max() * counts).astype("i2")
    assert screened(tmp_path, values).signal.faults == ()


@pytest.mark.parametrize("empty", [0, EMPTY])
def test_a_moving_sample_is_not_averaged_unannounced(tmp_path, empty):
    values, _ = moving(np.linspace(-6e-3, 6e-3, 16))
    result = screened(tmp_path, with_frames(values, values[DATA][: 16 + empty], empty))
    (fault,) = result.signal.faults
    assert (fault.level, fault.advice) == ("bad", result.warnings[0])
    assert "preprocess.frames_per_image" in fault.remedy


def test_a_brief_bolus_is_no_outlier(tmp_path):
    values, truth = moving(np.zeros(30), np.exp(-0.5 * (np.arange(30) - 20.0) ** 2))
    series = screened(tmp_path, values, frames_per_image=1)
    assert series.warnings == []
    assert series.error(truth) < 1.2
    assert "frames_per_image" in screened(tmp_path, values).warning


def test_a_series_keeps_its_pace_over_a_gap_and_ends_with_its_data(tmp_path):
    values, truth = moving(np.linspace(-1e-3, 1e-3, 16))
    values[DATA][[5, 13, 14, 15]] = 0
    result = screened(tmp_path, values, frames_per_image=1)
    assert "13 images instead of 16" in result.warning
    assert "repeated as image 6" in result.warning
    np.testing.assert_allclose(result.signal.timing.times, np.arange(13) * SAMPLES * reference.STEP)
    assert result.error(truth[[0, 1, 2, 3, 4, 4, *range(6, 13)]]) < 1.2

    pairs = screened(tmp_path, values, frames_per_image=2)
    np.testing.assert_allclose(pairs.spectra[2], result.spectra[4])
    np.testing.assert_allclose(pairs.spectra[3], result.spectra[6:8].mean(axis=0))


@pytest.mark.parametrize("frames", [1, 3])
def test_periods_at_different_places_are_never_averaged(tmp_path, frames):
    values, _ = moving([-5e-3, 5e-3] * frames)
    values = with_frames(values, values[DATA].reshape(-1, 2, 3, SAMPLES), EMPTY // 2)
    with pytest.raises(ScanError, match=r"preprocess\.offsets"):
        screened(tmp_path, values | {"acquisition/numPeriodsPerFrame": 2})


def test_repeated_periods_of_a_moving_sample_are_a_series(tmp_path):
    values, _ = moving(np.linspace(-6e-3, 6e-3, 16))
    values = with_frames(values, values[DATA].reshape(-1, 2, 3, SAMPLES), EMPTY // 2)
    values["acquisition/numPeriodsPerFrame"] = 2
    assert screened(tmp_path, values, frames_per_image=1).warnings == []


def test_copies_of_a_single_frame_are_that_frame(tmp_path):
    values = scan_values(frames=1, empty=EMPTY)
    once = screened(tmp_path, values)
    thrice = screened(tmp_path, with_frames(values, values[DATA][[0, 0, *range(EMPTY + 1)]], EMPTY))
    assert thrice.warnings == []
    np.testing.assert_array_equal(thrice.signal.noise, once.signal.noise)


def test_interference_in_one_bin_is_no_alarm(tmp_path, values):
    phases = np.random.default_rng(1).uniform(0, 7, (FRAMES + EMPTY, 1, 1, 1))
    values[DATA] += values[DATA].std() * np.sin(
        2 * np.pi * 120 * np.arange(SAMPLES) / SAMPLES + phases
    )
    assert screened(tmp_path, values).warnings == []


@pytest.mark.parametrize("feed_through", [0, 1])
def test_a_scan_without_noise_is_no_alarm(tmp_path, feed_through):
    values = scan_values(snr=np.inf)
    values[DATA] -= (1 - feed_through) * values[DATA][-1]
    result = screened(tmp_path, values)
    assert result.warnings == []
    np.testing.assert_allclose(result.spectra[0, 0, :, 18:200], TRUTH[:, 18:200], atol=1e-6)


@pytest.mark.slow
def test_the_study_finds_every_fault_of_a_clear_scan():
    outcomes = list(screening_study.outcomes(1, (30,), ("F",)))
    assert {trial for trial, _, _ in outcomes} == set(screening_study.TRIALS)
    assert {result for _, _, result in outcomes} == {"right"}


@given(
    frames=st.integers(1, 5),
    empty=st.integers(0, 3),
    damages=st.lists(st.tuples(st.sampled_from(DAMAGES), st.integers(0, 7)), max_size=3),
    bins=st.sampled_from([None, [51], [33, 49, 50, 52], [*range(30, 200)]]),
    frames_per_image=st.sampled_from([1, "all"]),
)
@pytest.mark.slow
def test_any_short_damaged_scan_gives_numbers_or_a_message(
    tmp_path, frames, empty, damages, bins, frames_per_image
):
    values = scan_values(frames=frames, empty=empty)
    for damage, frame in damages:
        damage(values[DATA][frame % (frames + empty)])
    if bins:
        values |= {
            DATA: np.fft.rfft(values[DATA])[..., bins],
            "measurement/frequencySelection": np.array(bins) + 1,
            "measurement/isFourierTransformed": np.int8(1),
            "measurement/isFrequencySelection": np.int8(1),
        }
    with contextlib.suppress(InputError):
        result = screened(tmp_path, values, frames_per_image=frames_per_image)
        assert np.isfinite(result.spectra).all()
        assert (result.signal.noise > 0).all()
