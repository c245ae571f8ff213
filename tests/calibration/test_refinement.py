"""A calibration that each scan refines, on scans from the independent scanner."""

import numpy as np
import pytest

import mpirecon
from mpirecon.calibration.objects import refinement
from mpirecon.commands.matrix_export import run_matrix_export
from mpirecon.runtime import running
from tests import reference, two_sizes
from tests.conftest import config_of
from tests.two_sizes import CHAIN, likeness

pytestmark = pytest.mark.slow
LETTER = two_sizes.letter()
TRACER = """kinds:
  - {share: 1, diameter: 21 nm, relaxation: debye, tau: 3 us}
chain: {delay: 1.2 us, phase: 0.5 rad, gain_x: 1, gain_y: -0.7}
iron_factor: 1e-3
"""
LATER = CHAIN * np.array([[1.03], [0.97], [1]]) * np.exp(-1j * reference.OMEGA * 0.15e-6)
FAST = {"deconvolve.denoiser": "tv", "grid.size": 30}


@pytest.fixture
def image_of(tmp_path):
    (tracer := tmp_path / "tracer.yaml").write_text(TRACER)

    def image(chain=CHAIN, tau=3e-6, amount=1.0, parameters=None):
        spectrum = two_sizes.spectrum(*LETTER, [(1, 21e-9, tau)])
        values = reference.scan_values(spectrum, snr=300 * amount, chain=chain)
        scan = reference.write(tmp_path / "scan.mdf", values)
        given = {"particles.tracer": tracer} | FAST | (parameters or {})
        return mpirecon.reconstruct(scan, parameters=given)

    return image


def told(caplog):
    return [text for text in caplog.messages if "Since the calibration" in text]


def test_a_scanner_that_has_not_moved_keeps_its_calibration(image_of):
    trusted = image_of(parameters={"scanner.trust_calibration": True})
    np.testing.assert_array_equal(image_of().data, trusted.data)


def test_a_weak_scan_is_not_searched(image_of, monkeypatch):
    monkeypatch.delattr(refinement, "_search")
    assert np.isfinite(image_of(amount=1e-3).data).all()


def test_a_drift_is_named_and_allowed_for(image_of, caplog, monkeypatch):
    caplog.set_level("INFO", "mpirecon")
    image = image_of(LATER)
    (sentence,) = told(caplog)
    words = sentence.split()
    assert float(words[words.index("longer,") - 2]) == pytest.approx(0.15, abs=0.03)
    assert float(words[words.index("apart.") - 2]) == pytest.approx(6, abs=1)
    assert (image.verdict, image.warnings) == ("good", [])
    assert likeness(image, LETTER) > 0.9
    assert two_sizes.amount(image) * 1e3 == pytest.approx(2, rel=0.05)
    monkeypatch.delattr(refinement, "_search")  # the second image must come from the cache
    np.testing.assert_array_equal(image_of(LATER).data, image.data)


def test_a_tracer_that_relaxes_faster_keeps_its_iron(image_of, caplog):
    caplog.set_level("INFO", "mpirecon")
    image = image_of(tau=2.1e-6)
    assert "the tracer relaxes faster" in told(caplog)[0]
    assert likeness(image, LETTER) > 0.9
    assert two_sizes.amount(image) * 1e3 == pytest.approx(2, rel=0.1)


def test_a_file_of_another_chain_is_contradicted(image_of):
    image = image_of(CHAIN * np.array([[1], [1.4], [1]]))
    assert image.verdict != "good"
    assert "contradicts the calibration" in image.warnings[0]


def test_the_exported_matrix_gives_the_image_and_the_iron(image_of, tmp_path):
    own, scan, matrix = image_of(), tmp_path / "scan.mdf", tmp_path / "matrix.mdf"
    grid = {"grid.size": [24, 22], "grid.fov": 0.028}
    config = config_of({"particles.tracer": tmp_path / "tracer.yaml"} | grid)
    with running() as context:
        run_matrix_export(scan, matrix, config, context)
    image = mpirecon.reconstruct(scan, parameters=FAST | {"particles.system_matrix": matrix})
    assert likeness(image, LETTER) > likeness(own, LETTER) - 0.02
    assert two_sizes.amount(image) * 1e-6 == pytest.approx(2, rel=0.05)  # a sample is 1 µmol
