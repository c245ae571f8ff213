"""Matching the empty frames to the scan in delay, gain and transfer function."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.verdict import Verdict
from mpirecon.preprocess import compatibility
from mpirecon.preprocess.averaging import mean_spectrum, radians_per_sample
from mpirecon.preprocess.background import feed_through
from mpirecon.preprocess.compatibility import TRANSFER_FUNCTION, averaged_cycles
from mpirecon.preprocess.screening.alignment import MIN_IMPROVEMENT, align
from mpirecon.preprocess.screening.frames import Screened
from mpirecon.preprocess.screening.notes import Notes

# A log power ratio. A subtraction that triples the feed-through's power clearly does harm.
MAX_MISFIT = np.log(3)


def fit_to_scan(empty: Screened, scan: Screened, notes: Notes) -> tuple[Array, bool]:
    """Fit the factor (C, K) that matches the empty spectra to the scan.

    Also returns whether the match is only approximate.
    """
    ours, theirs, channels = scan.source.recording, empty.source.recording, scan.source.channels
    fields = compatibility.differing_fields(ours, scan.source.patches, theirs, empty.source.patches)
    receiver = compatibility.differing_receiver(ours, theirs, channels)
    averages = averaged_cycles(ours.acquisition) != averaged_cycles(theirs.acquisition)
    # With one tone, only the header tells another gain from tracer in the empty frames.
    several_tones = len(feed_through.drive_bins(ours.acquisition)) > 1
    free_gain = theirs is not ours and (several_tones or averages or bool(receiver))

    target, level = mean_spectrum(scan.repeats), mean_spectrum(empty.repeats)
    lines = feed_through.lines(np.mean(abs(level) ** 2, axis=0), theirs.measured)
    lines &= feed_through.harmonics(ours.acquisition) & ours.measured
    radians, chain, steps = radians_per_sample(ours), np.ones(lines.shape), []
    found = align(target, level, lines, radians, free_gain)
    if TRANSFER_FUNCTION in receiver:
        # The chain may have changed, or only have been measured again.
        first, second = (np.asarray(r.transfer_function)[list(channels)] for r in (ours, theirs))
        ratio = np.divide(first, second, out=np.ones_like(first), where=second * first != 0)
        other = align(target, level * ratio, lines, radians, free_gain)
        plain = found.gain == 1 and not found.delay
        if other.misfit < found.misfit + (-MIN_IMPROVEMENT if plain else MIN_IMPROVEMENT) / 2:
            found, chain = other, ratio
            steps.append("converted to the scan's transfer function")
    steps += [f"shifted by {found.delay:.3g} samples"] * (found.delay != 0)
    steps += [f"multiplied by {found.gain:.3g}"] * (found.gain != 1)

    datasets = fields + receiver + ["/acquisition/numAverages"] * (averages and found.gain != 1)
    name = "The block of empty frames" if theirs is ours else theirs.name
    differs = f"{name} differs from the scan in {', '.join(datasets) or 'its feed-through'}"
    remedy = "Record the empty scanner with the scan's settings."
    if found.misfit > MAX_MISFIT:
        reason = f"{differs}, and subtracting it adds more feed-through than it removes."
        advice = f"{remedy} Check that scan and background are not swapped."
        notes.faults.append(Verdict("doubtful", reason, advice))
    elif steps and (datasets or not scan.jumped or found.gain != 1):
        notes.warnings.append(f"{differs}, so it is {' and '.join(steps)} to match.")
    elif datasets:
        notes.warnings.append(f"{differs}, so the drive's harmonics get less weight. {remedy}")
    approximate = (
        bool(datasets) or found.gain != 1 or found.delay % 1 != 0 or found.misfit > MAX_MISFIT
    )
    return chain * found.factor(radians), approximate
