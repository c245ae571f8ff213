"""A raw scan as the stages see it, whatever the layout of its file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.overrides import Override
from mpirecon.physics.drive import Drive
from mpirecon.physics.line_sequence import LineSequence, is_line
from mpirecon.physics.sequence import ScanSequence

BLOCK_SAMPLES = 2**20  # read at once, which bounds memory: 8 MB in double precision
POSITION_TOLERANCE = 1e-3  # of the positions' extent: above a robot's error, and below its step
EVERY = slice(None)
Receivers = tuple[int | None, ...]
"""The axis of each channel in the order in which a file stores them; None for an unused one."""


@dataclass(frozen=True, eq=False)
class Acquisition:
    """The fields and sampling of a scan. Periods with the same fields form one of P patches.

    gradient: (P, 3, 3) T/m. offset: (P, 3) T. patch_of_period: (J,) indices.
    samples: per stored period, which holds `cycles` repeats of the drive's cycle.
    step: seconds between samples. frame_duration: seconds, averages included.
    rotation: (P, Y, 3, 3), the gradient in Y equal intervals of a period in which a line turns.
    """

    drive: Drive
    gradient: Array
    offset: Array
    patch_of_period: Array
    samples: int
    cycles: int
    step: float
    frame_duration: float
    rotation: Array | None = None

    @property
    def bins(self) -> int:
        """The number K of frequency bins in one cycle."""
        return self.samples // self.cycles // 2 + 1

    @property
    def gradient_steps(self) -> Array:
        """The gradient in each interval of a period, (P, Y, 3, 3) T/m, as an MDF stores it."""
        return self.gradient[:, None] if self.rotation is None else self.rotation

    @property
    def has_line(self) -> bool:
        """Whether the field-free region is a line."""
        return bool(is_line(self.gradient).all())

    def sequence(self, patches: Array, axis_scale: Array | float = 1.0) -> ScanSequence:
        """Sample one cycle of `patches`, with the gradient's columns times `axis_scale` (3,)."""
        drive = self.drive
        drive = Drive(
            drive.frequency, drive.triangle, drive.strength[patches], drive.phase[patches]
        )
        field, rate = drive.sample(np.arange(self.samples // self.cycles) * self.step)
        gradient = self.gradient_steps[patches] if self.has_line else self.gradient[patches[0]]
        sequence = (LineSequence if self.has_line else ScanSequence)(
            gradient * axis_scale,
            field + self.offset[patches, None],
            rate,
            self.step,
            drive.driven_frequencies,
        )
        if self.has_line:
            return sequence
        return sequence.with_gradients(self.gradient[patches] * axis_scale)


@dataclass(frozen=True, eq=False)
class TransferFunction:
    """The stated transfer function of the receive chain.

    values: complex (C, K) on the scan's bins. induction: (C,) factor of each coil.
    """

    values: Array
    induction: Array


class ReadSpectra(Protocol):
    def __call__(self, frames: Array, periods: slice, channels: slice = EVERY, /) -> Array:
        """Read the spectra of one cycle: complex (frames, periods, C, K), as rfft / samples."""


@dataclass(frozen=True, eq=False)
class Recording:
    """N frames of J periods on C channels. Frames are counted in the order of acquisition.

    measured: (K,) marks the bins that the file holds. `read` gives 0 in the others.
    receivers: None if nothing says what they are. Once `io.scans` has opened a recording they are
    known, and the channels are sorted, so that a channel's number is its axis.
    overridden: what the header states, where a parameter has put something else.
    """

    name: str
    acquisition: Acquisition
    channels: int
    is_background: Array
    measured: Array
    transfer_function: Array | None
    induction: Array
    background_corrected: bool
    transfer_function_corrected: bool
    simulated: bool
    unit: str
    read: ReadSpectra
    receivers: Receivers | None = None
    overridden: tuple[Override, ...] = ()

    @property
    def receiver_axes(self) -> tuple[int, ...]:
        """The axes along which a signal was recorded, rising."""
        stored = range(min(self.channels, 3)) if self.receivers is None else self.receivers
        return tuple(sorted(axis for axis in stored if axis is not None))

    def blocks(self, frames: Array) -> Iterator[tuple[slice, slice]]:
        """Yield slices of `frames` and of the periods that split the data into bounded blocks."""
        periods, samples = len(self.acquisition.patch_of_period), self.acquisition.samples
        return blocks_of(len(frames), periods, self.channels * samples)

    @property
    def foreground_frames(self) -> Array:
        return np.flatnonzero(~self.is_background)

    @property
    def background_frames(self) -> Array:
        return np.flatnonzero(self.is_background)


class Piece(NamedTuple):
    """Part of a calibration: complex `values` (frames, bins), scaled as a recording's spectra."""

    period: int
    channel: int
    frames: slice
    bins: Array
    values: Array


@dataclass(frozen=True, eq=False)
class SystemMatrix:
    """A calibration scan, with the sample's position (m) in each foreground frame: (O, 3).

    Frames may share a position. sample_size: (3,) m, given, stated or inferred; or (1,) for
    one given length, which is a flat square in a plane and a cube in a volume.
    snr: (C, K) in the first period, if the file gives it.
    acquired: (N,) when each frame was recorded, as a rank; None if in the order stored.
    pieces: yields every value once, in the order in which the file is quickest to read.
    iron: mol in the sample, if the file tells.
    fields: (O, 3) T, the static fields of a hybrid calibration. Its positions follow from these
    and a gradient, for which the file only has a placeholder.
    notes: warnings about how it was read. size_note: one about `sample_size`, or empty.
    """

    recording: Recording
    positions: Array
    sample_size: Array
    snr: Array | None
    acquired: Array | None
    pieces: Callable[[], Iterator[Piece]]
    iron: float | None
    fields: Array | None
    notes: tuple[str, ...]
    size_note: str


def blocks_of(frames: int, periods: int, values: int) -> Iterator[tuple[slice, slice]]:
    """Split frames and periods, each period with so many `values`, into bounded blocks."""
    per_block = max(BLOCK_SAMPLES // values, 1)
    step = max(per_block // periods, 1)
    for frame, period in product(range(0, frames, step), range(0, periods, per_block)):
        yield slice(frame, frame + step), slice(period, period + per_block)


def runs_of(numbers: Array) -> list[Array]:
    """Split rising whole `numbers` wherever one is skipped."""
    return np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)


def distinct_rows(table: Array) -> tuple[Array, Array]:
    """Number the distinct rows as they first occur. Returns where each does, and each row's."""
    _, first, label = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return np.sort(first), first.argsort().argsort()[label.ravel()]


def lattice_of(positions: Array) -> tuple[tuple[Array, ...], Array]:
    """Find the distinct coordinates of `positions` (O, 3) m per axis, and their indices (O, 3)."""
    tolerance, nodes, indices = (
        max(POSITION_TOLERANCE * np.ptp(positions, axis=0).max(), 1e-6),
        [],
        [],
    )
    for along in positions.T:
        rising = np.sort(along)
        starts = rising[np.r_[True, np.diff(rising) > tolerance]]
        indices.append(np.searchsorted(starts, along, "right") - 1)
        nodes.append(np.bincount(indices[-1], along) / np.bincount(indices[-1]))
    return tuple(nodes), np.transpose(indices)
