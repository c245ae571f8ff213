"""Detecting clipping, by samples that pile up at the end of the converter's range."""

import numpy as np
from scipy import fft

from mpirecon.arrays import Array
from mpirecon.config.axes import axis_names
from mpirecon.data.verdict import Verdict
from mpirecon.preprocess.averaging import Averager
from mpirecon.preprocess.screening.frames import Screened
from mpirecon.preprocess.screening.notes import name_channels
from mpirecon.preprocess.screening.statistics import spread_over

EXAMINED_SAMPLES = 2**15  # of each channel, unless two periods hold more
# The count at the extreme over that at any of the next three values. Chance keeps them alike.
CLIPPING_RATIO = 6
BAD_SHARE = 0.01  # of the samples; with more clipped, the verdict is bad and not just doubtful


def find_clipping(screened: Screened, whose: str = "") -> list[Verdict]:
    """Look for clipping in the strongest periods, and in some spread over the scan."""
    recording, channels = screened.source.recording, screened.source.channels
    if not recording.measured[1:].all():  # the samples cannot be had back
        return []
    samples = recording.acquisition.samples // recording.acquisition.cycles
    powers = np.concatenate([patch.powers for patch in screened.statistics])
    most = int(np.clip(EXAMINED_SAMPLES // (2 * samples), 1, 10))
    picks = np.union1d(
        screened.numbers[np.argsort(powers)[-most:]], spread_over(screened.numbers, most)
    )
    stored = Averager(recording, screened.source.patches, channels).pick(picks)
    # Copies of one period would pile up at every value.
    stored = stored[np.unique(stored[..., 1:].sum(axis=(1, 2)), return_index=True)[1]]
    series = fft.irfft(stored, samples).swapaxes(0, 1).reshape(len(channels), -1)
    shares = np.array(
        [(_clipped_count(each) + _clipped_count(-each)) / each.size for each in series]
    )
    if not shares.any():
        return []
    clipped = [channel for channel, share in zip(channels, shares, strict=True) if share]
    remedy = "Lower the receiver's gain or the amount of tracer, and scan again"
    if others := [channel for channel in channels if channel not in clipped]:
        remedy += f"; until then, try preprocess.channels=[{axis_names(others)}]"
    return [
        Verdict(
            "bad" if shares.max() > BAD_SHARE else "doubtful",
            f"The signal{whose} is clipped: {100 * shares.max():.2g} % of the samples in "
            f"{name_channels(clipped)} lie at the end of the receiver's range.",
            remedy + ".",
        )
    ]


def _clipped_count(samples: Array) -> int:
    """Count the samples at the largest value if they are too many for chance; else return 0."""
    depths = np.sort(samples.max() - samples)
    tolerance = 1e-6 * depths[-1]  # a spectrum may have been stored in single precision
    ends = [0]
    while len(ends) < 5 and ends[-1] < len(depths):
        ends.append(int(np.searchsorted(depths, depths[ends[-1]] + tolerance, "right")))
    count, *beneath = np.diff(ends).tolist()
    return count if beneath and count > CLIPPING_RATIO * max(beneath) else 0
