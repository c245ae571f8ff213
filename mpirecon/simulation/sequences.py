"""The fields of the simulated scanner: a field-free point, or a line that turns about z."""

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.config.axes import per_axis
from mpirecon.config.simulation import Simulate
from mpirecon.data.recording import Acquisition
from mpirecon.errors import ParameterError
from mpirecon.physics.drive import Drive

STEPPED_ANGLES = 36  # in half a turn by default, which is one every 5°


def acquisition_of(settings: Simulate) -> Acquisition:
    amplitude = np.array((*settings.drive_amplitude, 0, 0)[:3])
    centres = np.array([(*centre, 0.0)[:3] for centre in settings.patch_centers])
    if not amplitude.any():
        raise ParameterError("simulate.drive_amplitude", "every axis is 0; drive at least one")
    if settings.line is None:
        return _point(settings, amplitude, centres)
    if not amplitude[0] or amplitude[1] not in (0, amplitude[0]):
        raise ParameterError(
            "simulate.drive_amplitude",
            "a line is driven across itself with one amplitude; give it for x and y alike",
        )
    return (_stepped if settings.line == "stepped" else _continuous)(settings, amplitude, centres)


def _point(settings: Simulate, amplitude: Array, centres: Array) -> Acquisition:
    divider, phase = _tones(settings, amplitude > 0)
    samples = _samples(divider, len(centres))
    tones = np.tile((amplitude, phase), (len(centres), 1, 1))[..., None]
    drive = _drive(settings, ((amplitude > 0) / divider)[:, None], tones[:, 0], tones[:, 1])
    gradients = np.tile(np.diag(settings.gradient), (len(centres), 1, 1, 1))
    return _assembled(settings, drive, gradients, centres, samples)


def _stepped(settings: Simulate, amplitude: Array, centres: Array) -> Acquisition:
    """Build a stepped line, with a period for each angle.

    The coils along x and y share one tone.
    """
    count = STEPPED_ANGLES if settings.angles == "auto" else settings.angles
    divider, phase = (tones[[0, 0, 2]] for tones in _tones(settings, amplitude * [1, 0, 1] > 0))
    samples = _samples(divider, count * len(centres))
    across = np.tile(
        _across(settings.first_angle + np.pi * np.arange(count) / count), (len(centres), 1)
    )
    strength = across * amplitude[0] + [0, 0, amplitude[2]]
    phase = phase + np.pi * (strength < 0)
    rates = (strength.any(axis=0) / divider)[:, None]
    drive = _drive(settings, rates, abs(strength)[..., None], phase[..., None])
    gradients = _line_gradients(settings, across)[:, None]
    return _assembled(settings, drive, gradients, centres.repeat(count, axis=0), samples)


def _continuous(settings: Simulate, amplitude: Array, centres: Array) -> Acquisition:
    """Build a turning line. Two tones on x and y beat, so it turns at half their difference."""
    divider, phase = _tones(settings, amplitude[[0, 0, 2]] > 0)
    if divider[0] == divider[1]:
        raise ParameterError(
            "simulate.drive_divider", "a line turns with the beat of the first two; let them differ"
        )
    if settings.drive_waveform != "sine":
        raise ParameterError("simulate.drive_waveform", "continuous rotation needs sine")
    if centres[:, :2].any():
        raise ParameterError(
            "simulate.patch_centers",
            "a line that turns continuously moves along z only; set x and y to 0",
        )
    samples = _samples(divider, len(centres))
    count = samples if settings.angles == "auto" else min(settings.angles, samples)
    middles = (np.arange(count) + 0.5) * samples / count - 0.5
    angles = settings.first_angle + np.pi * middles * (1 / divider[1] - 1 / divider[0])
    slow, fast = phase[0] - settings.first_angle, phase[0] + settings.first_angle
    phases = [[slow, fast], [slow + np.pi / 2, fast - np.pi / 2], [phase[2], 0]]
    strength = np.array([[amplitude[0] / 2] * 2] * 2 + [[amplitude[2], 0]])
    rates = (strength > 0) / divider[[[0, 1], [0, 1], [2, 2]]]
    copies = (len(centres), 1, 1)
    drive = _drive(settings, rates, np.tile(strength, copies), np.tile(phases, copies))
    gradients = np.tile(_line_gradients(settings, _across(angles)), (*copies, 1))
    return _assembled(settings, drive, gradients, centres, samples)


def _across(angles: Array) -> Array:
    """Unit vectors (N, 3) in the xy plane, exactly on an axis where they are near it."""
    return np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=-1).round(14)


def _line_gradients(settings: Simulate, across: Array) -> Array:
    """g·(e·eᵀ − z·zᵀ) for each direction e, (N, 3, 3)."""
    return settings.gradient[0] * (across[:, :, None] * across[:, None] - np.diag([0, 0, 1]))


def _tones(settings: Simulate, driven: Array) -> tuple[Array, Array]:
    """Return the drive's divider (3,) and phase (3,) rad along x, y and z."""
    axes, divider, phase = tuple(np.flatnonzero(driven).tolist()), np.ones(3, int), np.zeros(3)
    divider[driven] = per_axis(settings.drive_divider, axes, "simulate.drive_divider")
    phase[driven] = per_axis(settings.drive_phase, axes, "simulate.drive_phase")
    return divider, phase


def _samples(divider: Array, patches: int) -> int:
    samples = int(np.lcm.reduce(divider))
    if samples > limits.SAMPLES_PER_PERIOD or samples * patches > limits.SAMPLES_PER_IMAGE:
        raise ParameterError(
            "simulate.drive_divider",
            f"a cycle would take {samples * patches} samples in all patches, over the limit; "
            "choose dividers with common factors",
        )
    return samples


def _drive(settings: Simulate, rates: Array, strength: Array, phase: Array) -> Drive:
    """Build the drive from `rates` (3, T) in cycles per sample."""
    triangle = np.full(rates.shape, settings.drive_waveform == "triangle")
    return Drive(settings.base_frequency * rates, triangle, strength, phase)


def _gradient_factors(settings: Simulate, patches: int) -> Array:
    factors, key = settings.patch_gradients, "simulate.patch_gradients"
    if len(factors) not in (1, len(settings.patch_centers)):
        raise ParameterError(key, "give one factor, or one for each of simulate.patch_centers")
    if settings.line and len(set(factors)) > 1:
        raise ParameterError(key, "a field-free line has one gradient; give one factor")
    return np.resize(factors, patches)


def _assembled(
    settings: Simulate, drive: Drive, gradients: Array, centres: Array, samples: int
) -> Acquisition:
    """Build the acquisition from `gradients` (P, Y, 3, 3) T/m and patch `centres` (P, 3) m."""
    step, patches = 1 / settings.base_frequency, len(centres)
    gradients = gradients * _gradient_factors(settings, patches)[:, None, None, None]
    return Acquisition(
        drive,
        gradients[:, 0],
        0.0 - np.einsum("pij,pj->pi", gradients[:, 0], centres),
        np.arange(patches),
        samples,
        1,
        step,
        samples * step * patches,
        gradients if gradients.shape[1] > 1 else None,
    )
