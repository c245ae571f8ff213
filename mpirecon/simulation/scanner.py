"""Simulated scans, with their ground truth."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.config.axes import per_axis
from mpirecon.config.model import Config
from mpirecon.config.simulation import Simulate
from mpirecon.data.findings import Findings
from mpirecon.data.frames import Frames
from mpirecon.data.image import Image
from mpirecon.data.recording import Acquisition, Recording
from mpirecon.data.signal import Timing
from mpirecon.errors import ParameterError
from mpirecon.physics.drive import Drive
from mpirecon.physics.grid import Grid
from mpirecon.simulation import electronics
from mpirecon.simulation.sample import Sample

CONVERTER_NOISE = 0.02  # of the coil's noise, added after the receive chain


@dataclass(frozen=True, eq=False)
class Simulation:
    """samples: (J, C, V) for each frame. truth: the foreground's; None for a calibration."""

    recording: Recording
    samples: Frames
    grid: Grid
    truth: Image | None


def simulate(config: Config, own_phantom: Array | None = None) -> Simulation:
    """`own_phantom` is [x, y] or [x, y, z], if `simulate.phantom` names a file."""
    settings = config.simulate
    acquisition = _acquisition(settings)
    sample = Sample(acquisition, config, own_phantom)
    sequence, channels = sample.sequence, sample.channels
    before, after = (0, *settings.background_frames)[-2:]
    count = sample.grid.voxels if settings.calibration else settings.frames
    total = before + count + after
    if total * sequence.patches * len(channels) * sequence.samples > limits.SIMULATED_SAMPLES:
        problem = (
            f"the scan would be over the limit of {limits.SIMULATED_SAMPLES} samples; use fewer"
        )
        raise ParameterError("grid.size" if settings.calibration else "simulate.frames", problem)

    transfer = None
    if settings.receive_chain:
        transfer = electronics.analog_chain(
            sequence.omega / (2 * np.pi), sequence.drive_frequencies, len(channels)
        )
    delay, phase, gain = (
        per_axis(getattr(settings, name), channels, f"simulate.{name}")[:, None]
        for name in ("delay", "phase", "gain")
    )
    chain = (
        gain * np.exp(1j * (phase - delay * sequence.omega)) * (1 if transfer is None else transfer)
    )
    coil = sample.point_sample if settings.calibration else sample.spectrum
    typical = fft.irfft(coil(count // 2), sequence.samples, norm="forward")[:, list(sample.sensing)]
    level = float(np.sqrt(np.mean(typical**2))) * (settings.concentration or 1)
    noise = 0 if settings.snr is None else level * 10 ** (-settings.snr / 20)
    feed = (
        settings.feed_through
        * level
        * electronics.feed_through(sequence.drive_bins, len(sequence.omega), len(channels))
    )

    def frame(index: int) -> Array:
        rng, shape = (
            np.random.default_rng([settings.seed, index]),
            (sequence.patches, len(channels), sequence.samples),
        )
        spectrum = fft.rfft(noise * rng.normal(size=shape), norm="forward")
        spectrum += feed * (1 + settings.drift * index / total)
        if before <= index < before + count:
            spectrum += settings.concentration * coil(index - before)
        samples = fft.irfft(spectrum * chain, sequence.samples, norm="forward")
        return samples + (
            CONVERTER_NOISE * noise * rng.normal(size=shape) if settings.receive_chain else 0
        )

    def spectra(frames: Array, periods: slice) -> Array:
        return fft.rfft(np.stack([frame(index)[periods] for index in frames]), norm="forward")

    recording = Recording(
        "simulation",
        acquisition,
        len(channels),
        is_background=(np.arange(total) < before) | (np.arange(total) >= before + count),
        measured=np.ones(len(sequence.omega), bool),
        transfer_function=transfer,
        induction=np.ones(len(channels)),
        background_corrected=not settings.feed_through and not before + after,
        transfer_function_corrected=False,
        simulated=True,
        unit="a.u.",
        read=spectra,
    )
    samples = _stacked(total, (sequence.patches, len(channels), sequence.samples), frame)
    if settings.calibration:
        return Simulation(recording, samples, sample.grid, None)
    images = count if settings.orbit else 1
    duration = acquisition.frame_duration
    timing = Timing(
        (before + np.arange(images)) * duration, duration * count / images, count // images
    )
    truth = _stacked(images, tuple(sample.grid.size.tolist()), sample.truth)
    return Simulation(
        recording, samples, sample.grid, Image(truth, sample.grid, timing, "a.u.", Findings())
    )


def _stacked(count: int, shape: tuple[int, ...], frame: Callable[[int], Array]) -> Frames:
    return Frames(count, shape, lambda start, stop: np.stack([*map(frame, range(start, stop))]))


def _acquisition(settings: Simulate) -> Acquisition:
    amplitude = np.array((*settings.drive_amplitude, 0, 0)[:3])
    driven = tuple(np.flatnonzero(amplitude).tolist())
    if not driven:
        raise ParameterError("simulate.drive_amplitude", "every axis is 0; drive at least one")
    divider, phase = np.ones(3, int), np.zeros(3)
    divider[list(driven)] = per_axis(settings.drive_divider, driven, "simulate.drive_divider")
    phase[list(driven)] = per_axis(settings.drive_phase, driven, "simulate.drive_phase")
    samples, patches = int(np.lcm.reduce(divider)), len(settings.patch_centers)
    if samples > limits.SAMPLES_PER_PERIOD or samples * patches > limits.SAMPLES_PER_IMAGE:
        problem = (
            f"a cycle would take {samples} samples in each of {patches} patch(es), over the limit"
        )
        raise ParameterError(
            "simulate.drive_divider", problem + "; choose dividers with common factors"
        )
    drive = Drive(
        (settings.base_frequency / divider * (amplitude > 0))[:, None],
        np.full((3, 1), settings.drive_waveform == "triangle"),
        np.tile(amplitude[:, None], (patches, 1, 1)),
        np.tile(phase[:, None], (patches, 1, 1)),
    )
    gradient = np.diag(settings.gradient)
    centres = np.array([(*centre, 0.0)[:3] for centre in settings.patch_centers])
    step = 1 / settings.base_frequency
    gradients = np.tile(gradient, (patches, 1, 1))
    return Acquisition(
        drive,
        gradients,
        0.0 - centres @ gradient,
        np.arange(patches),
        samples,
        1,
        step,
        samples * step * patches,
    )
