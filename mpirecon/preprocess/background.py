"""What the scanner records when it is empty."""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.preprocess import Preprocess
from mpirecon.context import Context
from mpirecon.data.recording import Recording
from mpirecon.errors import ParameterError
from mpirecon.preprocess.averaging import Averager, mean_spectrum
from mpirecon.preprocess.compatibility import matching_patches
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
        source = Averager(empty, matching_patches(scan, empty), scan.channels)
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
