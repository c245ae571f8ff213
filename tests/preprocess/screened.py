"""Preprocessing a scan of the independent scanner, with no estimates."""

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from mpirecon.commands.inputs import open_signal
from mpirecon.context import Context
from mpirecon.data.signal import Signal
from tests import reference
from tests.conftest import DIAMETER, config_of

DATA, FLAGS = "measurement/data", "measurement/isBackgroundFrame"
TRUTH = reference.coil_spectrum(tau=2e-6)[:2] / reference.SAMPLES


class Result(NamedTuple):
    signal: Signal
    spectra: np.ndarray
    warnings: list[str]

    @property
    def warning(self):
        (only,) = self.warnings
        return only

    def error(self, truth=TRUTH):
        """Of the worst image, in units of the noise that the signal claims: ideally 1."""
        squares = (abs(self.spectra - truth[..., self.signal.channels, :]) / self.signal.noise) ** 2
        return np.sqrt(squares[:, self.signal.kept].mean(axis=1).max())


def screened(folder, values, empty=None, **settings):
    config = config_of(DIAMETER | {f"preprocess.{key}": value for key, value in settings.items()})
    scan, context = reference.write(folder / "scan.mdf", values), Context()
    empty = empty and reference.write(folder / "empty.mdf", empty)
    with ExitStack() as files:
        signal, _ = open_signal(files, scan, empty, config, context)
        return Result(signal, signal.spectra.all(), context.warnings)


def with_frames(values, data, empty):
    flags = np.arange(len(data)) >= len(data) - empty
    return values | {DATA: data, FLAGS: flags.astype("i1"), "acquisition/numFrames": len(data)}
