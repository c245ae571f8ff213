import numpy as np
import pytest

import mpirecon
from tests import reference
from tests.conftest import DIAMETER, KNOWN, QUICK, preprocessed, sets
from tests.reference import OMEGA, SAMPLES, relative_error, scan_values, write
from tools.scenes import IMPERFECT_TRACER


def test_the_papers_high_pass_rule(scan):
    for harmonic, first_kept in ((0, 1), (1, 18), (2, 35), (3, 52)):
        signal, _, _ = preprocessed(scan, KNOWN | {"preprocess.high_pass_harmonic": harmonic})
        assert signal.kept[0].argmax(axis=1).tolist() == [first_kept] * 2


def test_noise_and_threshold_per_channel(scan):
    signal, spectra, _ = preprocessed(scan, KNOWN | {"preprocess.snr_threshold": [0, 5]})
    expected = (
        np.fft.irfft(reference.coil_spectrum()).std() / 300 * np.sqrt((1 / 3 + 1 / 5) / SAMPLES)
    )
    assert np.median(signal.noise[0, 0]) == pytest.approx(expected, rel=0.1)
    np.testing.assert_array_equal(signal.kept[0, 1, 18:], signal.snr[0, 1, 18:] >= 5)
    assert signal.kept[0, 0, 18:-1].all()
    assert not spectra[0][~signal.kept].any()


@pytest.mark.parametrize("frames", [1, 6])
def test_without_a_background_it_warns_and_still_finds_the_noise(tmp_path, frames):
    signal, _, warnings = preprocessed(
        write(tmp_path / "scan.mdf", scan_values(frames=frames, empty=0))
    )
    expected = np.fft.irfft(reference.coil_spectrum()).std() / 300 / np.sqrt(frames * SAMPLES)
    assert np.median(signal.noise) == pytest.approx(expected, rel=0.15)
    assert any("No background" in warning for warning in warnings)
    assert signal.findings.resolved["adapt.tau"] == pytest.approx(2e-6, rel=0.05)


@pytest.mark.parametrize(
    ("drive_phase", "tau", "delay", "phase", "gain"),
    [
        (np.pi / 2, 1e-6, 1.6e-6, np.pi / 2, [1, 0.8]),
        (0, 5e-6, 0, 0, [-1, 1]),
        (0.7, 2e-6, -3e-6, 0.5, [3, -0.3]),
        (np.pi / 2, 2e-5, 8e-6, -np.pi / 2, [1, 6]),
        (0, 0, 0.4e-6, np.pi, [1, 1]),
    ],
)
def test_self_calibration(tmp_path, drive_phase, tau, delay, phase, gain):
    chain = np.array([*gain, 1])[:, None] * np.exp(1j * (phase - OMEGA * delay))
    spectrum = reference.coil_spectrum(field=reference.drive_field(phase=drive_phase), tau=tau)
    values = scan_values(spectrum, chain=chain) | {
        "acquisition/drivefield/phase": np.full((1, 3, 1), drive_phase)
    }
    signal, spectra, _ = preprocessed(write(tmp_path / "scan.mdf", values))
    found, deviation = signal.findings.resolved, signal.findings.uncertainty
    assert abs(found["adapt.tau"] - tau) < min(5 * deviation["adapt.tau"], 0.03 * tau + 1e-7)
    assert abs(found["preprocess.delay"] - delay) < min(5 * deviation["preprocess.delay"], 1e-7)
    assert found["preprocess.gain"] == pytest.approx(np.divide(gain, gain[0]), rel=0.01)
    expected = abs(gain[0]) * spectrum[:2] / SAMPLES
    assert relative_error(spectra[0, 0, :, 18:150], expected[:, 18:150]) < 0.05


def test_fixed_values_stay_while_the_rest_is_estimated(scan):
    signal, _, _ = preprocessed(scan, {"preprocess.delay": 0, "preprocess.gain": [2, 2]})
    assert set(signal.findings.uncertainty) == {"adapt.tau", "preprocess.phase"}
    assert signal.findings.resolved["preprocess.gain"] == [2, 2]
    assert signal.findings.resolved["adapt.tau"] == pytest.approx(2e-6, rel=0.01)


def test_a_fixed_polarity_is_made_up_for_by_the_phase_or_warned_about(scan):
    signal, spectra, _ = preprocessed(scan, {"preprocess.polarity": -1})
    assert signal.findings.resolved["preprocess.phase"] == pytest.approx(-np.pi)
    assert relative_error(spectra, preprocessed(scan)[1]) < 1e-9
    assert "other sign" in preprocessed(scan, KNOWN | {"preprocess.polarity": -1})[2][0]


def test_a_good_scan_gives_no_warning(scan):
    assert preprocessed(scan)[2] == []


def simulated_dot(scene):
    dot = {"simulate.phantom": "dot", "simulate.background_frames": 9, "simulate.frames": 4}
    mpirecon.simulate("scan.mdf", parameters=scene | dot)
    return "scan.mdf"


def test_a_model_that_fits_badly_gets_a_bad_verdict(cli):
    parameters = DIAMETER | {"particles.model": "debye"}
    result = mpirecon.reconstruct(simulated_dot(IMPERFECT_TRACER), parameters=parameters)
    assert result.verdict == "bad"
    assert "does not fit 20.0 nm cores" in result.advice


def test_noise_alone_gets_a_bad_verdict_and_a_faint_image(cli):
    result = mpirecon.reconstruct(simulated_dot({"simulate.concentration": 0}))
    assert result.verdict == "bad"
    assert "no signal above the noise" in result.advice
    assert result.data.max() < 0.02


def test_a_weak_scan_notes_that_it_cannot_tell_tau_and_the_delay_apart(cli):
    scan = simulated_dot({"simulate.snr": 5, "simulate.tau": 1e-6})
    outcome = cli("preprocess", scan, "-o", "signal.h5", *sets(DIAMETER))
    assert "cannot tell tau" in outcome.err
    assert "warning" not in outcome.err


def test_saved_estimates_calibrate_another_scan(cli):
    chain = -np.array([[1], [0.5], [1]]) * np.exp(1j * (np.pi / 2 - OMEGA * 2e-6))
    write("strong.mdf", scan_values(chain=chain))
    write("weak.mdf", scan_values(reference.coil_spectrum(tau=1e-6), chain=chain, snr=15))
    assert (
        cli("run", "strong.mdf", "-o", "a.mdf", "--save-config", "chain.yaml", *sets(QUICK)).status
        == 0
    )
    strong, weak = (
        mpirecon.load("a.mdf"),
        mpirecon.reconstruct("weak.mdf", config="chain.yaml", parameters=QUICK),
    )
    assert weak.parameters["preprocess.delay"] == strong.parameters["preprocess.delay"]
    assert weak.parameters["adapt.tau"] == pytest.approx(1e-6, rel=0.1)
    assert "preprocess.delay" not in weak.uncertainty
