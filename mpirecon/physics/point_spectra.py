"""Spectra of point samples under the Langevin model, by direct evaluation."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import fft

from mpirecon.arrays import Array
from mpirecon.physics.langevin import langevin_ratio
from mpirecon.physics.sequence import ScanSequence

BLOCK_ELEMENTS = 2**18  # points × samples evaluated at once: small enough to stay in cache


def point_spectra(
    sequence: ScanSequence,
    points: Array,
    saturation_field: float,
    channels: tuple[int, ...],
    wanted: Array | bool = True,
    threads: int = 1,
) -> Array:
    """The signal of a unit moment at each of `points` (N, 3) m: complex64 (N, R), in 1/s.

    `wanted` (P, C, K) marks the R entries to give, by patch, channel and bin. Spectra are
    scaled as rfft(signal) / V. No array of points × samples is held at once.
    """
    drive = (sequence.field / saturation_field).astype(np.float32).transpose(0, 2, 1).copy()
    derivative = (1j * sequence.omega).astype(np.complex64)
    rows = np.zeros((sequence.patches, 3, len(sequence.omega)), bool)
    rows[:, list(channels)] = wanted
    patches = np.flatnonzero(rows.any(axis=(1, 2))).tolist()

    def columns(block: Array) -> Iterator[Array]:
        for patch in patches:
            selection = sequence.selection_field(block, patch) / saturation_field
            field = selection.astype(np.float32) + drive[patch][:, None]
            ratio = langevin_ratio(np.einsum("inv,inv->nv", field, field))
            for axis in np.flatnonzero(rows[patch].any(axis=1)):
                bins = np.flatnonzero(rows[patch, axis])
                yield fft.rfft(field[axis] * ratio, norm="forward")[:, bins] * derivative[bins]

    per_block = max(BLOCK_ELEMENTS // sequence.samples, 4)
    blocks = np.array_split(points, -(-len(points) // per_block))
    with ThreadPoolExecutor(threads) as pool:
        return np.vstack(list(pool.map(lambda block: np.hstack(list(columns(block))), blocks)))
