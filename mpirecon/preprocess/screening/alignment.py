"""Fitting the delay and gain between the feed-through of a scan and that of its empty frames."""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.preprocess.screening import timing

MIN_LINES = 6  # of feed-through; with fewer, a delay and a gain could match them by chance
# A log power ratio. A correction must halve the residual's amplitude to be believed.
MIN_IMPROVEMENT = np.log(4)
SMALLEST_GAIN = 0.03  # relative; a smaller change passes for drift of the feed-through


@dataclass(frozen=True)
class Alignment:
    """The scan's feed-through is `gain` times the empty frames', `delay` samples later.

    misfit: the mean log power that is left of the scan's lines once that is subtracted, over
    theirs. It is negative if subtracting helps, and 0 if there are too few lines to tell.
    """

    delay: float = 0.0
    gain: float = 1.0
    misfit: float = 0.0

    def factor(self, radians: Array) -> Array:
        return self.gain * np.exp(-1j * self.delay * radians)


def align(scan: Array, empty: Array, lines: Array, radians: Array, free_gain: bool) -> Alignment:
    """Fit delay and gain to the mean spectra (P, C, K) in the feed-through's `lines` (C, K).

    Tracer adds to some lines, so the misfit is a mean of logarithms, which those hardly move.
    """
    if lines.sum() < MIN_LINES:
        return Alignment()
    patches = slice(None, None, -(-len(scan) // 8))
    ours, theirs = scan[patches, lines], empty[patches, lines]
    bins = np.nonzero(lines)[1]
    floor = (0.01 * np.minimum(abs(ours), abs(theirs))) ** 2 + 1e-300

    def tried(delay: float, gain: float) -> Alignment:
        left = abs(ours - theirs * Alignment(delay, gain).factor(radians[bins])) ** 2
        return Alignment(
            float(delay),
            float(gain),
            float(np.log((left + floor) / (abs(ours) ** 2 + floor)).mean()),
        )

    turn = np.exp(1j * np.angle(ours * theirs.conj())).sum(axis=0)
    delay = float(timing.best_shifts(turn[None], bins, radians)[0])
    gain = float(np.median(abs(ours) / (abs(theirs) + 1e-300))) if free_gain else 1.0

    def refined(delay: float, gain: float, shift: bool, scale: bool) -> Alignment:
        best, around = tried(delay, gain), np.linspace(-1, 1, 41)
        for width in (0.5, 0.05):
            trials = [tried(best.delay + shift * width * step, best.gain) for step in around]
            best = min(trials, key=lambda trial: trial.misfit)
            trials = [tried(best.delay, best.gain * 2 ** (scale * width * step)) for step in around]
            best = min(trials, key=lambda trial: trial.misfit)
        whole = tried(round(best.delay), best.gain)
        return whole if whole.misfit < best.misfit + 0.1 else best

    best, shifts, scales = tried(0, 1), abs(delay) > timing.SMALLEST_SHIFT, abs(gain - 1) > 0.01
    for shift, scale in ((True, False), (False, True), (True, True)):
        if shift <= shifts and scale <= scales:
            trial = refined(delay * shift, gain**scale, shift, scale)
            matters = (
                abs(trial.delay) > timing.SMALLEST_SHIFT or abs(trial.gain - 1) > SMALLEST_GAIN
            )
            if matters and trial.misfit < min(best.misfit, 0) - MIN_IMPROVEMENT:
                best = trial
    return best
