"""The tracer as the scan of an object tells it, on scans from the independent scanner."""

import re

import numpy as np
import pytest

import mpirecon
from mpirecon.calibration import scan_model
from mpirecon.calibration.objects import unknown_tracer
from tests import reference, two_sizes
from tests.conftest import KNOWN, QUICK
from tools.quality.robustness import random_scan

LETTER = two_sizes.letter()


def reconstructed(folder, kinds, parameters=None, source=LETTER, **options):
    scan = two_sizes.write(folder / "scan.mdf", source, kinds, **options)
    return mpirecon.reconstruct(scan, parameters=parameters)


@pytest.mark.slow
@pytest.mark.parametrize("diameter", [17.5e-9, 24e-9])
def test_the_diameter_is_found(tmp_path, caplog, diameter):
    caplog.set_level("INFO", "mpirecon")
    result = reconstructed(tmp_path, [(1, diameter, 2e-6)], {"particles.model": "debye"}, snr=300)
    assert result.parameters["particles.diameter"] == pytest.approx(diameter, abs=0.6e-9)
    assert (result.verdict, result.warnings) == ("good", [])
    told = re.search(r"particle diameter ([\d.]+) ± ([\d.]+) nm", caplog.text)
    assert abs(float(told[1]) - diameter * 1e9) < 2.5 * float(told[2]) < 0.6


@pytest.mark.slow
def test_a_diameter_that_the_scan_objects_to_is_left_or_else_doubted(tmp_path):
    kinds, small = [(1, 21e-9, 2e-6)], {"particles.diameter": 18e-9}
    held = reconstructed(tmp_path, kinds, small | {"particles.model": "debye"})
    assert held.parameters["particles.diameter"] == 18e-9
    assert "does not fit 18.0 nm" in held.advice
    left = reconstructed(tmp_path, kinds, small)
    assert left.parameters["particles.diameter"] == pytest.approx(21e-9, abs=0.6e-9)
    assert two_sizes.likeness(held, LETTER) < 0.8 < 0.9 < two_sizes.likeness(left, LETTER)


@pytest.mark.slow
def test_cores_that_are_a_nanometre_too_small_are_doubted_in_a_noisy_scan(tmp_path):
    scan = two_sizes.write(tmp_path / "scan.mdf", LETTER, [(1, 19e-9, 2e-6)], snr=20)
    held = [{"particles.model": "debye", "particles.diameter": size} for size in (19e-9, 18e-9)]
    # Not by the verdict: at this noise shapes merge, so the true diameter is doubted too.
    advice = [mpirecon.reconstruct(scan, parameters=each).advice for each in held]
    assert ["does not fit" in each for each in advice] == [False, True]


@pytest.mark.slow
def test_an_image_that_resolves_under_a_quarter_of_its_field_is_doubted(tmp_path):
    known = {"particles.model": "debye", "particles.diameter": 15e-9}
    result = reconstructed(tmp_path, [(1, 15e-9, 2e-6)], known, snr=100)
    assert (result.verdict, "nearby shapes merge" in result.advice) == ("doubtful", True)


@pytest.mark.slow
def test_two_sizes_are_imaged_with_no_parameter_and_called_good(tmp_path, monkeypatch):
    result = reconstructed(tmp_path, two_sizes.KINDS, snr=300)
    assert two_sizes.likeness(result, LETTER) > 0.9
    assert result.verdict == "good"
    assert result._image().findings.diagnostics["misfit"] < 1.3  # the mixture's, at the noise
    monkeypatch.delattr(unknown_tracer, "_search")  # the second image must come from the cache
    np.testing.assert_array_equal(mpirecon.reconstruct(tmp_path / "scan.mdf").data, result.data)


@pytest.mark.slow
def test_tracer_outside_leaves_no_ghost_and_the_grid_stays(tmp_path):
    beyond = two_sizes.box(np.array([17e-3, 3e-3, 0]), (2e-3, 2e-3, 0))
    source = np.vstack([LETTER[0], beyond[0]]), np.r_[LETTER[1], 5 * beyond[1]]
    known = {"particles.diameter": 20e-9}
    result = reconstructed(tmp_path, [(1, 20e-9, 2e-6)], known, source)
    assert (result.data.shape, result.verdict) == ((1, 50, 50, 1), "good")
    assert two_sizes.likeness(result, LETTER) > 0.9
    narrow = known | {"deconvolve.padding_percent": 5}
    assert reconstructed(tmp_path, [(1, 20e-9, 2e-6)], narrow, source).verdict != "good"


@pytest.mark.slow
def test_a_coarse_grid_is_not_mended_with_a_layer_of_tracer_outside(tmp_path):
    values = reference.scan_values(reference.coil_spectrum(tau=1e-6), snr=50)
    scan = reference.write(tmp_path / "scan.mdf", values)
    result = mpirecon.reconstruct(scan, parameters=QUICK | KNOWN | {"adapt.tau": 1e-6})
    assert two_sizes.amount(result) == pytest.approx(reference.AMOUNTS.sum(), rel=0.05)


@pytest.mark.slow
def test_a_finer_grid_gives_no_worse_image(tmp_path):
    kinds, known = [(1, 19e-9, 2e-6)], {"particles.diameter": 19e-9}
    usual = reconstructed(tmp_path, kinds, known)
    fine = reconstructed(tmp_path, kinds, known | {"grid.size": 150})
    binned = fine.data.reshape(50, 3, 50, 3).mean(axis=(1, 3))
    assert reference.relative_error(binned, usual.data[0, :, :, 0]) < 0.05


@pytest.mark.slow
def test_a_transfer_function_with_the_derivative_is_named(tmp_path):
    values = reference.scan_values(two_sizes.spectrum(*LETTER, [(1, 20e-9, 2e-6)]))
    values["acquisition/receiver/transferFunction"] *= 1j * reference.OMEGA
    scan = reference.write(tmp_path / "scan.mdf", values)
    result = mpirecon.reconstruct(scan, parameters={"particles.diameter": 20e-9})
    assert "transfer_function_includes_derivative" in result.advice


@pytest.mark.slow
@pytest.mark.parametrize("error", [np.linalg.LinAlgError, FloatingPointError])
def test_a_search_that_breaks_down_leaves_the_papers_image_and_says_so(scan, monkeypatch, error):
    def break_down(*_):
        raise error

    monkeypatch.setattr(scan_model, "fit_objects", break_down)
    result = mpirecon.reconstruct(scan, parameters=QUICK | {"particles.diameter": "auto"})
    assert result.warnings == [scan_model.FAILED]
    assert result.parameters["particles.model"] == "debye"
    np.testing.assert_allclose(reference.centroid(result), reference.POINTS[0], atol=8e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_random_scan_with_no_options_gives_an_image(tmp_path, seed):
    mpirecon.simulate(scan := tmp_path / "scan.mdf", parameters=(settings := random_scan(seed)))
    result = mpirecon.reconstruct(scan)
    assert np.isfinite(result.data).all()
    assert scan_model.FAILED not in result.warnings
    assert result.data.max() > 0 if settings["simulate.concentration"] else result.verdict == "bad"
