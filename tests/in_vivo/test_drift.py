"""A background that drifts, and a bolus that is brief."""

import numpy as np
import pytest

import mpirecon
from tests import reference
from tests.conftest import sets
from tests.in_vivo.scans import SMALL, series
from tests.preprocess.screened import screened
from tests.reference import coil_spectrum, relative_error, write

AMOUNTS = np.array([0, 0.3, 1, 0.7, 0.4, 0.2])
BOLUS = AMOUNTS[:, None, None] * coil_spectrum(tau=2e-6)
SERIES = SMALL | {"preprocess.frames_per_image": 1}
LINEAR = {"deconvolve.denoiser": "none", "deconvolve.positivity": False, "deconvolve.nu0": 1e-4}


def wandering(frames, modes=3):
    """Each mode is about as strong as the tracer, and in the same bins."""
    rng, tracer = np.random.default_rng(5), coil_spectrum(tau=2e-6)
    shapes = abs(tracer) * np.exp(2j * np.pi * rng.random((modes, *tracer.shape)))
    courses = np.sin(np.outer(range(frames), [0.11, 0.23, 0.37][:modes]) + np.arange(modes))
    return np.tensordot(courses, shapes, 1)


@pytest.mark.parametrize("method", [{}, LINEAR], ids=["tv", "linear"])
def test_drift_leaves_the_images_as_they_are_without_it(tmp_path, method):
    still, drifting = (
        mpirecon.reconstruct(
            write(tmp_path / "scan.mdf", series(BOLUS, 40, stray=stray)), parameters=SERIES | method
        )
        for stray in (0, wandering(46))
    )
    assert relative_error(drifting.data, still.data) < 0.15
    totals, expected = (image.data.sum(axis=(1, 2, 3)) for image in (drifting, still))
    assert totals == pytest.approx(expected, abs=0.06 * float(expected.max()))


@pytest.mark.parametrize("modes", [0, 1, 3])
def test_the_modes_are_counted(tmp_path, modes):
    values = series(BOLUS, 40, stray=wandering(46, modes))
    drift = screened(tmp_path, values, frames_per_image=1).signal.drift
    assert (0 if drift is None else len(drift)) == modes


@pytest.mark.parametrize(("frames", "named"), [([0, 1, 2], "7 to 9"), ([38, 39], "45 to 46")])
def test_a_subject_in_some_empty_frames_is_not_learnt_as_drift(tmp_path, frames, named):
    stray = wandering(46, 2)
    stray[6:][frames] += 0.3 * coil_spectrum(tau=2e-6)
    result = screened(tmp_path, series(BOLUS, 40, stray=stray), frames_per_image=1)
    assert len(result.signal.drift) == 2
    assert f"frames {named} differ abruptly" in result.warnings[0]


def test_drift_that_looks_like_tracer_is_announced(tmp_path):
    ghost = np.sin(0.2 * np.arange(46))[:, None, None] * coil_spectrum(tau=2e-6)
    scan = write(tmp_path / "scan.mdf", series(BOLUS, 40, stray=ghost))
    warnings = mpirecon.reconstruct(scan, parameters=SERIES).warnings
    assert any("looks like tracer" in warning for warning in warnings)


def test_the_modes_pass_through_a_stage_file(cli):
    scan = write("scan.mdf", series(BOLUS, 40, stray=wandering(46)))
    assert cli("run", scan, "-o", "run.mdf", *sets(SERIES)).status == 0
    assert cli("preprocess", scan, "-o", "signal.h5", *sets(SERIES)).status == 0
    assert cli("deconvolve", "signal.h5", "-o", "staged.mdf").status == 0
    assert relative_error(mpirecon.load("staged.mdf").data, mpirecon.load("run.mdf").data) < 1e-3


@pytest.mark.parametrize("centre", [2, 97, 103, 198])
def test_a_brief_bolus_is_the_reference_wherever_it_passes(tmp_path, centre):
    amounts = np.exp(-0.5 * (np.arange(200) - centre) ** 2)
    tracer = coil_spectrum(tau=2e-6)
    result = screened(tmp_path, series(amounts[:, None, None] * tracer), frames_per_image=1)
    strong = (result.signal.snr > 50)[0] & result.signal.kept[0]
    expected = tracer[:2][strong] / reference.SAMPLES
    assert relative_error(result.signal.reference[0, strong], expected) < 0.05
    assert not result.warnings
