"""A first pass over a calibration: the signal and the noise of each row, and which rows to keep."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mpirecon.arrays import Array
from mpirecon.data.recording import Piece, Recording
from mpirecon.preprocess.background.feed_through import mixing_bins

MIN_EMPTY_FRAMES = 3  # needed to measure the noise; with fewer, the weakest rows stand in for it
NEARBY_BINS = 65  # the window over which the noise is taken as smooth
NOISE_PERCENTILE = 10  # of the power in that window; low, since many rows hold signal
# A row's mean over its spread. One that varies less with the position holds background.
BACKGROUND_RATIO = 3.0
CLEAR_SNR = 10.0  # a row above this certainly holds signal
WEAK_SNR = 1.5  # a row below this is mostly noise; a stored SNR must tell the two groups apart


@dataclass(frozen=True, eq=False)
class RowStatistics:
    """The SNR and the noise of each stored row, both (C, K).

    `noise` is the standard deviation of one stored value. `snr` is the root mean square over the
    positions in units of that: 1 for pure noise, and 0 for a row that cannot be freed of its
    background.
    """

    snr: Array
    noise: Array

    def agrees_with(self, stored: Array, usable: Array) -> bool:
        """Whether an SNR (C, K) from the file puts the clear rows well above the weak ones."""
        ours, theirs = self.snr[usable], stored[usable]
        clear = theirs[ours >= min(CLEAR_SNR, np.quantile(ours, 0.9))]
        weak = theirs[ours <= max(WEAK_SNR, np.quantile(ours, 0.25))]
        return bool(np.quantile(clear, 0.25) / 2 > max(np.median(weak), 0))


def lacks_background(recording: Recording) -> bool:
    return not recording.background_corrected and not recording.is_background.any()


def row_statistics(
    pieces: Iterable[tuple[int, int, Piece]], recording: Recording, channels: int
) -> RowStatistics:
    """Estimate each row's SNR and noise from `pieces`, each with its patch and channel index."""
    shape = (2, channels, len(recording.measured))
    sums, squares, counts = np.zeros(shape, complex), np.zeros(shape), np.zeros(shape)
    frame_masks = np.array([~recording.is_background, recording.is_background], float)
    for _, channel, piece in pieces:
        which = frame_masks[:, piece.frames]
        real, imaginary = piece.values.real.astype(float), piece.values.imag.astype(float)
        sums[:, channel, piece.bins] += which @ real + 1j * (which @ imaginary)
        squares[:, channel, piece.bins] += which @ np.square(real, out=real)
        squares[:, channel, piece.bins] += which @ np.square(imaginary, out=imaginary)
        counts[:, channel, piece.bins] += which.sum(axis=1, keepdims=True)
    full, empty = sums / counts.clip(1)
    spread, noise = (squares - abs(sums) ** 2 / counts.clip(1)).clip(0) / (counts - 1).clip(1)

    power = spread + abs(full if recording.background_corrected else full - empty) ** 2
    if lacks_background(recording):
        # The spread over a few positions says nothing of a row's size.
        is_constant = (abs(full) ** 2 > BACKGROUND_RATIO**2 * spread) & (
            counts[0] > MIN_EMPTY_FRAMES
        )
        is_clean = mixing_bins(recording.acquisition) & ~is_constant
    else:
        is_clean = np.ones(power.shape, bool)
    measured = recording.measured
    if recording.background_frames.size < MIN_EMPTY_FRAMES:
        noise[:, measured] = ndimage.percentile_filter(
            power[:, measured], NOISE_PERCENTILE, (1, NEARBY_BINS)
        )
    else:  # a few frames may be quiet by chance
        typical = ndimage.median_filter(noise[:, measured], (1, NEARBY_BINS))
        noise[:, measured] = np.maximum(noise[:, measured], typical / 2)
    noise = np.maximum(noise, 1e-14 * power.max() + 1e-300)
    return RowStatistics(np.sqrt(power / noise) * is_clean, np.sqrt(noise))


def strongest(score: Array, wanted: Array, count: int) -> Array:
    """Mark at most `count` of the `wanted` rows (C, K), those of the highest `score`."""
    chosen = np.zeros(score.shape, bool)
    chosen.flat[np.argsort(np.where(wanted, -score, np.inf), axis=None)[:count]] = True
    return chosen & wanted
