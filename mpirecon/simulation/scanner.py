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
from mpirecon.context import Context
from mpirecon.data.findings import Findings
from mpirecon.data.frames import Frames
from mpirecon.data.image import Image
from mpirecon.data.recording import EVERY, Recording
from mpirecon.errors import ParameterError
from mpirecon.simulation import electronics
from mpirecon.simulation.scene import Given, Scene
from mpirecon.simulation.sequences import acquisition_of
from mpirecon.simulation.stray_signals import StraySignals
from mpirecon.simulation.subject import Subject

# A share of the coil's noise that is added after the chain, and so prevails in the stop band.
CONVERTER_NOISE = 0.02
USUAL_SNR = 40.0  # dB above an absolute noise: the signal by which the background is sized
ROUNDING = 1e-7  # of the signal: the precision of the samples, which are stored as float32


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated scan.

    samples: (J, C, V) for each frame. truth: that of the foreground; None for a calibration. snr: a
    calibration's highest SNR over the positions, (J, C, K), which is complete once all `samples`
    have been read.
    """

    recording: Recording
    samples: Frames
    scene: Scene
    truth: Image | None
    snr: Array | None = None


def simulate(config: Config, given: Given, context: Context) -> Simulation:
    settings = config.simulate
    acquisition = acquisition_of(settings)
    scene = Scene(acquisition, config, given, context)
    sequence, channels = scene.sequence, scene.channels
    subject = Subject(scene, settings, acquisition.frame_duration)
    strays = StraySignals(settings, sequence, len(channels))
    before, after = (0, *settings.background_frames)[-2:]
    count = settings.frames
    if settings.is_calibration:
        count = settings.calibration_positions or scene.grid.voxels
    total = before + count + after
    if total * sequence.patches * len(channels) * sequence.samples > limits.SIMULATED_SAMPLES:
        problem = (
            f"the scan would be over the limit of {limits.SIMULATED_SAMPLES} samples; use fewer"
        )
        key = "simulate.calibration_positions" if settings.calibration_positions else "grid.size"
        raise ParameterError(key if settings.is_calibration else "simulate.frames", problem)

    chain, transfer = _chains(scene, settings)
    shares = per_axis(scene.faults.coupling, channels, "simulate.coupling")[:, None]
    coupling = np.where(np.eye(len(channels)), 1, shares)
    coils = scene.calibration_spectra if settings.is_calibration else subject.steady_spectra
    if settings.noise:
        typical = scene.reference_signal(settings.noise * 10 ** (USUAL_SNR / 20))
    else:
        weights = scene.concentrations + (not scene.concentrations.any())
        typical = np.tensordot(weights, coils(count // 2), 1)
    typical = fft.irfft(typical[:, list(sequence.drive_axes)], sequence.samples, norm="forward")
    level, decibels = np.sqrt(np.mean(typical**2)), USUAL_SNR if settings.noise else settings.snr
    noise = 0 if decibels is None else level * 10 ** (-decibels / 20)
    feed = (
        settings.feed_through
        * level
        * electronics.feed_through(sequence.drive_bins, len(sequence.omega), len(channels))
    )
    snr = np.zeros((sequence.patches, len(channels), len(sequence.omega)))
    converter = CONVERTER_NOISE / abs(chain) if scene.faults.receive_chain else 0
    bin_noise = max(noise, ROUNDING * level) * np.hypot(1, converter) / np.sqrt(sequence.samples)

    def frame(index: int) -> Array:
        rng, shape = (
            np.random.default_rng([settings.seed, index]),
            (sequence.patches, len(channels), sequence.samples),
        )
        spectrum = fft.rfft(noise * rng.normal(size=shape), norm="forward")
        spectrum += feed * (1 + settings.drift * index / total) + level * strays.spectrum(index)
        if before <= index < before + count:
            source = coils if settings.is_calibration else subject.spectra
            signal = coupling @ np.tensordot(scene.concentrations, source(index - before), 1)
            np.maximum(snr, abs(signal) / bin_noise, out=snr)
            spectrum += signal
        samples = fft.irfft(spectrum * chain, sequence.samples, norm="forward")
        return samples + (
            CONVERTER_NOISE * noise * rng.normal(size=shape) if scene.faults.receive_chain else 0
        )

    def spectra(frames: Array, periods: slice, channels: slice = EVERY) -> Array:
        return fft.rfft([frame(index)[periods, channels] for index in frames], norm="forward")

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
    if settings.is_calibration:
        return Simulation(recording, samples, scene, None, snr)
    timing = subject.timing(before)
    shape = scene.grid.size.tolist() + [len(scene.names)] * (len(scene.names) > 1)
    truth = _stacked(len(timing.times), tuple(shape), lambda n: subject.truth(n).reshape(shape))
    unit = "mol(Fe)/L" if settings.iron else "a.u."
    image = Image(truth, scene.grid, timing, unit, Findings(), scene.names)
    return Simulation(recording, samples, scene, image)


def _chains(scene: Scene, settings: Simulate) -> tuple[Array, Array | None]:
    """Return the true chain (C, K) from coil voltage to data, and the stored transfer function."""
    faults, sequence, channels = scene.faults, scene.sequence, scene.channels
    delay, phase, gain = (
        per_axis(getattr(faults, name), channels, f"simulate.{name}")[:, None]
        for name in ("delay", "phase", "gain")
    )
    hidden = gain * np.exp(1j * (phase - delay * sequence.omega))
    hidden = hidden * electronics.chain_error(sequence, len(channels), faults)
    if not faults.receive_chain:
        return hidden, None
    rng = faults.generator("chain") if settings.faults else None
    stated = electronics.stated_chain(sequence, len(channels), rng)
    stored = {"voltage": stated, "moment": stated * 1j * sequence.omega, None: None}
    return hidden * stated, stored[settings.transfer_function]


def _stacked(count: int, shape: tuple[int, ...], frame: Callable[[int], Array]) -> Frames:
    return Frames(count, shape, lambda start, stop: np.stack([*map(frame, range(start, stop))]))
