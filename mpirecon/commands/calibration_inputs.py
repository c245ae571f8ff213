"""The scans that `calibrate` is given, as sets of samples."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration.samples.positions import spread_out
from mpirecon.calibration.samples.term import Samples, sample_extent
from mpirecon.commands.inputs import open_signal
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.signal import Signal
from mpirecon.errors import InputError
from mpirecon.io.formats.mdf.acquisition import is_calibration
from mpirecon.io.scans import open_calibration, open_source
from mpirecon.preprocess.matrices.rows import measured_samples
from mpirecon.preprocess.selection import gradient_factors
from mpirecon.preprocess.stage import geometry


@dataclass(frozen=True, eq=False)
class SampleScan:
    """signal: of one of its frames. iron: mol in the sample, if the file tells.

    is_hybrid: static fields stood in for the positions, so they tell nothing of the gradient.
    """

    signal: Signal
    samples: Samples
    iron: float | None = None
    is_hybrid: bool = False


def read_samples(
    files: ExitStack,
    scan: Path,
    background: Path | None,
    size: tuple[float, ...] | None,
    position: tuple[float, ...] | None,
    config: Config,
    context: Context,
) -> SampleScan:
    """A point scan, or a calibration with any number of positions. Lengths are in m."""
    if is_calibration(files.enter_context(open_source(scan, config.preprocess))):
        return _calibration(files, scan, background, size, config, context)
    if size is None:
        raise _unknown_size(scan)
    signal = sound_signal(files, scan, background, config, context)
    where: Array | None = None if position is None else np.array([(*position, 0)[:3]])
    spectrum, extent = signal.clearest, sample_extent(size, signal.sequence)
    arguments = (spectrum.values[None], spectrum.noise, extent, where)
    return SampleScan(signal, Samples(signal.sequence, signal.channels, *arguments))


def sound_signal(
    files: ExitStack, scan: Path, background: Path | None, config: Config, context: Context
) -> Signal:
    signal, _ = open_signal(files, scan, background, config, context)
    if signal.faults and signal.faults[0].level == "bad":
        raise InputError(f"{scan}: unfit to calibrate on. {signal.faults[0].advice}")
    return signal


def _calibration(
    files: ExitStack,
    scan: Path,
    background: Path | None,
    size: tuple[float, ...] | None,
    config: Config,
    context: Context,
) -> SampleScan:
    """One frame is preprocessed as a scan, which settles the channels, the bins and the unit."""
    particles = replace(config.particles, matrix_sample_size=size) if size else config.particles
    matrix = files.enter_context(open_calibration(scan, config.preprocess, particles))
    stored = matrix.recording.foreground_frames
    numbers = (stored if matrix.acquired is None else matrix.acquired[stored]).argsort().argsort()
    (chosen,) = spread_out(matrix.positions, geometry(matrix.recording, config)[1], 1)
    one = config.changed("preprocess", frames=(int(numbers[chosen]) + 1,) * 2)
    signal = sound_signal(files, scan, background, one, context)
    measured = measured_samples(matrix, signal, gradient_factors(config.preprocess), context)
    return SampleScan(signal, Samples.of(measured, signal), measured.iron, measured.is_hybrid)


def _unknown_size(scan: Path) -> InputError:
    return InputError(f"{scan}: the sample's size is unknown; give it, as --sample-size 2mm")
