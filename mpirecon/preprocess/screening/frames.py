"""Leaving out the periods that are unwritten, copied or outlying, and undoing jumps in timing."""

from dataclasses import dataclass, field, replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.preprocess import noise
from mpirecon.preprocess.averaging import Averager, mean_spectrum
from mpirecon.preprocess.noise import Repeats
from mpirecon.preprocess.screening import outliers, timing
from mpirecon.preprocess.screening.notes import name_numbers
from mpirecon.preprocess.screening.statistics import PeriodStatistics, period_statistics

REASONS = {
    "unwritten": "Nothing was written to {}, so the samples there are left out.",
    "copied": "The samples of {} are exact copies of earlier ones and say nothing about the noise, "
    "so they are left out.",
    "outlying": "The samples of {} differ from the rest far more than the noise allows, so they "
    "are left out.",
    "intruding": "The samples of {} differ abruptly from the other empty ones, as if something "
    "were still in the bore, so they are left out.",
}


@dataclass
class Screened:
    """The result of screening some frames.

    `source` reads the corrected frames. If `statistics` is empty, a patch has no period left.
    dead: the channels that recorded nothing, in which case screening stopped early.
    left_out: the numbers of the periods, by a key of REASONS. jumped: whether the timing did.
    """

    source: Averager
    statistics: list[PeriodStatistics] = field(default_factory=list)
    dead: tuple[int, ...] = ()
    left_out: dict[str, Array] = field(default_factory=dict)
    jumped: bool = False

    @property
    def repeats(self) -> list[Repeats]:
        return [patch.repeats for patch in self.statistics]

    @property
    def varies(self) -> bool:
        """Whether a patch has two periods that differ."""
        return any(patch.count > 1 for patch in self.repeats)

    @property
    def is_noiseless(self) -> bool:
        """Whether the frames are noiseless, as in a simulation, and so copies of each other."""
        measured = self.source.recording.measured
        return not self.varies and noise.is_noiseless(mean_spectrum(self.repeats), measured)

    @property
    def numbers(self) -> Array:
        """The periods that are in use, patch after patch."""
        return np.concatenate([patch.numbers for patch in self.statistics])

    @property
    def frames_used(self) -> Array:
        return np.unique(self.numbers // self.source.periods)

    def lasting_delays(self) -> Array | None:
        """Extend the delays in samples to all periods, since a jump lasts into unscreened ones."""
        if self.source.delays is None:
            return None
        used = np.sort(self.numbers)
        known = self.source.delays[used]
        before = np.searchsorted(used, np.arange(len(self.source.delays))).clip(1) - 1
        # A delay that the period before did not have may be jitter.
        return np.where(known == np.roll(known, 1), known, 0)[before]

    def leave_out(self, reason: str, masks: list[Array]) -> bool:
        """Leave out the periods that `masks` mark, one mask a patch.

        Returns whether there were any.
        """
        numbers = self.numbers[np.concatenate(masks)]
        if numbers.size:
            self.left_out[reason] = np.union1d(self.left_out.get(reason, numbers), numbers)
            self.source = self.source.without(numbers)
        return bool(numbers.size)

    def messages(self, whose: str = "") -> list[str]:
        """Write a warning for each type of correction, beginning with the periods left out.

        `whose` follows the frames' numbers.
        """
        texts = [
            REASONS[reason].format(self._name(numbers) + whose)
            for reason, numbers in self.left_out.items()
        ]
        delays = self.source.delays if self.jumped and self.statistics else None
        if delays is not None and (late := self.numbers[delays[self.numbers] != 0]).size:
            texts.append(
                f"The timing jumps: the data of {self._name(late)}{whose} are out of step by up "
                f"to {abs(delays[late]).max():.3g} samples, so they are shifted back."
            )
        return texts

    def _name(self, numbers: Array) -> str:
        frames, in_frame = np.divmod(numbers, self.source.periods)
        name = name_numbers("frame", frames)
        if np.unique(frames, return_counts=True)[1].min() >= self.source.repeats.sum():
            return name
        return f"{name_numbers('period', in_frame) if np.ptp(frames) == 0 else 'parts'} of {name}"


def screen_frames(
    source: Averager,
    frames: Array,
    steady: bool,
    context: Context,
    label: str,
    most_passes: int = 7,
) -> Screened:
    """Screen `frames`, leaving out faulty periods and undoing jumps in timing.

    `steady`: whether the frames are meant to be alike, unlike those of a time series.
    One fault can hide another, so the frames are read again after each correction. A sound
    scan is read once.
    """
    screened = Screened(source)
    for passes in range(1, most_passes + 1):
        if not screened.source.counts(frames[None]).all():
            return replace(screened, statistics=[])
        screened.statistics = period_statistics(screened.source, frames, context, label)
        if passes == most_passes or not _correct_first_fault(screened, steady):
            break
    return screened


def _correct_first_fault(screened: Screened, steady: bool) -> bool:
    """Correct the first type of fault found. Returns whether the frames need another pass."""
    source, statistics = screened.source, screened.statistics
    silent = np.concatenate([patch.silent for patch in statistics])
    written = silent[~silent.all(axis=1)]
    dead = np.flatnonzero(2 * written.sum(axis=0) > len(written))
    screened.dead = tuple(source.channels[index] for index in dead)
    if screened.dead:
        return False
    if screened.leave_out("unwritten", [patch.silent.sum(axis=1) > 0 for patch in statistics]):
        return True
    if steady and screened.leave_out("copied", [*map(outliers.copies, statistics)]):
        return True
    if any(patch.slips.any() for patch in statistics):
        screened.jumped = True
        screened.source = source.advanced(
            screened.numbers,
            np.concatenate([timing.delays_from(patch.slips) for patch in statistics]),
        )
        return True
    masks = [outliers.outliers(patch, steady) for patch in statistics]
    return screened.leave_out("outlying", [mask & ~mask.all() for mask in masks])
