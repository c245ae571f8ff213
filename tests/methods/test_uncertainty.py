"""The stated scatter and resolution, against repeated scans from the independent scanner."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest

from mpirecon.commands.inputs import open_signal
from mpirecon.context import Context
from mpirecon.data.frames import Frames
from mpirecon.io.store.cache import DiskCache
from mpirecon.methods import data_term, signal_fit, uncertainty
from mpirecon.pipeline import Pipeline
from tests import reference
from tests.conftest import KNOWN, config_of

SMALL = KNOWN | {"grid.size": 26, "preprocess.polarity": 1}
LINEAR = {"deconvolve.denoiser": "none", "deconvolve.positivity": False}
BLOB = np.array([[x, y, 0] for x in range(-6, 1) for y in range(-2, 5)]) * 1e-3


def pipeline_of(path, parameters, spectrum=None, **scan):
    reference.write(path, reference.scan_values(spectrum, **scan))
    config, context = config_of(SMALL | parameters), Context(cache=DiskCache())
    with ExitStack() as files:
        signal, _ = open_signal(files, path, None, config, context)
        return Pipeline(replace(signal, spectra=Frames.of(signal.spectra.all())), config, context)


@pytest.mark.parametrize("way", ["linear", "repeated", "on the support"])
@pytest.mark.slow
def test_the_stated_deviation_of_an_amount_is_its_scatter(tmp_path, monkeypatch, way):
    if way == "on the support":
        monkeypatch.setattr(signal_fit, "CHEAP_PRIORS", ())
    monkeypatch.setattr(uncertainty, "DRAWS", 4 if way == "repeated" else 32)
    spectrum = reference.coil_spectrum(BLOB, np.full(len(BLOB), 0.03), tau=2e-6)
    regions = np.zeros((2, 26, 26, 1))
    regions[0], regions[1, 3:17, 7:21] = 1, 1
    amounts, variances = [], []
    for seed in range(16):
        parameters = LINEAR | {"deconvolve.nu0": 1e-5} if way == "linear" else {}
        scan = {"snr": 30, "seed": seed, "empty": 12}
        image = pipeline_of(tmp_path / "scan.mdf", parameters, spectrum, **scan).image
        amounts.append(np.tensordot(regions, image.frames.all()[0], 3))
        sums = np.tensordot(image.noise_samples, regions, ((1, 2, 3), (1, 2, 3)))
        variances.append(np.mean(sums**2, axis=0))
    ratios = np.sqrt(np.mean(variances, axis=0)) / np.std(amounts, axis=0, ddof=1)
    assert (ratios > 0.65).all() and (ratios < (3 if way == "on the support" else 1.5)).all()


@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.slow
def test_the_resolution_is_the_width_of_a_point_and_suffers_from_noise(tmp_path, solver):
    point = reference.coil_spectrum([[0, 0, 0]], [1], tau=2e-6)
    parameters = LINEAR | {"grid.size": 33, "deconvolve.solver": solver}
    widths = []
    for snr in (10, 1):
        pipeline = pipeline_of(tmp_path / "scan.mdf", parameters, point, snr=snr)
        profile = pipeline.image.frames.all()[0, :, 16, 0]
        fine = np.interp(np.arange(0, 32, 0.01), range(33), profile)
        widths.append((fine > fine.max() / 2).sum() * 0.01 * 24e-3 / 33)
        assert pipeline.fit.resolution[0] == pytest.approx(widths[-1], rel=0.1)
        assert not pipeline.context.warnings
    assert widths[1] > 1.2 * widths[0]


def test_a_solver_that_stops_at_its_limit_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(data_term, "CG_THOROUGH", (np.float64, 1e-5, 1))
    pipeline = pipeline_of(tmp_path / "scan.mdf", LINEAR | {"deconvolve.solver": "cg"})
    assert pipeline.fit.settled.solver == "cg"
    assert pipeline.context.warnings == [signal_fit.NOT_CONVERGED]
