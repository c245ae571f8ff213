"""The headerless data files of a Bruker folder, sliced as an MDF's /measurement/data is."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.errors import InputError
from mpirecon.io.formats.bruker.sequence import Sequence

MAPPED_BYTES = 2**24  # at a time, so that memory does not grow with the file


@dataclass(frozen=True)
class Table:
    """A file of rows with `width` values each."""

    path: Path
    dtype: np.dtype[Any]
    width: int

    @property
    def row_bytes(self) -> int:
        return self.width * self.dtype.itemsize

    @property
    def file_bytes(self) -> int:
        if not os.path.isfile(self.path):
            raise InputError(f"{self.path}: is missing; copy the whole scan folder")
        return os.path.getsize(self.path)

    def expect(self, rows: int, what: str) -> None:
        if self.file_bytes != rows * self.row_bytes:
            raise InputError(
                f"{self.path}: has {self.file_bytes} bytes, but {what} take "
                f"{rows * self.row_bytes}; copy the folder again"
            )

    def read(self, rows: range) -> Iterator[Array]:
        """Yield the `rows` in memory-mapped blocks (n, width)."""
        count = max(MAPPED_BYTES // (self.row_bytes * rows.step), 1)
        for start in range(0, len(rows), count):
            some = rows[start : start + count]
            shape, offset = (some[-1] - some[0] + 1, self.width), some[0] * self.row_bytes
            try:
                mapped = np.memmap(self.path, self.dtype, "r", offset, shape)
            except (OSError, ValueError) as error:
                reason = getattr(error, "strerror", None) or "it has become shorter"
                raise InputError(f"{self.path}: cannot be read ({reason}); copy it again") from None
            yield np.asarray(mapped[:: rows.step])


class RawSamples:
    """Counts (N, J, C, V), with the cycles of each record added up."""

    def __init__(self, table: Table, sequence: Sequence, frames: int) -> None:
        self._table, self._cycles = table, sequence.cycles
        self.shape = (frames, sequence.periods, len(sequence.receivers), sequence.samples)
        size = min(table.dtype.itemsize * (2 if sequence.cycles > 1 else 1), 8)
        self.dtype = np.dtype(f"{table.dtype.kind}{size}")

    def __getitem__(self, selection: tuple[slice, ...]) -> Array:
        """Read a range of frames and of periods. Further indices must select everything."""
        total, per_frame, channels, samples = self.shape
        frames, periods = range(total)[selection[0]], range(per_frame)[selection[1]]
        runs = [range(frames.start * per_frame, frames.stop * per_frame)]
        if len(periods) < per_frame:
            runs = [
                runs[0][n * per_frame :][periods.start : periods.stop] for n in range(len(frames))
            ]
        parts = [
            records.reshape(-1, channels, self._cycles, samples).sum(axis=2, dtype=self.dtype)
            for run in runs
            for records in self._table.read(run)
        ]
        return np.concatenate(parts).reshape(len(frames), len(periods), channels, samples)


class ProcessedSpectra:
    """Complex (1, C, K, N): the spectra of one cycle, with the frames of `tables` in a row."""

    dtype = np.dtype(complex)

    def __init__(self, tables: list[Table], sequence: Sequence) -> None:
        self._tables, self._sequence = tables, sequence
        frames = sum(table.width for table in tables)
        self.shape = (1, len(sequence.receivers), sequence.samples // 2 + 1, frames)

    def __getitem__(self, selection: tuple[int | slice, ...]) -> Array:
        """Read by period, channels, a range of bins and, optionally, a range of frames."""
        period, channels, bins, frames = (*selection, slice(None))[:4]
        chosen = np.arange(self.shape[1])[channels]
        wanted = range(self.shape[3])[frames]
        assert isinstance(bins, slice) and isinstance(wanted, range)
        values = np.stack(
            [self._channel(channel, bins, wanted) for channel in chosen.ravel().tolist()]
        )
        return values.reshape(1, *chosen.shape, *values.shape[1:])[period]

    def _channel(self, channel: int, bins: slice, frames: range) -> Array:
        cycles, stored = self._sequence.cycles, record_bins(self._sequence)
        rows, parts, first = range(channel * stored, (channel + 1) * stored, cycles)[bins], [], 0
        for table in self._tables:
            columns = slice(max(frames.start - first, 0), max(frames.stop - first, 0))
            parts.append(np.concatenate([some[:, columns].copy() for some in table.read(rows)]))
            first += table.width
        with np.errstate(all="ignore"):  # what is not finite is refused by the caller
            return np.hstack(parts) / (self._sequence.averages * cycles)


def record_bins(sequence: Sequence) -> int:
    """Return the number of bins in a processed file, which holds spectra of whole records."""
    return sequence.samples * sequence.cycles // 2 + 1
