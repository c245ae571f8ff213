"""Stacks of frames that are computed on demand, so that a long series never sits in memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array

CHUNK_ELEMENTS = 2**18


@dataclass(frozen=True)
class Frames:
    """`count` arrays of one `shape`; read(start, stop) gives (stop - start, *shape)."""

    count: int
    shape: tuple[int, ...]
    read: Callable[[int, int], Array]

    @classmethod
    def of(cls, array: Array) -> "Frames":
        return cls(len(array), array.shape[1:], lambda start, stop: array[start:stop])

    @property
    def starts(self) -> range:
        """The first frame of each chunk."""
        fitting = max(CHUNK_ELEMENTS // int(np.prod(self.shape)), 2)
        return range(0, self.count, 2 ** int(np.log2(fitting)))  # shares out evenly among threads

    def chunks(self) -> Iterator[Array]:
        for start in self.starts:
            yield self.read(start, min(start + self.starts.step, self.count))

    def map(
        self, function: Callable[[Array], Array], shape: tuple[int, ...] | None = None
    ) -> "Frames":
        """Apply `function` to chunks (F, ...) when they are read, or at once to a single frame."""
        if self.count == 1:
            return Frames.of(function(self.read(0, 1)))
        return Frames(self.count, shape or self.shape, lambda *span: function(self.read(*span)))

    def all(self) -> Array:
        return np.concatenate(list(self.chunks()))
