"""Averaging a recording over frames and repeated periods, a block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.data.recording import Recording
from mpirecon.preprocess.noise import Repeats


@dataclass(frozen=True, eq=False)
class Averager:
    """Reads the chosen `patches` (P,) and `channels` (C,) of a recording."""

    recording: Recording
    patches: Array
    channels: tuple[int, ...]

    @property
    def repeats(self) -> Array:
        """Periods per frame of each patch, (P,)."""
        return np.bincount(self.recording.acquisition.patch_of_period)[self.patches]

    def statistics(self, frames: Array, context: Context, label: str) -> list[Repeats]:
        """Mean and spread of each patch's periods in `frames`."""
        patches = [Repeats() for _ in self.patches]
        blocks = list(self.recording.blocks(frames))
        for some, periods in context.track(label, blocks, len(blocks)):
            for index, spectra in self._read(frames[some], periods):
                patches[index].add(spectra.reshape(-1, *spectra.shape[2:]))
        return patches

    def means(self, groups: Array) -> Array:
        """The mean over each row of `groups` (F, frames): complex (F, P, C, K)."""
        frames, per_group = groups.ravel(), groups.shape[1]
        shape = (
            len(groups),
            len(self.patches),
            len(self.channels),
            self.recording.acquisition.bins,
        )
        total = np.zeros(shape, complex)
        for some, periods in self.recording.blocks(frames):
            owners = np.arange(len(frames))[some] // per_group
            images, firsts = np.unique(owners, return_index=True)
            for index, spectra in self._read(frames[some], periods):
                summed = spectra.sum(axis=1)
                total[images, index] += (
                    summed if per_group == 1 else np.add.reduceat(summed, firsts)
                )
        total *= 1 / (per_group * self.repeats[:, None, None])
        return total

    def _read(self, frames: Array, periods: slice) -> Iterator[tuple[int, Array]]:
        """Each chosen patch among `periods`, with its spectra (frames, repeats, C, K)."""
        owner = self.recording.acquisition.patch_of_period[periods]
        present = np.flatnonzero(np.isin(self.patches, owner))
        if present.size:
            spectra = self.recording.read(frames, periods)[:, :, list(self.channels)]
            for index in present:
                mine = owner == self.patches[index]
                yield int(index), spectra if mine.all() else spectra[:, mine]


def mean_spectrum(patches: list[Repeats]) -> Array:
    """(P, C, K)"""
    return np.stack([patch.mean for patch in patches])
