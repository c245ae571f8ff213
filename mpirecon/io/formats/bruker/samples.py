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

    def read(self, rows: Array, columns: slice = slice(None)) -> Iterator[Array]:
        """Yield some `columns` of the rising `rows`, in blocks."""
        for some in np.split(
            rows, np.flatnonzero(np.diff(rows * self.row_bytes // MAPPED_BYTES)) + 1
        ):
            shape, offset = (some[-1] - some[0] + 1, self.width), int(some[0]) * self.row_bytes
            try:
                mapped = np.memmap(self.path, self.dtype, "r", offset, shape)
            except (OSError, ValueError) as error:
                reason = getattr(error, "strerror", None) or "it has become shorter"
                raise InputError(f"{self.path}: cannot be read ({reason}); copy it again") from None
            yield np.asarray(mapped[some - some[0], columns])


class RawSamples:
    """Counts (N, J, C, V), with the cycles of each record added up."""

    def __init__(self, table: Table, sequence: Sequence, frames: int) -> None:
        self._table, self._cycles = table, sequence.cycles
        self.shape = (frames, sequence.periods, len(sequence.receivers), sequence.samples)
        size = min(table.dtype.itemsize * (2 if sequence.cycles > 1 else 1), 8)
        self.dtype = np.dtype(f"{table.dtype.kind}{size}")

    def __getitem__(self, selection: tuple[slice, ...]) -> Array:
        """Read a range of frames and of periods. Further indices must select everything."""
        frames, periods = (np.arange(*selection[n].indices(self.shape[n])) for n in (0, 1))
        _, per_frame, channels, samples = self.shape
        parts = [
            records.reshape(-1, channels, self._cycles, samples).sum(axis=2, dtype=self.dtype)
            for records in self._table.read((frames[:, None] * per_frame + periods).ravel())
        ]
        return np.concatenate(parts).reshape(len(frames), len(periods), channels, samples)


class ProcessedSpectra:
    """Complex (1, C, K, N): the spectra of one cycle, with the frames of `tables` in a row."""

    dtype = np.dtype(complex)

    def __init__(self, tables: list[Table], sequence: Sequence) -> None:
        self._tables, self._summed = tables, sequence.averages * sequence.cycles
        rows = np.arange(len(sequence.receivers) * sequence.record_bins)
        self._rows = rows.reshape(1, -1, sequence.record_bins)[..., :: sequence.cycles]
        self.shape = (*self._rows.shape, sum(table.width for table in tables))

    def __getitem__(self, selection: tuple[slice, ...]) -> Array:
        """Read a range along each axis."""
        rows, (start, stop, _) = self._rows[selection[:3]], selection[3].indices(self.shape[3])
        parts = []
        for table in self._tables:
            parts.append(np.concatenate([*table.read(rows.ravel(), slice(start, stop))]))
            start, stop = max(start - table.width, 0), max(stop - table.width, 0)
        with np.errstate(all="ignore"):  # what is not finite is refused by the caller
            return np.hstack(parts).reshape(*rows.shape, -1) / self._summed
