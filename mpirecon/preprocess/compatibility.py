"""Whether a background or a calibration was recorded with the settings of its scan."""

from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.recording import Recording
from mpirecon.errors import InputError
from mpirecon.preprocess.averaging import Averager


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
        "receiver/numChannels": (True, other.channels > max(channels)),
    }
    for name, (first, second) in comparisons.items():
        if np.shape(first) != np.shape(second) or not np.allclose(first, second, 1e-6, 0):
            raise mismatch(scan, other, f"/acquisition/{name}")
    if not any(_same_drive(scan, 0, other, patch) for patch in range(len(theirs.offset))):
        raise mismatch(scan, other, "/acquisition/drivefield/strength, phase or waveform")


def mismatch(scan: Recording, other: Recording, place: str) -> InputError:
    return InputError(
        f"{other.name} does not belong with {scan.name}: they differ in {place}; "
        "use a file recorded with the same sequence and processed alike"
    )


def _same_drive(scan: Recording, patch: int, other: Recording, other_patch: int) -> bool:
    ours, theirs = scan.acquisition.drive, other.acquisition.drive
    if ours.frequency.shape != theirs.frequency.shape:
        return False
    first = ours.strength[patch] * np.exp(1j * ours.phase[patch])
    second = theirs.strength[other_patch] * np.exp(1j * theirs.phase[other_patch])
    same_waveform = (ours.triangle == theirs.triangle)[first != 0].all()
    return bool(same_waveform and abs(first - second).max() <= 0.02 * abs(first).max())


def matching_patches(scan: Averager, empty: Recording) -> Array:
    """The patch of `empty` for each of the scan's. A file with one patch serves them all."""
    recording, offsets = scan.recording, empty.acquisition.offset
    check_same_sequence(recording, empty, scan.channels)
    if empty.transfer_function_corrected != recording.transfer_function_corrected:
        raise mismatch(recording, empty, "/measurement/isTransferFunctionCorrected")
    if empty.background_corrected and not recording.background_corrected:
        raise mismatch(recording, empty, "/measurement/isBackgroundCorrected")
    matches = []
    for patch in scan.patches:
        distance = abs(offsets - recording.acquisition.offset[patch]).max(axis=1)
        near = np.flatnonzero((distance < 1e-6) | (len(offsets) == 1))
        match = next((i for i in near.tolist() if _same_drive(recording, patch, empty, i)), None)
        if match is None:
            raise mismatch(recording, empty, "/acquisition/offsetField")
        matches.append(match)
    return np.array(matches)
