"""What the scanner records when it is empty, and whether two scans belong together."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.preprocess import Preprocess
from mpirecon.context import Context
from mpirecon.data.recording import Recording
from mpirecon.errors import InputError, ParameterError
from mpirecon.preprocess.averaging import Averager, mean_spectrum
from mpirecon.preprocess.noise import Repeats


@dataclass(frozen=True, eq=False)
class Background:
    """levels: the spectra (B, P, C, K) to subtract at the frame numbers `centres` (B,).

    repeats: statistics of the empty periods, which give the noise even if nothing is subtracted.
    periods: (P,) how many of them stand behind a level.
    """

    levels: Array
    centres: Array
    repeats: list[Repeats]
    periods: Array

    def at(self, frames: Array) -> Array | float:
        """Linear between the centres, and constant beyond them: broadcasts to (F, P, C, K)."""
        if len(self.centres) < 2:
            return self.levels if len(self.centres) else 0.0
        place = np.interp(frames, self.centres, np.arange(len(self.centres)))
        before = np.minimum(place.astype(int), len(self.centres) - 2)
        share = (place - before)[:, None, None, None]
        return (1 - share) * self.levels[before] + share * self.levels[before + 1]

    def mean_at(self, frames: Array) -> Array | float:
        """The mean of `at` over the frames, (P, C, K)."""
        hats = np.eye(len(self.centres))
        shares = [np.interp(frames, self.centres, hat).mean() for hat in hats]
        return np.tensordot(shares, self.levels, 1) if shares else 0.0


def find_background(
    scan: Averager, empty: Recording | None, settings: Preprocess, context: Context
) -> Background:
    """From the file `empty` if there is one, else from the scan's flagged frames."""
    recording = scan.recording
    source, frames = scan, recording.background_frames
    if empty is not None:
        if frames.size and not recording.background_corrected:
            context.warn(
                f"{empty.name} is the background; the scan's own empty frames are not used."
            )
        source = Averager(empty, _matching_patches(scan, empty), scan.channels)
        # A file that flags some frames as empty may hold tracer in the others.
        frames = empty.background_frames if empty.is_background.any() else empty.foreground_frames
    blocks = [frames] if frames.size else []
    if settings.background == "interpolate" and not recording.background_corrected:
        blocks = np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)
        if len(blocks) < 2:
            raise ParameterError(
                "preprocess.background",
                "interpolation needs two or more blocks of empty frames in "
                "the scan itself; use mean",
            )
    statistics = [source.statistics(block, context, "Reading the background") for block in blocks]
    repeats = [patch for block in statistics for patch in block]
    if recording.background_corrected and empty is not None:
        context.warn(
            f"The scan is background-corrected already, so {empty.name} only gives the noise."
        )
    if recording.background_corrected or settings.background is None or not blocks:
        return Background(np.empty(0), np.empty(0), repeats, np.full(len(scan.patches), np.inf))
    return Background(
        np.stack([mean_spectrum(block) for block in statistics]),
        np.array([block.mean() for block in blocks]),
        repeats,
        source.repeats * min(map(len, blocks)),
    )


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


def _matching_patches(scan: Averager, empty: Recording) -> Array:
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
