"""Stacks of frames that are computed on demand, so that a long series never sits in memory."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpirecon.arrays import Array

CHUNK_ELEMENTS = 2**18  # values in a chunk: 4 MB of complex spectra


@dataclass(frozen=True)
class Frames:
    """A stack of arrays that is read or computed on demand.

    `count` arrays of one `shape`; read(start, stop) gives (stop - start, *shape).
    threads: on how many `read` may be called at once.
    """

    count: int
    shape: tuple[int, ...]
    read: Callable[[int, int], Array]
    threads: int = 1

    @classmethod
    def of(cls, array: Array) -> "Frames":
        return cls(len(array), array.shape[1:], partial(_span, array))

    @property
    def starts(self) -> range:
        """The first frame of each chunk."""
        fitting = max(CHUNK_ELEMENTS // int(np.prod(self.shape)), 2)
        return range(0, self.count, 2 ** int(np.log2(fitting)))  # shares out evenly among threads

    def chunks(self) -> Iterator[Array]:
        """Yield the chunks in order. With several threads, the next few are computed ahead."""
        spans = ((start, min(start + self.starts.step, self.count)) for start in self.starts)
        if self.threads == 1:
            yield from (self.read(*span) for span in spans)
            return
        pool, ahead = ThreadPoolExecutor(self.threads), deque[Future[Array]]()
        try:
            for span in spans:
                ahead.append(pool.submit(self.read, *span))
                if len(ahead) > self.threads + 1:
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def shared(self, threads: int) -> "Frames":
        """Serialise reads with a lock, so that mapped functions can run on `threads`."""
        turn = threading.Lock()

        def read(start: int, stop: int) -> Array:
            with turn:
                return self.read(start, stop)

        return Frames(self.count, self.shape, read, threads)

    def map(
        self, function: Callable[[Array], Array], shape: tuple[int, ...] | None = None
    ) -> "Frames":
        """Apply `function` to chunks (F, ...) when they are read, or at once to a single frame."""
        if self.count == 1:
            return Frames.of(function(self.read(0, 1)))
        return Frames(
            self.count, shape or self.shape, lambda *span: function(self.read(*span)), self.threads
        )

    def split(self, count: int) -> tuple["Frames", "Frames"]:
        """Of flat frames, all but the last `count` values, and those.

        Reading the first keeps the second until it is read, so that neither is computed twice.
        """
        waiting: dict[int, Array] = {}

        def first(start: int, stop: int) -> Array:
            chunk = self.read(start, stop)
            waiting.update(enumerate(chunk[:, -count:].astype(np.float32), start))
            return chunk[:, :-count]

        def second(start: int, stop: int) -> Array:
            if not all(index in waiting for index in range(start, stop)):
                first(start, stop)
            return np.array([waiting.pop(index) for index in range(start, stop)])

        rest = (self.shape[0] - count,)
        return Frames(self.count, rest, first, self.threads), Frames(self.count, (count,), second)

    def all(self) -> Array:
        return np.concatenate(list(self.chunks()))


def _span(array: Array, start: int, stop: int) -> Array:
    """A function of its own, so that frames in memory can be pickled."""
    return array[start:stop]
