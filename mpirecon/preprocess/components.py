"""Principal component analysis of the periods of a patch."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.data.recording import BLOCK_SAMPLES
from mpirecon.numerics.operator import as_real
from mpirecon.preprocess.averaging import Averager

MAX_PERIODS = 400  # from which the components are learnt, so that memory is bounded
MAX_BINS = 256  # in which the components are sought; further ones would mainly add noise


def sample_of(numbers: Array) -> Array:
    """Draw at most MAX_PERIODS numbers, sorted. Even steps could alias with a periodic motion."""
    return np.sort(np.random.default_rng(0).permutation(numbers)[:MAX_PERIODS])


def in_chunks(source: Averager, numbers: Array) -> Iterator[tuple[slice, Array]]:
    """Yield slices of the periods `numbers`, and their spectra (n, C, K)."""
    recording = source.recording
    step = max(BLOCK_SAMPLES // (4 * recording.channels * recording.acquisition.samples), 1)
    for start in range(0, len(numbers), step):
        yield slice(start, start + step), source.pick(numbers[start : start + step])


def whitened(spectra: Array, bins: Array, variance: Array) -> Array:
    """Whiten the flat `bins` (R,) of `spectra` (n, C, K) to real rows (n, 2R) of unit noise."""
    chosen = spectra.reshape(len(spectra), -1).take(bins, axis=1)
    return as_real(chosen * np.sqrt(2 / variance.flat[bins]))


def principal_components(
    source: Averager, numbers: Array, bins: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """Decompose the whitened, centred periods by SVD.

    Returns the time courses (n, Q), the descending singular values (Q,) and the patterns (Q, 2R).
    """
    rows = np.vstack([whitened(part, bins, variance) for _, part in in_chunks(source, numbers)])
    return linalg.svd(rows - rows.mean(axis=0), full_matrices=False)
