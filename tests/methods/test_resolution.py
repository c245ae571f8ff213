"""The stated resolution, against scans from the independent scanner."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest

from mpirecon.commands.inputs import open_signal
from mpirecon.context import Context
from mpirecon.data.frames import Frames
from mpirecon.io.store.cache import DiskCache
from mpirecon.methods import data_term
from mpirecon.pipeline import Pipeline
from tests import reference
from tests.conftest import KNOWN, config_of

SMALL = KNOWN | {"grid.size": 26, "preprocess.polarity": 1}
LINEAR = {"deconvolve.denoiser": "none", "deconvolve.positivity": False}


def pipeline_of(path, parameters, spectrum=None, **scan):
    reference.write(path, reference.scan_values(spectrum, **scan))
    config, context = config_of(SMALL | parameters), Context(cache=DiskCache())
    with ExitStack() as files:
        signal, _ = open_signal(files, path, None, config, context)
        return Pipeline(replace(signal, spectra=Frames.of(signal.spectra.all())), config, context)


@pytest.mark.parametrize(
    "parameters",
    # `auto` would give each pair another linear map
    [{}, {"deconvolve.denoiser": "tv"}, LINEAR | {"deconvolve.nu0": 1e-4}],
    ids=["default", "tv", "linear"],
)
@pytest.mark.slow
def test_two_dots_are_apart_beyond_the_stated_resolution_and_not_within(tmp_path, parameters):
    def pair(distance):
        disc = np.array([[x, y, 0] for x in (-1, 0, 1) for y in (-1, 0, 1)]) * distance / 6
        points = np.concatenate([disc + np.array([side * distance / 2, 0, 0]) for side in (-1, 1)])
        spectrum = reference.coil_spectrum(points, np.full(18, 1 / 18), tau=2e-6)
        settings = parameters | {"grid.size": 49}
        return pipeline_of(tmp_path / "scan.mdf", settings, spectrum, snr=10, empty=12)

    def dip(distance):
        profile = pair(distance).image.frames.all()[0, :, 24, 0]
        return profile[24] / min(profile[:25].max(), profile[24:].max())

    stated = pair(4e-3).fit.resolution[0]
    assert dip(1.25 * stated) < 0.7 < dip(0.75 * stated)


def test_the_resolution_does_not_depend_on_the_solver(tmp_path):
    point = reference.coil_spectrum([[0, 0, 0]], [1], tau=2e-6)
    direct, cg = (
        pipeline_of(tmp_path / "scan.mdf", LINEAR | {"deconvolve.solver": solver}, point, snr=10)
        for solver in ("direct", "cg")
    )
    np.testing.assert_allclose(cg.fit.resolution, direct.fit.resolution, rtol=0.01)


def test_a_solver_that_stops_at_its_limit_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(data_term, "THOROUGH", (1e-3, 1))
    pipeline = pipeline_of(tmp_path / "scan.mdf", LINEAR | {"deconvolve.solver": "cg"})
    assert pipeline.fit.settled.solver == "cg"
    assert pipeline.context.warnings == [data_term.NOT_CONVERGED]
