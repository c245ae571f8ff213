"""Whether a background or a calibration was recorded with the settings of its scan."""

from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.recording import Acquisition, Recording
from mpirecon.errors import InputError
from mpirecon.physics.drive import Drive

DRIVE = "/acquisition/drivefield/strength, phase or waveform"
TRANSFER_FUNCTION = "/acquisition/receiver/transferFunction"
SAME_DRIVE = 1e-3  # relative; a smaller difference is rounding in the header
SIMILAR_DRIVE = 0.02  # relative; up to this, a file still serves, with less weight on the harmonics
SAME_OFFSET = 1e-6  # T; at 1 T/m, this moves a patch by a micrometre


def check_same_sequence(scan: Recording, other: Recording, channels: tuple[int, ...]) -> None:
    """Refuse a background or calibration that was recorded with another sequence."""
    ours, theirs = scan.acquisition, other.acquisition
    comparisons: dict[str, tuple[Any, Any]] = {
        "receiver/numSamplingPoints": (
            ours.samples // ours.cycles,
            theirs.samples // theirs.cycles,
        ),
        "receiver/bandwidth": (ours.step, theirs.step),
        "drivefield/divider": (ours.drive.driven_frequencies, theirs.drive.driven_frequencies),
        "receiver/numChannels": (True, set(channels) <= set(other.receiver_axes)),
    }
    for name, (first, second) in comparisons.items():
        if np.shape(first) != np.shape(second) or not np.allclose(first, second, 1e-6, 0):
            raise mismatch(scan, other, f"/acquisition/{name}")
    if _drive_differences(ours.drive, 0, theirs.drive).min() > SIMILAR_DRIVE:
        raise mismatch(scan, other, DRIVE)


def mismatch(scan: Recording, other: Recording, dataset: str) -> InputError:
    return InputError(
        f"{other.name} does not belong with {scan.name}: they differ in {dataset}; "
        "use a file recorded with the same sequence and processed alike"
    )


def matching_patches(
    scan: Recording, patches: Array, channels: tuple[int, ...], empty: Recording
) -> Array:
    """Find the patch of `empty` for each of the scan's. A file with one patch serves them all."""
    ours, theirs = scan.acquisition, empty.acquisition
    check_same_sequence(scan, empty, channels)
    if empty.transfer_function_corrected != scan.transfer_function_corrected:
        raise mismatch(scan, empty, "/measurement/isTransferFunctionCorrected")
    if empty.background_corrected and not scan.background_corrected:
        raise mismatch(scan, empty, "/measurement/isBackgroundCorrected")
    matches = []
    for patch in patches:
        same_drive = _drive_differences(ours.drive, patch, theirs.drive) <= SIMILAR_DRIVE
        near = abs(theirs.offset - ours.offset[patch]).max(axis=1) < SAME_OFFSET
        fitting = np.flatnonzero(same_drive & (near | (len(near) == 1)))
        if not fitting.size:
            raise mismatch(scan, empty, "/acquisition/offsetField" if same_drive.any() else DRIVE)
        distance = abs(theirs.gradient[fitting] - ours.gradient[patch]).max(axis=(1, 2))
        matches.append(fitting[distance.argmin()])
    return np.array(matches)


def differing_fields(scan: Recording, patches: Array, empty: Recording, own: Array) -> list[str]:
    """List the datasets in which the scan's `patches` and the `own` patches of `empty` differ."""
    ours, theirs = scan.acquisition, empty.acquisition
    drive = _drive_differences(ours.drive, patches, theirs.drive, own).max()
    gradient = abs(ours.gradient[patches] - theirs.gradient[own]).max() * theirs.gradient.any()
    differs = {
        "/acquisition/offsetField": abs(ours.offset[patches] - theirs.offset[own]).max()
        >= SAME_OFFSET,
        "/acquisition/gradient": gradient > 0.02 * abs(ours.gradient).max(),
        DRIVE: drive > SAME_DRIVE,
    }
    return [name for name, value in differs.items() if value] + _overridden_alone(scan, empty)


def _overridden_alone(scan: Recording, other: Recording) -> list[str]:
    """List the fields that a parameter replaces in `other`, but not likewise in the scan."""
    return [
        f"/{item.dataset} ({item.stated}, which {item.key} replaces by {item.given})"
        for item in other.overridden
        if item.is_field and item not in scan.overridden
    ]


def differing_receiver(scan: Recording, empty: Recording, channels: tuple[int, ...]) -> list[str]:
    """List the datasets by which the two files went through different receive chains."""
    chosen, first, second = list(channels), scan.transfer_function, empty.transfer_function
    both = scan.measured & empty.measured
    differs = {
        TRANSFER_FUNCTION: first is not None
        and second is not None
        and not scan.transfer_function_corrected
        and not np.allclose(first[chosen][:, both], second[chosen][:, both], 1e-3, 0),
        "/acquisition/receiver/inductionFactor": (empty.induction[chosen] != 1).any()
        and not np.allclose(scan.induction[chosen], empty.induction[chosen], 1e-3, 0),
        "/acquisition/receiver/unit": "a.u." not in (scan.unit, empty.unit)
        and scan.unit != empty.unit,
    }
    return [name for name, value in differs.items() if value]


def averaged_cycles(acquisition: Acquisition) -> float:
    """Count the drive cycles that were averaged into the spectrum of one period."""
    stored = acquisition.samples * acquisition.step * len(acquisition.patch_of_period)
    return acquisition.cycles * max(round(acquisition.frame_duration / stored), 1)


def _drive_differences(
    ours: Drive, patches: Array | int, theirs: Drive, own: Array | slice = slice(None)
) -> Array:
    """Compute how much the drives of their `own` patches differ from our `patches`', relatively."""
    if ours.frequency.shape != theirs.frequency.shape:
        return np.full(len(theirs.strength[own]), np.inf)
    tones = ours.strength[patches] * np.exp(1j * ours.phase[patches])
    errors = abs(theirs.strength[own] * np.exp(1j * theirs.phase[own]) - tones)
    errors = np.where((ours.triangle != theirs.triangle) & (tones != 0), np.inf, errors)
    return errors.max(axis=(-2, -1)) / np.maximum(abs(tones).max(axis=(-2, -1)), 1e-30)
