"""Averaging a recording over frames and repeated periods, a block at a time.

A period's number is frame · J + its index in the frame, for J periods per frame.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.data.recording import BLOCK_SAMPLES, Recording
from mpirecon.preprocess.noise import Repeats


class Run(NamedTuple):
    """Successive periods of the chosen patch `patch`: `numbers` (n,) and `spectra` (n, C, K)."""

    patch: int
    numbers: Array
    spectra: Array


@dataclass(frozen=True, eq=False)
class Averager:
    """Reads the chosen `patches` (P,) and `channels` (C,) of a recording.

    left_out: the sorted numbers of periods that are passed over.
    delays: by how many samples each of the recording's periods is late, which is undone.
    """

    recording: Recording
    patches: Array
    channels: tuple[int, ...]
    left_out: Array = field(default_factory=lambda: np.zeros(0, int))
    delays: Array | None = None

    @property
    def repeats(self) -> Array:
        """Periods per frame of each patch, (P,)."""
        return np.bincount(self.recording.acquisition.patch_of_period)[self.patches]

    @property
    def periods(self) -> int:
        """The number J of periods in a frame, over all patches."""
        return len(self.recording.acquisition.patch_of_period)

    def without(self, numbers: Array) -> "Averager":
        """Return an averager that also leaves out the periods `numbers`."""
        return replace(self, left_out=np.union1d(self.left_out, numbers))

    def advanced(self, numbers: Array, delays: Array) -> "Averager":
        """Return an averager that moves the periods `numbers` earlier by `delays` more samples."""
        every = np.zeros(len(self.recording.is_background) * self.periods)
        every[numbers] = delays
        return replace(self, delays=every if self.delays is None else every + self.delays)

    def numbers(self, frames: Array, patch: int) -> Array:
        """Return the numbers of the periods of `patch` in `frames`: (frames, repeats)."""
        owner = self.recording.acquisition.patch_of_period
        return frames[:, None] * self.periods + np.flatnonzero(owner == self.patches[patch])

    def uses(self, numbers: Array) -> Array:
        """Mark which of the periods `numbers` are in use."""
        return ~np.isin(numbers, self.left_out)

    def counts(self, groups: Array) -> Array:
        """Count the periods in use of each patch, for each row of `groups` (F, frames): (F, P)."""
        if not self.left_out.size:
            return np.broadcast_to(groups.shape[1] * self.repeats, (len(groups), len(self.patches)))
        used = (
            self.uses(self.numbers(groups.ravel(), patch)) for patch in range(len(self.patches))
        )
        return np.stack([mask.reshape(len(groups), -1).sum(axis=1) for mask in used], axis=1)

    def pick(self, numbers: Array) -> Array:
        """Read the spectra (n, C, K) of a few periods, whether they are left out or not."""
        acquisition, (frames, in_frame) = (
            self.recording.acquisition,
            np.divmod(numbers, self.periods),
        )
        spectra = np.zeros((len(numbers), len(self.channels), acquisition.bins), complex)
        # One read takes a range of periods from all frames, so the range narrows as those grow.
        width = max(BLOCK_SAMPLES // (4 * len(np.unique(frames)) * acquisition.samples), 1)
        for here in in_frame // width == np.unique(in_frame // width)[:, None]:
            (wanted, rows), periods = np.unique(frames[here], return_inverse=True), in_frame[here]
            block = self._spectra(wanted, slice(periods.min(), periods.max() + 1))
            spectra[here] = block[rows, periods - periods.min()]
        return self._in_step(numbers, spectra)

    def runs(self, frames: Array, context: Context, label: str) -> Iterator[Run]:
        """Yield every period in `frames` that is in use, those of each patch in order."""
        blocks = list(self.recording.blocks(frames))
        for some, periods in context.track(label, blocks, len(blocks)):
            owner = self.recording.acquisition.patch_of_period[periods]
            numbers = frames[some, None] * self.periods + periods.start + np.arange(len(owner))
            used = self.uses(numbers) & np.isin(owner, self.patches)
            if not used.any():
                continue
            spectra = self._spectra(frames[some], periods)
            for patch in np.flatnonzero(np.isin(self.patches, owner[used.any(axis=0)])).tolist():
                mine = used & (owner == self.patches[patch])
                own = spectra.reshape(-1, *spectra.shape[2:]) if mine.all() else spectra[mine]
                yield Run(patch, numbers[mine], self._in_step(numbers[mine], own))

    def statistics(self, frames: Array, context: Context, label: str) -> list[Repeats]:
        """Accumulate the mean and scatter of each patch's periods in `frames`."""
        patches = [Repeats() for _ in self.patches]
        for run in self.runs(frames, context, label):
            patches[run.patch].add(run.spectra)
        return patches

    def means(self, groups: Array) -> Array:
        """Average each row of `groups` (F, frames): complex (F, P, C, K).

        The rows are in the order of acquisition, and every patch has a period left in each.
        """
        bins = self.recording.acquisition.bins
        total = np.zeros((len(groups), len(self.patches), len(self.channels), bins), complex)
        for patch, numbers, spectra in self.runs(groups.ravel(), Context(), ""):
            owners = np.searchsorted(groups[:, 0], numbers // self.periods, "right") - 1
            images, firsts = np.unique(owners, return_index=True)
            sums = spectra if len(images) == len(owners) else np.add.reduceat(spectra, firsts)
            is_unbroken = images[-1] - images[0] < len(images)  # a slice adds in place
            total[slice(images[0], images[-1] + 1) if is_unbroken else images, patch] += sums
        if (counts := self.counts(groups)).max() > 1:
            total *= 1 / counts[:, :, None, None]
        return total

    def _spectra(self, frames: Array, periods: slice) -> Array:
        first, last = self.channels[0], self.channels[-1]
        if self.channels == tuple(range(first, last + 1)):  # which spares the others' transform
            return self.recording.read(frames, periods, slice(first, last + 1))
        return self.recording.read(frames, periods).take(self.channels, axis=2)

    def _in_step(self, numbers: Array, spectra: Array) -> Array:
        """Undo the delays of the periods `numbers`."""
        if self.delays is None or not self.delays[numbers].any():
            return spectra
        delays, which = np.unique(self.delays[numbers], return_inverse=True)
        return (
            spectra * np.exp(1j * np.outer(delays, radians_per_sample(self.recording)))[which, None]
        )


def radians_per_sample(recording: Recording) -> Array:
    """Return the phase that a delay of one sample gives each bin, (K,) rad."""
    acquisition = recording.acquisition
    return 2 * np.pi * np.fft.rfftfreq(acquisition.samples // acquisition.cycles)


def mean_spectrum(patches: list[Repeats]) -> Array:
    """Stack the patches' mean spectra: complex (P, C, K)."""
    return np.stack([patch.mean for patch in patches])
